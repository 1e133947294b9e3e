//! The text of message definitions, by type.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};

use super::idl;
use crate::io::log::read_text;

const MAX_DEFINITION_BYTES: usize = 1 << 20;
const OWN: [(&str, &str); 6] = [
    ("ro_slam/msg/Range", include_str!("../../../../msg/Range.msg")),
    ("ro_slam/msg/RangeDifference", include_str!("../../../../msg/RangeDifference.msg")),
    ("ro_slam/msg/Beacon", include_str!("../../../../msg/Beacon.msg")),
    ("ro_slam/msg/BeaconArray", include_str!("../../../../msg/BeaconArray.msg")),
    ("ro_slam/msg/Hypothesis", include_str!("../../../../msg/Hypothesis.msg")),
    ("ro_slam/msg/Integrity", include_str!("../../../../msg/Integrity.msg")),
];

/// Looks in the bag's own text, then among the built-in types, then in folders of packages.
#[derive(Clone, Debug)]
pub(in crate::io::log) struct Library {
    texts: BTreeMap<String, String>,
    folders: Vec<PathBuf>,
}

/// `package/msg/Name`, from that or from ROS 1's `package/Name`.
pub(in crate::io::log) fn full_name(name: &str) -> String {
    match name.split_once('/') {
        Some((package, name)) if !name.contains('/') => format!("{package}/msg/{name}"),
        _ => name.to_owned(),
    }
}

impl Library {
    pub(in crate::io::log) fn new(folders: Vec<PathBuf>) -> Self {
        let mut texts = sections("", include_str!("standard.txt"));
        texts.extend(OWN.map(|(name, text)| (name.to_owned(), text.to_owned())));
        Self { texts, folders }
    }

    /// Adds a bag's definition of `name`, in `.msg` or IDL form, with those of the types it uses.
    pub(in crate::io::log) fn with(&self, name: &str, definition: &str) -> Result<Self> {
        ensure!(
            definition.len() <= MAX_DEFINITION_BYTES,
            "the definition is longer than the limit of {MAX_DEFINITION_BYTES} bytes"
        );
        let mut library = self.clone();
        if definition.lines().any(|line| line.starts_with("IDL: ") || line.starts_with("module ")) {
            library.texts.extend(idl::to_msg(definition)?);
        } else if !definition.trim().is_empty() {
            library.texts.extend(sections(name, definition));
        }
        Ok(library)
    }

    pub(super) fn text_of(&self, name: &str) -> Result<String> {
        if let Some(text) = self.texts.get(name) {
            return Ok(text.clone());
        }
        // The name comes from a bag, and must not lead out of the folders.
        let is_word = |part: &str| {
            !part.is_empty() && part.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'_')
        };
        let file = Path::new(name).with_extension("msg");
        let mut places = self.folders.iter().map(|folder| folder.join(&file));
        match places.find(|place| name.split('/').all(is_word) && place.is_file()) {
            Some(place) => read_text(&place),
            None => bail!(
                "the bag has no definition of {name}; source its workspace, \
                 or set `input.definitions` to the folder that holds {name}.msg"
            ),
        }
    }
}

/// Splits concatenated definitions at their `MSG:` lines.
fn sections(first_name: &str, definition: &str) -> BTreeMap<String, String> {
    let mut sections = vec![(first_name.to_owned(), String::new())];
    for line in definition.lines().filter(|line| !line.starts_with("===")) {
        if let Some(name) = line.strip_prefix("MSG:") {
            sections.push((full_name(name.trim()), String::new()));
        } else if let Some((_, text)) = sections.last_mut() {
            text.extend([line, "\n"]);
        }
    }
    sections.into_iter().collect()
}
