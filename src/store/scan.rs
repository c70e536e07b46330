//! Finds the entries in a stretch of a segment without the index.

use std::io;
use std::ops::Range;

use bytes::Bytes;

use super::disk::{BLOCK_BYTES, File};
use super::entry::{ALIGNMENT_BYTES, Header, Life, MAGIC, Packed, Place};
use crate::error::{Context, Result};

/// Reads, and tries once more before it calls a place unreadable.
pub fn read_insisting(file: &dyn File, offset: u64, len: usize) -> io::Result<Vec<u8>> {
    file.read(offset, len).or_else(|_| file.read(offset, len))
}

/// A stretch of one segment, in memory.
pub struct Stretch {
    bytes: Bytes,
    start: u64,
    life: Life,
}

impl Stretch {
    /// A block that can't be read counts as damaged, and reads as zeros. If none can, the disk itself has failed.
    pub fn read(file: &dyn File, life: Life, range: Range<u64>) -> Result<Self> {
        let len = range.end.saturating_sub(range.start) as usize;
        let bytes = file.read(range.start, len).or_else(|error| {
            let (mut bytes, mut readable) = (Vec::with_capacity(len), false);
            while bytes.len() < len {
                let offset = range.start + bytes.len() as u64;
                let count = (BLOCK_BYTES - offset % BLOCK_BYTES).min(range.end - offset) as usize;
                let block = read_insisting(file, offset, count);
                readable |= block.is_ok();
                bytes.extend(block.unwrap_or_else(|_| vec![0; count]));
            }
            if readable || len == 0 { Ok(bytes) } else { Err(error) }
        });
        Ok(Self::new(bytes.context("read the data file")?.into(), life, range.start))
    }

    pub fn new(bytes: Bytes, life: Life, start: u64) -> Self {
        Self { bytes, start, life }
    }

    fn end(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }

    pub fn bytes(&self, range: Range<u64>) -> &[u8] {
        &self.bytes[(range.start - self.start) as usize..(range.end - self.start) as usize]
    }

    /// Every entry that has an intact header, in order. After anything else, the search resumes at the next multiple
    /// of eight.
    pub fn entries(&self) -> impl Iterator<Item = (Header, Place)> {
        let (mut cursor, mut covered_to) = (self.start, self.start);
        std::iter::from_fn(move || {
            loop {
                let rest = self.bytes.get((cursor - self.start) as usize..)?;
                let skipped = rest.as_chunks::<ALIGNMENT_BYTES>().0.iter().position(|word| word[..2] == MAGIC)?;
                cursor += (skipped * ALIGNMENT_BYTES) as u64;
                match Header::decode(&rest[skipped * ALIGNMENT_BYTES..], self.life, cursor) {
                    // Entries never overlap. A stray mirror whose first half is covered belongs to a dead entry.
                    Some((header, place)) if place.offset >= covered_to && place.end() <= self.end() => {
                        (cursor, covered_to) = (place.end(), place.end());
                        return Some((header, place));
                    }
                    _ => cursor += ALIGNMENT_BYTES as u64,
                }
            }
        })
    }

    /// Each copy of an entry that [`Stretch::entries`] found: None where it is damaged.
    pub fn copies(&self, place: Place) -> impl Iterator<Item = Option<Packed>> {
        place.copy_offsets().map(|offset| {
            let bytes = self.bytes.slice((offset - self.start) as usize..);
            Packed::decode(&bytes, self.life, offset).filter(Packed::has_intact_payload)
        })
    }

    /// Whether the stretch is nothing but intact entries, end to end.
    pub fn is_whole(&self) -> bool {
        let mut expected = self.start;
        self.entries().all(|(_, place)| {
            std::mem::replace(&mut expected, place.end()) == place.offset
                && self.copies(place).all(|copy| copy.is_some())
        }) && expected == self.end()
    }
}
