//! Reads MCAP from front to back. It needs no index, so a file cut short reads like a whole one.
//!
//! The `mcap` crate's reader stops for good at a corrupt chunk, refuses a chunk that was never
//! closed, and holds every record in memory, even a camera's. This one does none of those.

use std::collections::HashMap;
use std::io::{self, BufReader, Read};

use mcap::records::op;

use super::container::{
    Channel, MAX_CHUNK_BYTES, ReadFields, Sink, Stop, corrupt, decompressed, over_limit, survive,
};

pub(super) const MAGIC: &[u8] = mcap::MAGIC;
/// The name of the metadata record in which a simulated bag carries its parameters.
pub(super) const SETTINGS_RECORD: &str = "ro_slam";
/// The schemas of one file together.
const MAX_SCHEMA_BYTES: u64 = 64 << 20;

/// `input` is just past the magic.
pub(super) fn read(mut input: impl Read, sink: &mut dyn Sink) -> Result<(), Stop> {
    let mut reader = Reader { sink, state: State::default() };
    loop {
        let ([op], length) = (input.array()?, input.u64()?);
        let mut body = input.by_ref().take(length);
        match op {
            op::CHUNK => survive(reader.chunk(&mut body), reader.sink)?,
            _ => reader.record(op, &mut body)?,
        }
        body.skip_bytes(body.limit())?;
        if op == op::FOOTER {
            return Ok(input.skip_bytes(MAGIC.len() as u64)?);
        }
    }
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
    state: State,
}

#[derive(Default)]
struct State {
    /// Each type's name and definition.
    schemas: HashMap<u16, (String, String)>,
    schema_bytes: u64,
    handles: HashMap<u16, usize>,
    message: Vec<u8>,
}

impl Reader<'_> {
    fn chunk(&mut self, mut body: impl Read) -> Result<(), Stop> {
        let (_times, size, crc) = (body.array::<16>()?, body.u64()?, body.u32()?);
        let (compression, stored) = (body.text()?, body.u64()?);
        // A writer that fills in the sizes last leaves them at zero or all ones when it dies.
        let is_open = size == u64::MAX || stored == u64::MAX || (size == 0 && stored > 0);
        if size > MAX_CHUNK_BYTES && !is_open {
            return Err(over_limit("a chunk", size, MAX_CHUNK_BYTES).into());
        }
        let content = decompressed(&compression, body.take(stored))?;
        let content = content.take(if is_open { MAX_CHUNK_BYTES } else { size });
        let mut records = BufReader::new(Checksummed(content, crc32fast::Hasher::new()));
        while let Some([op]) = records.array_or_end()? {
            let length = records.u64()?;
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
            0 => return Err(corrupt("there are zeros in place of a record").into()),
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
                state.handles.insert(id, self.sink.declare(&channel)?);
            }
            op::MESSAGE => {
                let (id, _sequence) = (body.u16()?, body.u32()?);
                let (arrival_ns, _published_ns) = (body.u64()?, body.u64()?);
                match state.handles.get(&id) {
                    Some(&handle) if self.sink.wants(handle) => {
                        body.read_bounded(body.limit(), &mut state.message)?;
                        self.sink.message(handle, arrival_ns, &state.message)?;
                    }
                    Some(_) => {}
                    None => self.sink.damage(&corrupt("some messages belong to no known topic")),
                }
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
