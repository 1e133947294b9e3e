//! One pass through a bag's files: bytes in, content out.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use super::container::{Channel, MAX_MESSAGE_BYTES, Sink, ZSTD_MAGIC};
use super::files;
use super::topics::Topics;
use crate::io::log::Notes;
use crate::io::log::message::Content;

/// Takes the index of a topic, when a message on it arrived, and what the message said.
pub(super) type Take<'a> = dyn FnMut(usize, f64, Content) -> Result<()> + 'a;

pub(super) fn run(
    parts: &[PathBuf],
    topics: &mut Topics,
    notes: &mut Notes,
    take: &mut Take<'_>,
) -> Result<()> {
    for file in parts {
        let mut pass = Pass { file, topics, notes, take, damage: None };
        files::read(file, &mut pass)?;
        pass.report_damage();
    }
    Ok(())
}

struct Pass<'a, 'b> {
    file: &'a Path,
    topics: &'a mut Topics,
    notes: &'a mut Notes,
    take: &'a mut Take<'b>,
    /// The first thing found wrong with this file.
    damage: Option<String>,
}

impl Pass<'_, '_> {
    fn report_damage(self) {
        if let Some(damage) = self.damage {
            self.notes.damaged_files += 1;
            self.notes.warn(format!(
                "{} {damage}; all that can be read of it is used",
                self.file.display()
            ));
        }
    }
}

impl Sink for Pass<'_, '_> {
    fn declare(&mut self, channel: &Channel<'_>) -> Result<usize> {
        self.topics.declare(channel)
    }

    fn wants(&mut self, handle: usize) -> bool {
        let topic = &mut self.topics.all[handle];
        topic.messages += 1;
        topic.candidate.as_ref().is_some_and(|candidate| candidate.translator.is_ok())
    }

    fn message(&mut self, handle: usize, arrival_ns: u64, bytes: &[u8]) -> Result<()> {
        let Some(candidate) = &mut self.topics.all[handle].candidate else { return Ok(()) };
        let Ok(translator) = &mut candidate.translator else { return Ok(()) };
        let arrival_s =
            (arrival_ns / 1_000_000_000) as f64 + (arrival_ns % 1_000_000_000) as f64 / 1e9;
        match translator.translate(unpacked(bytes)?.as_deref().unwrap_or(bytes), arrival_s) {
            Ok(content) => {
                candidate.no_fixes += u64::from(matches!(content, Content::NoFix));
                candidate.is_stamped |= content.has_stamp();
                (self.take)(handle, arrival_s, content)
            }
            Err(cause) => {
                candidate.undecodable += 1;
                candidate.first_failure.get_or_insert(cause);
                Ok(())
            }
        }
    }

    fn damage(&mut self, cause: &io::Error) {
        self.damage.get_or_insert_with(|| match cause.kind() {
            io::ErrorKind::UnexpectedEof => "is truncated".to_owned(),
            _ => format!("is damaged or truncated ({cause})"),
        });
    }
}

/// rosbag2 can compress each message on its own. CDR starts with a zero, so the two cannot be confused.
fn unpacked(bytes: &[u8]) -> Result<Option<Vec<u8>>> {
    if !bytes.starts_with(&ZSTD_MAGIC) {
        return Ok(None);
    }
    let mut message = Vec::new();
    let outcome =
        zstd::Decoder::with_buffer(bytes)?.take(MAX_MESSAGE_BYTES + 1).read_to_end(&mut message);
    ensure!(
        message.len() as u64 <= MAX_MESSAGE_BYTES,
        "a message unpacks to more than the limit of {} MiB",
        MAX_MESSAGE_BYTES >> 20
    );
    Ok(outcome.is_ok().then_some(message))
}
