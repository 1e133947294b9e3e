//! Reads MCAP from front to back. It needs no index, so a file cut short reads like a whole one.
//!
//! The `mcap` crate's reader stops for good at a corrupt chunk, refuses a chunk that was never
//! closed, and holds every record in memory, even a camera's. This one does none of those.

use std::collections::HashMap;
use std::io::{self, Read};

use mcap::records::op;

use super::container::{
    Channel, Handles, MAX_CHUNK_BYTES, MAX_MESSAGE_BYTES, ReadFields, Sink, Stop, corrupt,
    cut_short, decompressed, hole, over_limit, survive,
};
use crate::io::log::lookahead::Lookahead;

pub(super) const MAGIC: &[u8] = mcap::MAGIC;
/// The name of the metadata record in which a simulated bag carries its parameters.
pub(super) const SETTINGS_RECORD: &str = "ro_slam";
/// The schemas of one file together.
const MAX_SCHEMA_BYTES: u64 = 64 << 20;
/// Enough to hold the fixed fields of a chunk or a message.
const SIGNATURE_BYTES: usize = 64;
/// After a hole, a message is known by arriving within this of the last one.
const LONGEST_HOLE_NS: u64 = 3600 * 1_000_000_000;

/// `input` is just past the magic.
pub(super) fn read(
    input: impl Read,
    handles: &mut Handles,
    sink: &mut dyn Sink,
) -> Result<(), Stop> {
    let mut input = Lookahead::new(input);
    let mut reader = Reader { sink, handles, state: State::default() };
    while let Some((op, length)) = reader.next_record(&mut input)? {
        let mut body = input.by_ref().take(length);
        match op {
            op::CHUNK => survive(reader.chunk(&mut body), reader.sink)?,
            _ => survive(reader.record(op, &mut body), reader.sink)?,
        }
        body.skip_bytes(body.limit())?;
        if op == op::FOOTER {
            return Ok(input.skip_bytes(MAGIC.len() as u64)?);
        }
    }
    Err(cut_short().into())
}

/// The parameter file that follows the header of a simulated bag. `input` is just past the magic.
pub(super) fn settings(mut input: impl Read) -> Option<String> {
    let ([_header], length) = (input.array().ok()?, input.u64().ok()?);
    input.skip_bytes(length).ok()?;
    let ([op], _length) = (input.array().ok()?, input.u64().ok()?);
    if op != op::METADATA || input.text().ok()? != SETTINGS_RECORD {
        return None;
    }
    let (_map_bytes, _key) = (input.u32().ok()?, input.text().ok()?);
    input.text().ok()
}

struct Reader<'a> {
    sink: &'a mut dyn Sink,
    handles: &'a mut Handles,
    state: State,
}

#[derive(Default)]
struct State {
    /// Each type's name and definition.
    schemas: HashMap<u16, (String, String)>,
    schema_bytes: u64,
    message: Vec<u8>,
    last_arrival_ns: u64,
    /// Within or after a compressed chunk, whose stored bytes may look like a message by chance.
    is_compressed: bool,
}

impl Reader<'_> {
    /// The next record's type and length, past any hole. `None` at the end of the input.
    fn next_record(&mut self, input: &mut Lookahead<impl Read>) -> io::Result<Option<(u8, u64)>> {
        let is_sound = match input.peek(SIGNATURE_BYTES)? {
            [] => return Ok(None),
            [op, rest @ ..] => (&mut &*rest).u64().map_or(true, |length| match *op {
                0 => false,
                op::CHUNK if length == u64::MAX => true,
                op::FOOTER => length == 20,
                _ => length <= 16 * MAX_CHUNK_BYTES,
            }),
        };
        if !is_sound {
            self.sink.damage(&hole());
            if !input.skip_until(SIGNATURE_BYTES, |next| self.is_landmark(next).unwrap_or(false))? {
                return Ok(None);
            }
        }
        let [op] = input.array()?;
        Ok(Some((op, input.u64()?)))
    }

    /// Whether a record starts here whose fields agree too well for chance.
    fn is_landmark(&self, mut next: &[u8]) -> io::Result<bool> {
        let ([op], length) = (next.array()?, next.u64()?);
        Ok(match op {
            op::CHUNK => {
                let (_times_size_and_checksum, name) =
                    (next.array::<28>()?, u64::from(next.u32()?));
                next.skip_bytes(name.min(5))?;
                name <= 4 && length > 40 + name && next.u64()? == length - 40 - name
            }
            op::DATA_END => length == 4 && next.get(4) == Some(&op::SCHEMA),
            op::MESSAGE if !self.state.is_compressed => {
                let (channel, _sequence, arrival_ns) = (next.u16()?, next.u32()?, next.u64()?);
                (22..MAX_MESSAGE_BYTES).contains(&length)
                    && self.handles.contains(channel.into())
                    && arrival_ns.abs_diff(self.state.last_arrival_ns) < LONGEST_HOLE_NS
            }
            _ => false,
        })
    }

    fn chunk(&mut self, mut body: impl Read) -> Result<(), Stop> {
        let (_times, size, crc) = (body.array::<16>()?, body.u64()?, body.u32()?);
        let (compression, stored) = (body.text()?, body.u64()?);
        // A writer that fills in the sizes last leaves them at zero or all ones when it dies.
        let is_open = size == u64::MAX || stored == u64::MAX || (size == 0 && stored > 0);
        if size > MAX_CHUNK_BYTES && !is_open {
            return Err(over_limit("a chunk", size, MAX_CHUNK_BYTES).into());
        }
        self.state.is_compressed = !compression.is_empty();
        let content = decompressed(&compression, body.take(stored))?;
        let content = content.take(if is_open { MAX_CHUNK_BYTES } else { size });
        let mut records = Lookahead::new(Checksummed(content, crc32fast::Hasher::new()));
        while let Some((op, length)) = self.next_record(&mut records)? {
            let mut body = records.by_ref().take(length);
            self.record(op, &mut body)?;
            body.skip_bytes(body.limit())?;
        }
        let Checksummed(content, hasher) = records.into_inner();
        if content.limit() > 0 {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        if crc != 0 && crc != hasher.finalize() {
            return Err(corrupt("a chunk fails its checksum, so some values may be wrong").into());
        }
        Ok(())
    }

    fn record(&mut self, op: u8, body: &mut io::Take<impl Read>) -> Result<(), Stop> {
        let state = &mut self.state;
        match op {
            op::SCHEMA => {
                let (id, name, _encoding) = (body.u16()?, body.text()?, body.text()?);
                let definition = body.text()?;
                if !state.schemas.contains_key(&id) {
                    state.schema_bytes += (name.len() + definition.len()) as u64;
                    state.schemas.insert(id, (name, definition));
                }
                if state.schema_bytes > MAX_SCHEMA_BYTES {
                    let bytes = state.schema_bytes;
                    return Err(over_limit("the list of types", bytes, MAX_SCHEMA_BYTES).into());
                }
            }
            op::CHANNEL => {
                let (id, schema) = (body.u16()?, state.schemas.get(&body.u16()?));
                let (topic, encoding) = (&body.text()?, &body.text()?);
                let (message_type, definition) = schema.map_or(("", ""), |it| (&it.0, &it.1));
                let channel = Channel { topic, message_type, encoding, definition };
                self.handles.insert(id.into(), self.sink.declare(&channel)?);
            }
            op::MESSAGE => {
                let (id, _sequence) = (body.u16()?, body.u32()?);
                let (arrival_ns, _published_ns) = (body.u64()?, body.u64()?);
                if let Some(handle) = self.handles.wanted(id.into(), self.sink) {
                    body.read_bounded(body.limit(), &mut state.message)?;
                    self.sink.message(handle, arrival_ns, &state.message)?;
                }
                // A message that runs into a hole may have zeros for its time.
                state.last_arrival_ns =
                    if arrival_ns > 0 { arrival_ns } else { state.last_arrival_ns };
            }
            _ => {}
        }
        Ok(())
    }
}

struct Checksummed<R>(R, crc32fast::Hasher);

impl<R: Read> Read for Checksummed<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.0.read(buffer)?;
        self.1.update(&buffer[..read]);
        Ok(read)
    }
}
