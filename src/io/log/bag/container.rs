//! What the three file formats share: how they report, and how they fail.

use std::collections::HashMap;
use std::io::{self, Read};

use anyhow::anyhow;

/// For a message that is decoded, and for a record of definitions. Other topics' may be any size.
pub(super) const MAX_MESSAGE_BYTES: u64 = 16 << 20;
/// For a chunk, once decompressed.
pub(super) const MAX_CHUNK_BYTES: u64 = 4 << 30;
pub(super) const ZSTD_MAGIC: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];

/// A topic, as a file declares it.
pub(super) struct Channel<'a> {
    pub topic: &'a str,
    pub message_type: &'a str,
    /// `cdr` or `ros1`, if we are to read it.
    pub encoding: &'a str,
    /// Empty where the file has none.
    pub definition: &'a str,
}

/// Receives a file's content, in the file's order.
pub(super) trait Sink {
    /// Gives the channel a handle.
    fn declare(&mut self, channel: &Channel<'_>) -> anyhow::Result<usize>;

    /// Notes that a message has come, and says whether its bytes are needed.
    fn wants(&mut self, handle: usize) -> bool;

    fn message(&mut self, handle: usize, arrival_ns: u64, bytes: &[u8]) -> anyhow::Result<()>;

    /// Part of the file was lost, but reading goes on.
    fn damage(&mut self, cause: &io::Error);
}

/// The sink's handle for each of a file's channels.
///
/// A hole may swallow a channel's declaration, which the file repeats at its end. A second reading
/// then gives the messages that came between the two.
#[derive(Default)]
pub(super) struct Handles {
    declared: HashMap<u32, usize>,
    has_orphans: bool,
    /// In the second reading, all that the first one declared.
    from_first_reading: Option<HashMap<u32, usize>>,
}

impl Handles {
    pub(super) fn len(&self) -> usize {
        self.declared.len()
    }

    pub(super) fn contains(&self, channel: u32) -> bool {
        self.declared.contains_key(&channel)
    }

    pub(super) fn insert(&mut self, channel: u32, handle: usize) {
        self.declared.insert(channel, handle);
    }

    /// Where a message on this channel is to be read now.
    pub(super) fn wanted(&mut self, channel: u32, sink: &mut dyn Sink) -> Option<usize> {
        let handle = match (self.declared.get(&channel), &self.from_first_reading) {
            (Some(handle), None) => Some(handle),
            (Some(_), Some(_)) => None,
            (None, Some(all)) => all.get(&channel),
            (None, None) => {
                self.has_orphans = true;
                sink.damage(&corrupt("some messages come before their topic's declaration"));
                None
            }
        };
        handle.copied().filter(|handle| sink.wants(*handle))
    }

    /// `None` where the first reading missed nothing.
    pub(super) fn for_second_reading(self) -> Option<Self> {
        self.has_orphans
            .then(|| Self { from_first_reading: Some(self.declared), ..Self::default() })
    }
}

#[derive(Debug)]
pub(super) enum Stop {
    /// The bytes make no sense from here on; what came before stands.
    Damaged(io::Error),
    Refused(anyhow::Error),
}

impl From<io::Error> for Stop {
    fn from(cause: io::Error) -> Self {
        Self::Damaged(cause)
    }
}

impl From<anyhow::Error> for Stop {
    fn from(cause: anyhow::Error) -> Self {
        Self::Refused(cause)
    }
}

/// Reports damage within a part of a file, so that reading can go on with the next part.
pub(super) fn survive(outcome: Result<(), Stop>, sink: &mut dyn Sink) -> anyhow::Result<()> {
    match outcome {
        Ok(()) => {}
        Err(Stop::Damaged(cause)) => sink.damage(&cause),
        Err(Stop::Refused(cause)) => return Err(cause),
    }
    Ok(())
}

pub(super) fn corrupt(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what)
}

pub(super) fn hole() -> io::Error {
    corrupt("it has a hole")
}

pub(super) fn cut_short() -> io::Error {
    io::ErrorKind::UnexpectedEof.into()
}

pub(super) fn over_limit(what: &str, bytes: u64, limit: u64) -> anyhow::Error {
    anyhow!("{what} has {bytes} bytes, more than the limit of {} MiB", limit >> 20)
}

/// Little-endian fields.
pub(super) trait ReadFields: Read + Sized {
    fn array<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.read_exact(&mut bytes).map(|()| bytes)
    }

    fn u16(&mut self) -> io::Result<u16> {
        self.array().map(u16::from_le_bytes)
    }

    fn u32(&mut self) -> io::Result<u32> {
        self.array().map(u32::from_le_bytes)
    }

    fn u64(&mut self) -> io::Result<u64> {
        self.array().map(u64::from_le_bytes)
    }

    fn skip_bytes(&mut self, length: u64) -> io::Result<()> {
        let skipped = io::copy(&mut self.take(length), &mut io::sink())?;
        if skipped == length { Ok(()) } else { Err(cut_short()) }
    }

    /// Replaces the buffer's content.
    fn read_bounded(&mut self, length: u64, buffer: &mut Vec<u8>) -> Result<(), Stop> {
        if length > MAX_MESSAGE_BYTES {
            // A length that the file cannot back is damage, not a large message.
            self.skip_bytes(MAX_MESSAGE_BYTES + 1)?;
            return Err(over_limit("a message", length, MAX_MESSAGE_BYTES).into());
        }
        buffer.clear();
        let read = self.take(length).read_to_end(buffer)?;
        if read as u64 == length { Ok(()) } else { Err(cut_short().into()) }
    }

    /// Bytes that follow their 32-bit length.
    fn prefixed(&mut self) -> Result<Vec<u8>, Stop> {
        let (length, mut bytes) = (self.u32()?, Vec::new());
        self.read_bounded(length.into(), &mut bytes).map(|()| bytes)
    }

    fn text(&mut self) -> Result<String, Stop> {
        Ok(String::from_utf8_lossy(&self.prefixed()?).into_owned())
    }
}

impl<R: Read> ReadFields for R {}

/// Streams a chunk, so that one cut short still gives its beginning.
pub(super) fn decompressed<'a>(
    compression: &str,
    chunk: impl Read + 'a,
) -> Result<Box<dyn Read + 'a>, Stop> {
    Ok(match compression {
        "" | "none" => Box::new(chunk),
        "zstd" => Box::new(zstd::Decoder::new(chunk)?),
        "lz4" => Box::new(lz4_flex::frame::FrameDecoder::new(chunk)),
        "bz2" => Box::new(bzip2::read::BzDecoder::new(chunk)),
        other => {
            let other: String = other.chars().take(20).collect();
            return Err(corrupt(&format!("a chunk has the unknown compression {other:?}")).into());
        }
    })
}
