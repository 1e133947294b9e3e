//! Writes MCAP with zstd chunks and the full index, which players need in order to seek.

use std::collections::BTreeMap;
use std::io::{self, Write};

use super::mcap::{MAGIC, op};

const CHUNK_BYTES: usize = 768 * 1024;
const COMPRESSION_LEVEL: i32 = 1;

/// The fields of a record.
#[derive(Default)]
struct Body(Vec<u8>);

impl Body {
    fn raw(mut self, bytes: impl AsRef<[u8]>) -> Self {
        self.0.extend(bytes.as_ref());
        self
    }

    fn u16(self, number: u16) -> Self {
        self.raw(number.to_le_bytes())
    }

    fn u32(self, number: u32) -> Self {
        self.raw(number.to_le_bytes())
    }

    fn u64s(self, numbers: &[u64]) -> Self {
        numbers.iter().fold(self, |body, number| body.raw(number.to_le_bytes()))
    }

    /// Text, a map or an array: its length in bytes comes first.
    fn sized(self, bytes: impl AsRef<[u8]>) -> Self {
        self.u32(bytes.as_ref().len() as u32).raw(bytes)
    }

    fn record(self, op: u8) -> Vec<u8> {
        Self(vec![op]).u64s(&[self.0.len() as u64]).raw(self.0).0
    }
}

/// The earliest and the latest of some times.
#[derive(Clone, Copy, Default)]
struct Span(Option<[u64; 2]>);

impl Span {
    fn include(&mut self, time_ns: u64) {
        let [start, end] = self.0.unwrap_or([time_ns; 2]);
        self.0 = Some([start.min(time_ns), end.max(time_ns)]);
    }

    fn ends(self) -> [u64; 2] {
        self.0.unwrap_or_default()
    }
}

#[derive(Default)]
struct Chunk {
    records: Vec<u8>,
    span: Span,
    /// Each message's time and offset, by channel.
    index: BTreeMap<u16, Vec<u64>>,
}

pub(super) struct McapWriter<W> {
    output: W,
    written: u64,
    chunk: Chunk,
    span: Span,
    /// By channel, less one.
    message_counts: Vec<u64>,
    /// The records of the summary section, by type.
    summary: BTreeMap<u8, Vec<Vec<u8>>>,
}

impl<W: Write> McapWriter<W> {
    pub(super) fn new(output: W) -> io::Result<Self> {
        let (chunk, span, message_counts, summary) = Default::default();
        let mut writer = Self { output, written: 0, chunk, span, message_counts, summary };
        let library = concat!("ro_slam ", env!("CARGO_PKG_VERSION"));
        writer.put(MAGIC)?;
        writer.put(&Body::default().sized("ros2").sized(library).record(op::HEADER))?;
        Ok(writer)
    }

    pub(super) fn metadata(&mut self, name: &str, key: &str, value: &str) -> io::Result<()> {
        let entry = Body::default().sized(key).sized(value);
        let record = Body::default().sized(name).sized(entry.0).record(op::METADATA);
        let place = [self.written, record.len() as u64];
        self.summarise(Body::default().u64s(&place).sized(name).record(op::METADATA_INDEX));
        self.put(&record)
    }

    /// Gives the channel's id.
    pub(super) fn channel(&mut self, topic: &str, message_type: &str, definition: &str) -> u16 {
        self.message_counts.push(0);
        let id = self.message_counts.len() as u16;
        let schema = Body::default().u16(id).sized(message_type).sized("ros2msg").sized(definition);
        // With no profile on offer, rosbag2 plays the topic as reliable.
        let qos = Body::default().sized("offered_qos_profiles").sized("");
        let channel = Body::default().u16(id).u16(id).sized(topic).sized("cdr").sized(qos.0);
        for record in [schema.record(op::SCHEMA), channel.record(op::CHANNEL)] {
            self.chunk.records.extend(&record);
            self.summarise(record);
        }
        id
    }

    pub(super) fn message(&mut self, channel: u16, time_ns: u64, bytes: &[u8]) -> io::Result<()> {
        let (chunk, count) = (&mut self.chunk, &mut self.message_counts[usize::from(channel) - 1]);
        chunk.index.entry(channel).or_default().extend([time_ns, chunk.records.len() as u64]);
        let body = Body::default().u16(channel).u32(*count as u32).u64s(&[time_ns; 2]).raw(bytes);
        chunk.records.extend(body.record(op::MESSAGE));
        *count += 1;
        chunk.span.include(time_ns);
        self.span.include(time_ns);
        if chunk.records.len() >= CHUNK_BYTES { self.close_chunk() } else { Ok(()) }
    }

    fn close_chunk(&mut self) -> io::Result<()> {
        let Chunk { records, span, index } = std::mem::take(&mut self.chunk);
        if records.is_empty() {
            return Ok(());
        }
        let packed = zstd::bulk::compress(&records, COMPRESSION_LEVEL)?;
        let (size, packed_size, start) = (records.len() as u64, packed.len() as u64, self.written);
        let head = Body::default().u64s(&span.ends()).u64s(&[size]).u32(crc32fast::hash(&records));
        self.put(&head.sized("zstd").u64s(&[packed_size]).raw(packed).record(op::CHUNK))?;
        let (end, mut offsets) = (self.written, Body::default());
        for (channel, entries) in index {
            offsets = offsets.u16(channel).u64s(&[self.written]);
            let entries = Body::default().u64s(&entries);
            self.put(&Body::default().u16(channel).sized(entries.0).record(op::MESSAGE_INDEX))?;
        }
        let entry = Body::default().u64s(&span.ends()).u64s(&[start, end - start]).sized(offsets.0);
        let entry = entry.u64s(&[self.written - end]).sized("zstd").u64s(&[packed_size, size]);
        self.summarise(entry.record(op::CHUNK_INDEX));
        Ok(())
    }

    pub(super) fn finish(mut self) -> io::Result<W> {
        const NO_CHECKSUM: u32 = 0;
        self.close_chunk()?;
        self.put(&Body::default().u32(NO_CHECKSUM).record(op::DATA_END))?;
        self.summarise(self.statistics());
        let (summary_start, mut offsets) = (self.written, Vec::new());
        for (op, records) in std::mem::take(&mut self.summary) {
            let group = records.concat();
            let place = [self.written, group.len() as u64];
            offsets.extend(Body(vec![op]).u64s(&place).record(op::SUMMARY_OFFSET));
            self.put(&group)?;
        }
        let footer = Body::default().u64s(&[summary_start, self.written]).u32(NO_CHECKSUM);
        self.put(&[&offsets, &footer.record(op::FOOTER), &MAGIC[..]].concat())?;
        Ok(self.output)
    }

    fn statistics(&self) -> Vec<u8> {
        let count = |op| self.summary.get(&op).map_or(0, Vec::len) as u32;
        let by_channel = (1..).zip(&self.message_counts);
        let by_channel =
            by_channel.fold(Body::default(), |body, (id, count)| body.u16(id).u64s(&[*count]));
        let attachments = 0;
        (Body::default().u64s(&[self.message_counts.iter().sum()]).u16(count(op::SCHEMA) as u16))
            .u32(count(op::CHANNEL))
            .u32(attachments)
            .u32(count(op::METADATA_INDEX))
            .u32(count(op::CHUNK_INDEX))
            .u64s(&self.span.ends())
            .sized(by_channel.0)
            .record(op::STATISTICS)
    }

    fn summarise(&mut self, record: Vec<u8>) {
        self.summary.entry(record[0]).or_default().push(record);
    }

    fn put(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.written += bytes.len() as u64;
        self.output.write_all(bytes)
    }
}
