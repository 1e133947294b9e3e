//! Reads a ROS 1 bag, format 2.0, from front to back and without its index.

use std::collections::HashMap;
use std::io::{self, BufReader, Read};

use super::container::{
    Channel, MAX_CHUNK_BYTES, ReadFields, Sink, Stop, corrupt, cut_short, decompressed, survive,
};

pub(super) const MAGIC: &[u8; 13] = b"#ROSBAG V2.0\n";
const MAX_CONNECTIONS: usize = 1 << 16;

const MESSAGE: u8 = 2;
const BAG_HEADER: u8 = 3;
const CHUNK: u8 = 5;
const CHUNK_INFO: u8 = 6;
const CONNECTION: u8 = 7;

/// `input` is just past the magic.
pub(super) fn read(mut input: impl Read, sink: &mut dyn Sink) -> Result<(), Stop> {
    let mut reader = Reader { sink, handles: HashMap::new(), data: Vec::new() };
    // Closing a bag fills in its header, and lists its chunks at its end.
    let (mut header, mut unlisted_chunks) = (Fields(Vec::new()), None);
    while let Some(length) = header.read_next(&mut input)? {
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
            _ => reader.record(&header, &mut data)?,
        }
        data.skip_bytes(data.limit())?;
    }
    if unlisted_chunks == Some(0) { Ok(()) } else { Err(cut_short().into()) }
}

struct Reader<'a> {
    sink: &'a mut dyn Sink,
    handles: HashMap<[u8; 4], usize>,
    data: Vec<u8>,
}

impl Reader<'_> {
    fn chunk(&mut self, header: &Fields, data: impl Read) -> Result<(), Stop> {
        let content = decompressed(&header.text("compression")?, data)?;
        let (mut records, mut header) =
            (BufReader::new(content.take(MAX_CHUNK_BYTES)), Fields(Vec::new()));
        while let Some(length) = header.read_next(&mut records)? {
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
                self.handles.insert(header.array("conn")?, handle);
            }
            MESSAGE => match self.handles.get(&header.array("conn")?) {
                Some(&handle) if self.sink.wants(handle) => {
                    let mut time = header.get("time")?;
                    let arrival_ns =
                        u64::from(time.u32()?) * 1_000_000_000 + u64::from(time.u32()?);
                    data.read_bounded(data.limit(), &mut self.data)?;
                    self.sink.message(handle, arrival_ns, &self.data)?;
                }
                Some(_) => {}
                None => self.sink.damage(&corrupt("some messages belong to no known topic")),
            },
            _ => {}
        }
        Ok(())
    }
}

/// `name=value` pairs, each after its length.
struct Fields(Vec<u8>);

impl Fields {
    /// Becomes the next record's header, and gives the length of that record's data.
    fn read_next(&mut self, input: &mut impl Read) -> Result<Option<u64>, Stop> {
        let Some(length) = input.array_or_end()? else { return Ok(None) };
        input.read_bounded(u32::from_le_bytes(length).into(), &mut self.0)?;
        Ok(Some(input.u32()?.into()))
    }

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
