//! Extents: which bytes a range of a file holds. What no extent covers is a hole.

use std::ops::Range;

use bytes::Bytes;

use super::files::BATCH_ITEMS;
use super::key::{Key, Section};
use super::{FILE_BYTES_MAX, Files, Ino};
use crate::codec::{Encode, Reader};
use crate::error::Result;
use crate::store::CONTENT_BYTES_MAX;
use crate::tree::{Item, Link};

#[derive(Clone, PartialEq)]
pub enum Source {
    /// Few enough bytes to live in the leaf.
    Inline(Bytes),
    /// A chunk of `chunk_bytes`, from `skip` on.
    Chunk { link: Link, skip: u32, chunk_bytes: u32 },
}

#[derive(Clone, PartialEq)]
pub struct Extent {
    /// In the file. Never empty.
    pub range: Range<u64>,
    pub source: Source,
}

impl Extent {
    pub fn bytes(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// Whether it uses all of its source.
    pub fn is_whole(&self) -> bool {
        match self.source {
            Source::Inline(_) => true,
            Source::Chunk { chunk_bytes, .. } => self.bytes() == u64::from(chunk_bytes),
        }
    }

    /// The part that lies within `range`.
    pub fn clip(&self, range: Range<u64>) -> Option<Self> {
        let range = self.range.start.max(range.start)..self.range.end.min(range.end);
        if range.is_empty() {
            return None;
        }
        let (from, to) = ((range.start - self.range.start) as usize, (range.end - self.range.start) as usize);
        let source = match self.source.clone() {
            Source::Inline(bytes) => Source::Inline(bytes.slice(from..to)),
            Source::Chunk { link, skip, chunk_bytes } => Source::Chunk { link, skip: skip + from as u32, chunk_bytes },
        };
        Some(Self { range, source })
    }

    pub fn decode(item: &Item) -> Result<Self> {
        let [end] = Key::numbers(item.key())?;
        let mut reader = Reader::new(item.value(), "extent");
        let (len, source) = match item.link() {
            None => (item.value().len() as u64, Source::Inline(Bytes::copy_from_slice(item.value()))),
            Some(link) => {
                let [len, skip, rest]: [u32; 3] = [reader.number()?, reader.number()?, reader.number()?];
                let chunk_bytes = len.saturating_add(skip).saturating_add(rest);
                reader.require(chunk_bytes as usize <= CONTENT_BYTES_MAX)?;
                (len.into(), Source::Chunk { link: link.clone(), skip, chunk_bytes })
            }
        };
        reader.require(0 < len && len <= end && end <= FILE_BYTES_MAX)?;
        Ok(Self { range: end - len..end, source })
    }
}

/// Extents go by their ends, so the first that reaches past an offset is the first at or after one key.
fn key_of(ino: Ino, end: u64) -> Key {
    Key::new(ino, Section::Extent).number(end)
}

impl Files {
    /// The extents that overlap `range`, whole and in order.
    pub fn extents(&self, ino: Ino, range: Range<u64>) -> impl Iterator<Item = Result<Extent>> {
        // No extent is longer than an entry, which keeps the cursor away from leaves that don't matter.
        let to = key_of(ino, range.end.saturating_add(CONTENT_BYTES_MAX as u64));
        let extents =
            self.tree.range(&key_of(ino, range.start.saturating_add(1)), &to).map(|item| Extent::decode(&item?));
        extents.take_while(move |extent| {
            !range.is_empty() && !extent.as_ref().is_ok_and(|next| next.range.start >= range.end)
        })
    }

    /// Adds an extent where there is a hole, and leaves the inode as it is.
    pub fn put_extent(&mut self, ino: Ino, extent: &Extent) -> Result<()> {
        let key = key_of(ino, extent.range.end);
        match &extent.source {
            Source::Inline(bytes) => self.tree.put(&key, bytes, None),
            Source::Chunk { link, skip, chunk_bytes } => {
                let mut value = Vec::with_capacity(9);
                let rest = u64::from(chunk_bytes - skip) - extent.bytes();
                [extent.bytes(), u64::from(*skip), rest].into_iter().for_each(|number| value.put_number(number));
                self.tree.put(&key, &value, Some(link.clone()))
            }
        }
    }

    /// Makes `range`, which lies within the file's size, hold just `extents`, and updates the inode's count of data.
    pub fn replace_extents(&mut self, ino: Ino, range: Range<u64>, extents: &[Extent]) -> Result<()> {
        let mut removed_bytes = 0;
        loop {
            let batch = self.extents(ino, range.clone()).take(BATCH_ITEMS).collect::<Result<Vec<_>>>()?;
            for old in &batch {
                self.tree.remove(&key_of(ino, old.range.end))?;
                removed_bytes += old.bytes();
                for remnant in [old.clip(0..range.start), old.clip(range.end..u64::MAX)].into_iter().flatten() {
                    self.put_extent(ino, &remnant)?;
                    removed_bytes -= remnant.bytes();
                }
            }
            if batch.len() < BATCH_ITEMS {
                break;
            }
        }
        extents.iter().try_for_each(|extent| self.put_extent(ino, extent))?;
        let added_bytes: u64 = extents.iter().map(Extent::bytes).sum();
        if added_bytes != removed_bytes {
            self.update_inode(ino, |inode| {
                inode.data_bytes = (inode.data_bytes + added_bytes).saturating_sub(removed_bytes)
            })?;
        }
        Ok(())
    }
}
