//! Reads rosbag2's SQLite files page by page.
//!
//! SQLite itself reaches rows only through the pages above them, and those are often at the end of
//! the file, which is what a power cut takes. Reading the pages directly still finds the rows.

mod pages;
mod rows;

use std::collections::HashMap;
use std::fs::File;
use std::io::{Read, Seek};

use anyhow::anyhow;

use super::container::{Channel, Sink, Stop, cut_short};
use pages::Pages;
use rows::{Cell, Row, Walker, cells};

pub(super) const MAGIC: &[u8; 16] = b"SQLite format 3\0";
const SCHEMA_ROOT: u32 = 1;
/// The text of one of the small tables.
const MAX_TABLE_BYTES: usize = 64 << 20;

/// Later versions of rosbag2 add columns and tables, but keep these as they are:
///
/// - `topics(id, name, type, serialization_format)`
/// - `messages(id, topic_id, timestamp, data)`
/// - `message_definitions(id, topic_type, encoding, encoded_message_definition)`, since Iron
pub(super) fn read<F: Read + Seek>(
    file: F,
    log: Option<File>,
    sink: &mut dyn Sink,
) -> Result<(), Stop> {
    let mut walker = Walker::new(Pages::open(file, log)?);
    let tables = texts(&mut walker, Some(SCHEMA_ROOT))?;
    let root =
        |name| tables.iter().find(|(_, it)| it[0] == name).and_then(|(_, it)| it[2].parse().ok());
    let (Some(topics), Some(messages)) = (root("topics"), root("messages")) else {
        let other = || Stop::Refused(anyhow!("this SQLite file is not a rosbag2 bag"));
        return Err(walker.damage.map_or_else(other, Stop::Damaged));
    };
    let definitions = texts(&mut walker, root("message_definitions"))?;
    let definitions: HashMap<_, _> = definitions.iter().map(|(_, it)| (&it[0], &*it[2])).collect();
    let mut handles = HashMap::new();
    for (id, [topic, message_type, encoding]) in &texts(&mut walker, Some(topics))? {
        let definition = definitions.get(message_type).copied().unwrap_or_default();
        handles.insert(*id, sink.declare(&Channel { topic, message_type, encoding, definition })?);
    }

    let mut visit = |pages: &mut Pages<F>, row: &Row<'_>| {
        let mut start = cells(row.start).skip(1);
        if let (Some(Cell::Integer(topic)), Some(Cell::Integer(arrival_ns))) =
            (start.next(), start.next())
            && let Some(&handle) = handles.get(&topic)
            && sink.wants(handle)
            && let Some(Cell::Blob(bytes)) = cells(&row.whole(pages)?).nth(3)
        {
            sink.message(handle, arrival_ns, bytes)?;
        }
        Ok(())
    };
    walker.table(messages, &mut visit)?;
    if walker.damage.is_some() {
        walker.orphans(&mut visit)?;
    }
    let damage = walker.pages.is_cut_short.then(cut_short).or(walker.damage);
    damage.map_or(Ok(()), |cause| Err(cause.into()))
}

/// Each row's id, and its second to fourth cells as text.
fn texts<F: Read + Seek>(
    walker: &mut Walker<F>,
    root: Option<u32>,
) -> anyhow::Result<Vec<(u64, [String; 3])>> {
    let (mut rows, mut bytes) = (Vec::new(), 0);
    let Some(root) = root else { return Ok(rows) };
    walker.table(root, &mut |pages, row| {
        let record = row.whole(pages)?;
        bytes += record.len() + size_of::<[String; 3]>();
        if bytes > MAX_TABLE_BYTES {
            return Err(anyhow!(
                "a table is larger than the limit of {} MiB",
                MAX_TABLE_BYTES >> 20
            )
            .into());
        }
        let mut cells = cells(&record).skip(1);
        let texts = std::array::from_fn(|_| match cells.next() {
            Some(Cell::Text(text) | Cell::Blob(text)) => String::from_utf8_lossy(text).into_owned(),
            Some(Cell::Integer(number)) => number.to_string(),
            _ => String::new(),
        });
        rows.push((row.id, texts));
        Ok(())
    })?;
    Ok(rows)
}
