//! Reads a ROS 1 bag, format 2.0, from front to back and without its index.

use std::io::{self, Read};

use super::container::{
    Channel, Handles, MAX_CHUNK_BYTES, ReadFields, Sink, Stop, corrupt, cut_short, decompressed,
    hole, survive,
};
use crate::io::log::lookahead::Lookahead;

pub(super) const MAGIC: &[u8; 13] = b"#ROSBAG V2.0\n";
const MAX_CONNECTIONS: usize = 1 << 16;
/// A record's header holds a few numbers and at most a topic's name.
const MAX_HEADER_BYTES: usize = 4096;

const MESSAGE: u8 = 2;
const BAG_HEADER: u8 = 3;
const CHUNK: u8 = 5;
const CHUNK_INFO: u8 = 6;
const CONNECTION: u8 = 7;

/// `input` is just past the magic.
pub(super) fn read(
    input: impl Read,
    handles: &mut Handles,
    sink: &mut dyn Sink,
) -> Result<(), Stop> {
    let mut input = Lookahead::new(input);
    let mut reader = Reader { sink, handles, data: Vec::new(), is_plain: false };
    // Closing a bag fills in its header, and lists its chunks at its end.
    let (mut header, mut unlisted_chunks) = (Fields(Vec::new()), None);
    while let Some(length) = reader.next_record(&mut header, &mut input)? {
        let op = header.op()?;
        if op == BAG_HEADER && header.array("index_pos")? != [0; 8] {
            unlisted_chunks = Some(u32::from_le_bytes(header.array("chunk_count")?));
        } else if op == CHUNK_INFO {
            unlisted_chunks = unlisted_chunks.map(|count| count.saturating_sub(1));
        } else if op == CHUNK && length == 0 && unlisted_chunks.is_none() {
            // The chunk that was being written has no length yet, and runs to the end.
            reader.chunk(&header, &mut input)?;
            break;
        }
        let mut data = input.by_ref().take(length);
        match op {
            CHUNK => survive(reader.chunk(&header, &mut data), reader.sink)?,
            _ => survive(reader.record(&header, &mut data), reader.sink)?,
        }
        data.skip_bytes(data.limit())?;
    }
    if unlisted_chunks == Some(0) { Ok(()) } else { Err(cut_short().into()) }
}

struct Reader<'a> {
    sink: &'a mut dyn Sink,
    handles: &'a mut Handles,
    data: Vec<u8>,
    /// The last chunk was not compressed, so what looks like a message is one.
    is_plain: bool,
}

impl Reader<'_> {
    /// Reads the next record's header, past any hole, and gives the length of the record's data.
    fn next_record(
        &mut self,
        header: &mut Fields,
        input: &mut Lookahead<impl Read>,
    ) -> Result<Option<u64>, Stop> {
        let next = input.peek(4 + MAX_HEADER_BYTES)?;
        if next.is_empty() {
            return Ok(None);
        }
        if op_at(next).is_none() {
            let is_cut = (&mut &*next).u32().map_or(true, |length| {
                (next.len().saturating_sub(3)..MAX_HEADER_BYTES).contains(&(length as usize))
            });
            self.sink.damage(&if is_cut { cut_short() } else { hole() });
            let is_landmark =
                |next: &[u8]| op_at(next).is_some_and(|op| op != MESSAGE || self.is_plain);
            if !input.skip_until(4 + MAX_HEADER_BYTES, is_landmark)? {
                return Ok(None);
            }
        }
        let length = input.u32()?;
        input.read_bounded(length.into(), &mut header.0)?;
        Ok(Some(input.u32()?.into()))
    }

    fn chunk(&mut self, header: &Fields, data: impl Read) -> Result<(), Stop> {
        let compression = header.text("compression")?;
        self.is_plain = compression == "none";
        let content = decompressed(&compression, data)?;
        let (mut records, mut header) =
            (Lookahead::new(content.take(MAX_CHUNK_BYTES)), Fields(Vec::new()));
        while let Some(length) = self.next_record(&mut header, &mut records)? {
            let mut data = records.by_ref().take(length);
            self.record(&header, &mut data)?;
            data.skip_bytes(data.limit())?;
        }
        Ok(())
    }

    fn record(&mut self, header: &Fields, data: &mut io::Take<impl Read>) -> Result<(), Stop> {
        match header.op()? {
            CONNECTION if self.handles.len() < MAX_CONNECTIONS => {
                let mut details = Fields(Vec::new());
                data.read_bounded(data.limit(), &mut details.0)?;
                let handle = self.sink.declare(&Channel {
                    topic: &header.text("topic")?,
                    message_type: &details.text("type")?,
                    encoding: "ros1",
                    definition: &details.text("message_definition")?,
                })?;
                self.handles.insert(u32::from_le_bytes(header.array("conn")?), handle);
            }
            MESSAGE => {
                let connection = u32::from_le_bytes(header.array("conn")?);
                if let Some(handle) = self.handles.wanted(connection, self.sink) {
                    let mut time = header.get("time")?;
                    let arrival_ns =
                        u64::from(time.u32()?) * 1_000_000_000 + u64::from(time.u32()?);
                    data.read_bounded(data.limit(), &mut self.data)?;
                    self.sink.message(handle, arrival_ns, &self.data)?;
                }
            }
            _ => {}
        }
        Ok(())
    }
}

/// The type of the record that starts here, if one does: its fields must fill its header exactly.
fn op_at(mut next: &[u8]) -> Option<u8> {
    let length = next.u32().ok()? as usize;
    let (mut rest, mut op) = (next.get(..length).filter(|_| length <= MAX_HEADER_BYTES)?, None);
    while !rest.is_empty() {
        let length = rest.u32().ok()? as usize;
        match rest.split_off(..length).filter(|field| field.contains(&b'='))? {
            [b'o', b'p', b'=', found] => op = Some(*found),
            _ => continue,
        }
    }
    op
}

/// `name=value` pairs, each after its length.
struct Fields(Vec<u8>);

impl Fields {
    fn get(&self, name: &str) -> io::Result<&[u8]> {
        let mut rest = &self.0[..];
        while let Ok(length) = rest.u32()
            && let Some(field) = rest.split_off(..length as usize)
        {
            if let Some([b'=', value @ ..]) = field.strip_prefix(name.as_bytes()) {
                return Ok(value);
            }
        }
        Err(corrupt(&format!("a record lacks its `{name}`")))
    }

    fn array<const N: usize>(&self, name: &str) -> io::Result<[u8; N]> {
        self.get(name)?.try_into().map_err(|_| corrupt(&format!("a record has a bad `{name}`")))
    }

    fn op(&self) -> io::Result<u8> {
        self.array("op").map(|[op]| op)
    }

    fn text(&self, name: &str) -> io::Result<String> {
        Ok(String::from_utf8_lossy(self.get(name)?).into_owned())
    }
}
