//! A recording of any kind, behind one interface.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::bag::{self, Bag, files::METADATA_FILE};
use super::capture::{Capture, is_capture};
use super::folder::{self, CONFIG_FILE, Folder, LOADED_MAP_FILE, Place, RADIO_FILES};
use super::parameters::{Override, load_config, with_overrides};
use super::{Notes, Truth, read_text};
use crate::types::config::Config;
use crate::types::measurement::Measurement;

/// The first line of a written folder's settings.
const SIMULATED: &str = "# A simulated flight, which `ro_slam simulate` may replace.";

/// A log that has been found but not yet read, since reading it takes the settings.
pub(crate) struct Source {
    path: PathBuf,
    /// Where `config.yaml` and the truth files may lie.
    folder: Option<PathBuf>,
    files: Files,
    notes: Notes,
}

enum Files {
    Tables,
    Bag { parts: Vec<PathBuf> },
}

/// A log that has been checked from end to end.
pub(crate) struct Log {
    pub measurements: Measurements,
    pub truth: Truth,
    pub notes: Notes,
    /// The settings, with the places on the vehicle that the log itself gives.
    pub config: Config,
}

pub(crate) struct Measurements(Reader);

enum Reader {
    Folder(Box<Folder>),
    Bag(Box<Bag>),
    Capture(Box<Capture>),
}

impl Source {
    pub(crate) fn find(path: &Path) -> Result<Self> {
        let metadata =
            path.metadata().with_context(|| format!("cannot read {}", path.display()))?;
        // Shell completion often goes one step too far.
        let is_named = |name| path.file_name().is_some_and(|it| it.eq_ignore_ascii_case(name));
        let folder = match path.parent() {
            _ if metadata.is_dir() => Some(path.to_owned()),
            Some(parent) if RADIO_FILES.into_iter().chain([METADATA_FILE]).any(is_named) => {
                Some(parent.join("."))
            }
            _ => None,
        };
        let mut notes = Notes::default();
        let files = match &folder {
            Some(folder) => Files::in_folder(folder, &mut notes)?,
            None if folder::is_table(path) => Files::Tables,
            None => Files::Bag { parts: vec![path.to_owned()] },
        };
        Ok(Self { path: path.to_owned(), folder, files, notes })
    }

    /// The given files, or else the log's own settings; then the overrides.
    pub(crate) fn config(&self, files: &[PathBuf], overrides: &[Override]) -> Result<Config> {
        if !files.is_empty() {
            return load_config(files.iter().map(PathBuf::as_path), overrides);
        }
        let own = self.folder.as_deref().and_then(|folder| folder::find(folder, CONFIG_FILE));
        if let (None, Files::Bag { parts }) = (&own, &self.files)
            && let Some(text) = bag::files::settings(&parts[0])
        {
            let place = || format!("the {CONFIG_FILE} inside {}", parts[0].display());
            return with_overrides(Config::from_yaml(&text).with_context(place)?, overrides);
        }
        let mut config = load_config(own.as_deref(), &[])?;
        // A recording holds the map that its flight started from, wherever it has been copied to.
        if let Some(own) = own.filter(|_| config.input.map_to_load == LOADED_MAP_FILE) {
            config.input.map_to_load = own.with_file_name(LOADED_MAP_FILE).display().to_string();
        }
        with_overrides(config, overrides)
    }

    pub(crate) fn open(self, config: &Config) -> Result<Log> {
        let Self { path, folder, files, mut notes } = self;
        let mut config = config.clone();
        let place = match folder {
            Some(folder) => Place { folder, single: None },
            None => Place { folder: path.with_file_name(""), single: Some(path.clone()) },
        };
        let (reader, mut truth, span_s) = match files {
            _ if place.single.is_some() && is_capture(&path, &config) => {
                let capture = Capture::open(&path, &config, &mut notes)?;
                (Reader::Capture(Box::new(capture)), Truth::default(), None)
            }
            Files::Tables => {
                let tables = Folder::open(&place, &config, &mut notes)?;
                let span_s = Some(tables.span_s);
                (Reader::Folder(Box::new(tables)), Truth::default(), span_s)
            }
            Files::Bag { parts } => {
                let (bag, truth) = Bag::open(&path, parts, &mut config, &mut notes)?;
                (Reader::Bag(Box::new(bag)), truth, None)
            }
        };
        let Truth { path, beacons } = folder::read_truth(&place, &config, span_s, &mut notes)?;
        truth.path = if path.is_empty() { truth.path } else { path };
        truth.beacons.extend(beacons);
        Ok(Log { measurements: Measurements(reader), truth, notes, config })
    }
}

impl Files {
    fn in_folder(folder: &Path, notes: &mut Notes) -> Result<Self> {
        if has_radio_table(folder) {
            return Ok(Self::Tables);
        }
        let parts = bag::files::in_folder(folder, notes)?;
        Ok(if parts.is_empty() { Self::Tables } else { Self::Bag { parts } })
    }
}

impl Measurements {
    pub(crate) fn count(&self) -> usize {
        match &self.0 {
            Reader::Folder(folder) => folder.count(),
            Reader::Bag(bag) => bag.count(),
            Reader::Capture(capture) => capture.count(),
        }
    }

    /// Hands over each measurement in the order in which a live node would have got it.
    /// Gives the warning that only playing it can show, if there is one.
    pub(crate) fn play(
        self,
        take: impl FnMut(Measurement) -> Result<()>,
    ) -> Result<Option<String>> {
        match self.0 {
            Reader::Folder(folder) => folder.play(take),
            Reader::Bag(bag) => bag.play(take),
            Reader::Capture(capture) => capture.play(take).map(|()| None),
        }
    }
}

fn has_radio_table(folder: &Path) -> bool {
    RADIO_FILES.iter().any(|name| folder::find(folder, name).is_some())
}

/// Whether a log lies there that `write_log` did not write.
fn holds_a_recording(path: &Path) -> bool {
    if path.is_dir() {
        let settings = read_text(&path.join(CONFIG_FILE)).unwrap_or_default();
        has_radio_table(path) && !settings.contains(SIMULATED)
    } else {
        path.metadata().is_ok_and(|file| file.len() > 0) && bag::files::settings(path).is_none()
    }
}

/// Writes a bag if `path` ends in `.mcap`, and otherwise a folder. It replaces only its own logs.
pub(crate) fn write_log(
    path: &Path,
    measurements: impl IntoIterator<Item = Measurement>,
    truth: &Truth,
    config_yaml: &str,
) -> Result<()> {
    ensure!(
        !holds_a_recording(path),
        "{} exists and was not simulated, so it is left as it is; choose another name",
        path.display()
    );
    if has_extension(path, "mcap") {
        bag::write_bag(path, measurements, truth, config_yaml)
    } else if has_extension(path, "db3") || has_extension(path, "bag") {
        bail!("{}: bags are written only as MCAP; end the name in .mcap", path.display())
    } else {
        folder::write_folder(path, measurements, truth, &format!("{SIMULATED}\n{config_yaml}"))
    }
}

fn has_extension(path: &Path, extension: &str) -> bool {
    path.extension().is_some_and(|found| found.eq_ignore_ascii_case(extension))
}
