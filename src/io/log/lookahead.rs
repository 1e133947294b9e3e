//! A stream whose next bytes can be looked at, so that a reader can find its way past damage.

use std::io::{self, Read};

const BLOCK_BYTES: usize = 64 * 1024;

pub(super) struct Lookahead<R> {
    input: R,
    buffer: Vec<u8>,
    /// The unread part of the buffer.
    start: usize,
    end: usize,
    has_ended: bool,
    /// What ended the input. It is held back until the bytes before it have been read.
    failure: Option<io::Error>,
}

impl<R: Read> Lookahead<R> {
    pub(super) fn new(input: R) -> Self {
        Self { input, buffer: Vec::new(), start: 0, end: 0, has_ended: false, failure: None }
    }

    /// At least `length` bytes, unless the input ends first.
    #[inline]
    pub(super) fn peek(&mut self, length: usize) -> io::Result<&[u8]> {
        if self.end - self.start < length {
            self.fill(length)?;
        }
        Ok(&self.buffer[self.start..self.end])
    }

    fn fill(&mut self, length: usize) -> io::Result<()> {
        if !self.has_ended {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
            self.buffer.resize(self.buffer.len().max(length + BLOCK_BYTES), 0);
        }
        while !self.has_ended && self.end < length {
            match self.input.read(&mut self.buffer[self.end..]) {
                Ok(read) => (self.end, self.has_ended) = (self.end + read, read == 0),
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
                Err(cause) => (self.failure, self.has_ended) = (Some(cause), true),
            }
        }
        self.failure.take_if(|_| self.start == self.end).map_or(Ok(()), Err)
    }

    /// Steps over bytes that have been peeked at.
    pub(super) fn advance(&mut self, length: usize) {
        self.start += length;
    }

    /// Goes to the first place that is wanted, judged by up to `length` bytes. False if none is.
    pub(super) fn skip_until(
        &mut self,
        length: usize,
        is_wanted: impl Fn(&[u8]) -> bool,
    ) -> io::Result<bool> {
        loop {
            match self.peek(length)? {
                [] => return Ok(false),
                next if is_wanted(next) => return Ok(true),
                _ => self.advance(1),
            }
        }
    }

    pub(super) fn into_inner(self) -> R {
        self.input
    }
}

impl<R: Read> Read for Lookahead<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let read = self.peek(1)?.read(into)?;
        self.advance(read);
        Ok(read)
    }
}
