//! The pages of an SQLite file, with its write-ahead log laid over them.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};

use crate::io::log::bag::container::{ReadFields, corrupt, cut_short};

pub(super) const FILE_HEADER_BYTES: usize = 100;
const LOG_HEADER_BYTES: usize = 32;
const FRAME_HEADER_BYTES: usize = 24;

pub(super) struct Pages<F> {
    file: F,
    log: Option<File>,
    /// Where the log holds a page's latest committed content.
    logged: HashMap<u32, u64>,
    size: usize,
    /// The bytes of a page that hold content.
    pub usable: usize,
    /// The whole pages that are there to read, numbered from one.
    pub count: u32,
    /// The header counts more pages than there are.
    pub is_cut_short: bool,
}

/// Zero beyond the end of `bytes`.
pub(super) fn big_endian(bytes: &[u8], at: usize, size: usize) -> u32 {
    let bytes = bytes.get(at..at + size).unwrap_or_default();
    bytes.iter().fold(0, |number, &byte| number << 8 | u32::from(byte))
}

impl<F: Read + Seek> Pages<F> {
    pub(super) fn open(mut file: F, log: Option<File>) -> io::Result<Self> {
        let length = file.seek(SeekFrom::End(0))?;
        file.rewind()?;
        let header = file.array::<FILE_HEADER_BYTES>()?;
        let size = match big_endian(&header, 16, 2) {
            1 => 65_536,
            size if size >= 512 && size.is_power_of_two() => size as usize,
            _ => return Err(corrupt("the page size is not valid")),
        };
        let logged = log.as_ref().map(|log| committed_frames(log, size)).unwrap_or_default();
        let in_file = u32::try_from(length / size as u64).unwrap_or(u32::MAX);
        let appended =
            (in_file..u32::MAX).take_while(|last| logged.contains_key(&(last + 1))).count();
        let count = in_file + appended as u32;
        let is_cut_short = big_endian(&header, 28, 4) > count;
        Ok(Self {
            file,
            log,
            logged,
            size,
            usable: size - usize::from(header[20]),
            count,
            is_cut_short,
        })
    }

    pub(super) fn read(&mut self, number: u32) -> io::Result<Vec<u8>> {
        let mut page = vec![0; self.usable];
        if let (Some(log), Some(&offset)) = (&mut self.log, self.logged.get(&number)) {
            log.seek(SeekFrom::Start(offset))?;
            log.read_exact(&mut page)?;
        } else if (1..=self.count).contains(&number) {
            self.file.seek(SeekFrom::Start(u64::from(number - 1) * self.size as u64))?;
            self.file.read_exact(&mut page)?;
        } else {
            return Err(cut_short());
        }
        Ok(page)
    }
}

/// A recorder that lost power in write-ahead mode leaves its last messages only in the log.
fn committed_frames(log: &File, page_size: usize) -> HashMap<u32, u64> {
    let (mut log, mut committed, mut open) = (BufReader::new(log), HashMap::new(), Vec::new());
    let Ok(header) = log.array::<LOG_HEADER_BYTES>() else { return committed };
    let mut offset = (LOG_HEADER_BYTES + FRAME_HEADER_BYTES) as u64;
    // Frames with other salts are left over from before a checkpoint.
    while let Ok(frame) = log.array::<FRAME_HEADER_BYTES>()
        && frame[8..16] == header[16..24]
        && log.skip_bytes(page_size as u64).is_ok()
    {
        open.push((big_endian(&frame, 0, 4), offset));
        if big_endian(&frame, 4, 4) != 0 {
            committed.extend(open.drain(..));
        }
        offset += (FRAME_HEADER_BYTES + page_size) as u64;
    }
    committed
}
