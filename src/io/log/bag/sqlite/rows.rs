//! The rows of SQLite's tables, after "Database File Format" at sqlite.org.

use std::io::{self, Read, Seek};

use super::pages::{FILE_HEADER_BYTES, Pages, big_endian};
use crate::io::log::bag::container::{MAX_MESSAGE_BYTES, Stop, corrupt, over_limit};

const INTERIOR_PAGE: u8 = 0x05;
const LEAF_PAGE: u8 = 0x0d;

/// A row, of which only the start is at hand if it spills over into other pages.
pub(super) struct Row<'a> {
    pub id: u64,
    pub start: &'a [u8],
    length: u64,
    next_page: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Cell<'a> {
    Integer(u64),
    Text(&'a [u8]),
    Blob(&'a [u8]),
    Other,
}

pub(super) type Visit<'a, F> = dyn FnMut(&mut Pages<F>, &Row<'_>) -> Result<(), Stop> + 'a;

/// Goes through tables, and remembers which pages it has been to.
pub(super) struct Walker<F> {
    pub pages: Pages<F>,
    visited: Vec<bool>,
    /// The first thing found wrong.
    pub damage: Option<io::Error>,
}

impl<F: Read + Seek> Walker<F> {
    pub(super) fn new(pages: Pages<F>) -> Self {
        Self { visited: vec![false; pages.count as usize + 1], pages, damage: None }
    }

    /// The rows of the table whose tree starts at `root`, in the order of their ids.
    pub(super) fn table(&mut self, root: u32, visit: &mut Visit<'_, F>) -> anyhow::Result<()> {
        let mut waiting = vec![root];
        while let Some(number) = waiting.pop() {
            let outcome = self.page(number, &mut waiting, visit);
            self.note(outcome)?;
        }
        Ok(())
    }

    /// The rows on pages that no tree has led to, as when the pages above them were lost.
    pub(super) fn orphans(&mut self, visit: &mut Visit<'_, F>) -> anyhow::Result<()> {
        for number in 2..=self.pages.count {
            if !self.visited[number as usize] {
                let outcome = self.page(number, &mut Vec::new(), visit);
                self.note(outcome)?;
            }
        }
        Ok(())
    }

    fn note(&mut self, outcome: Result<(), Stop>) -> anyhow::Result<()> {
        match outcome {
            Ok(()) => {}
            Err(Stop::Damaged(cause)) => drop(self.damage.get_or_insert(cause)),
            Err(Stop::Refused(cause)) => return Err(cause),
        }
        Ok(())
    }

    /// Visits a leaf's rows, or adds an interior page's children to `waiting`.
    fn page(
        &mut self,
        number: u32,
        waiting: &mut Vec<u32>,
        visit: &mut Visit<'_, F>,
    ) -> Result<(), Stop> {
        if self.visited.get_mut(number as usize).is_some_and(|it| std::mem::replace(it, true)) {
            return Err(corrupt("a page is in a table twice").into());
        }
        let page = self.pages.read(number)?;
        let header = if number == 1 { FILE_HEADER_BYTES } else { 0 };
        let count = (big_endian(&page, header + 3, 2) as usize).min(page.len() / 6);
        let places = |first: usize| {
            let page = &page;
            (0..count).map(move |index| big_endian(page, header + first + 2 * index, 2) as usize)
        };
        match page[header] {
            INTERIOR_PAGE => {
                waiting.push(big_endian(&page, header + 8, 4));
                waiting.extend(places(12).rev().map(|place| big_endian(&page, place, 4)));
            }
            LEAF_PAGE => {
                for place in places(8) {
                    let row = Row::at(&page, place).ok_or_else(|| corrupt("a row is malformed"))?;
                    let outcome = visit(&mut self.pages, &row);
                    self.note(outcome)?;
                }
            }
            _ => return Err(corrupt("a page is not part of a table").into()),
        }
        Ok(())
    }
}

impl<'a> Row<'a> {
    fn at(page: &'a [u8], place: usize) -> Option<Self> {
        let mut rest = page.get(place..)?;
        let (length, id) = (varint(&mut rest)?, varint(&mut rest)?);
        let usable = page.len() as u64;
        let (most, least) = (usable - 35, (usable - 12) * 32 / 255 - 23);
        // A long row leaves on its page what makes its other pages full, if that fits.
        let filling = least + length.saturating_sub(least) % (usable - 4);
        let on_page = [length, filling].into_iter().find(|it| *it <= most).unwrap_or(least);
        let start = rest.get(..on_page as usize)?;
        Some(Self { id, start, length, next_page: big_endian(rest, start.len(), 4) })
    }

    pub(super) fn whole(&self, pages: &mut Pages<impl Read + Seek>) -> Result<Vec<u8>, Stop> {
        if self.length > u64::from(pages.count) * pages.usable as u64 {
            return Err(corrupt("a row is longer than the file").into());
        }
        if self.length > MAX_MESSAGE_BYTES {
            return Err(over_limit("a message", self.length, MAX_MESSAGE_BYTES).into());
        }
        let (mut bytes, mut next_page) = (self.start.to_vec(), self.next_page);
        while (bytes.len() as u64) < self.length {
            let page = pages.read(next_page)?;
            next_page = big_endian(&page, 0, 4);
            bytes.extend(&page[4..]);
        }
        bytes.truncate(self.length as usize);
        Ok(bytes)
    }
}

/// A row's cells, as far as `record` reaches.
pub(super) fn cells(record: &[u8]) -> impl Iterator<Item = Cell<'_>> {
    let mut rest = record;
    let header_end = varint(&mut rest).map_or(0, |length| length as usize);
    let mut kinds = record.get(record.len() - rest.len()..header_end).unwrap_or_default();
    let mut content = record.get(header_end..).unwrap_or_default();
    std::iter::from_fn(move || {
        let kind = varint(&mut kinds)? as usize;
        let length = match kind {
            0..=4 => kind,
            5 => 6,
            6 | 7 => 8,
            8..=11 => 0,
            _ => (kind - 12) / 2,
        };
        let bytes = content.split_off(..length)?;
        Some(match kind {
            // Ids and times are never negative, so one that is counts as zero.
            1..=6 if bytes[0] >= 0x80 => Cell::Integer(0),
            1..=6 => Cell::Integer(bytes.iter().fold(0, |it, &byte| it << 8 | u64::from(byte))),
            8 | 9 => Cell::Integer(kind as u64 - 8),
            12.. if kind.is_multiple_of(2) => Cell::Blob(bytes),
            13.. => Cell::Text(bytes),
            _ => Cell::Other,
        })
    })
}

/// Seven bits a byte while the top bit is set, and all eight of a ninth.
fn varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for _ in 0..8 {
        let byte = *bytes.split_off_first()?;
        number = number << 7 | u64::from(byte & 0x7f);
        if byte < 0x80 {
            return Some(number);
        }
    }
    Some(number << 8 | u64::from(*bytes.split_off_first()?))
}
