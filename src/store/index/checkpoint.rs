//! The mapped part of the index file: records by slot, then keys in the order of their hashes.
//!
//! A key is the top 32 bits of a hash and a slot. Hashes are spread evenly, so a search guesses its way to the right
//! key in a few steps, whatever the size of the store.

use std::hash::Hasher;
use std::io;

use super::Contents;
use super::record::{RECORD_BYTES, Record, Slot};
use crate::codec::checksum;
use crate::store::Hash;
use crate::store::disk::{File, Mapping};

pub const KEY_BYTES: usize = 8;
const WRITE_BYTES: usize = 1 << 20;

pub struct Checkpoint {
    mapping: Mapping,
    /// Where the records start in the mapping.
    start: usize,
    slots: usize,
    keys: usize,
    /// Of all its bytes, when they were known to be good.
    checksum: u64,
}

impl Default for Checkpoint {
    fn default() -> Self {
        Self { mapping: Box::new([]), start: 0, slots: 0, keys: 0, checksum: checksum(0, &[]) }
    }
}

fn key_of(hash: &Hash, slot: Slot) -> u64 {
    hash.prefix() >> 32 << 32 | u64::from(slot.0)
}

impl Checkpoint {
    /// Maps a checkpoint that lies inside the file.
    pub fn map(file: &dyn File, start: usize, slots: usize, keys: usize, checksum: u64) -> io::Result<Self> {
        Ok(Self { mapping: file.map(start + slots * RECORD_BYTES + keys * KEY_BYTES)?, start, slots, keys, checksum })
    }

    pub fn bytes(&self) -> &[u8] {
        &(*self.mapping).as_ref()[self.start..]
    }

    pub fn checksum(&self) -> u64 {
        self.checksum
    }

    pub fn slots(&self) -> usize {
        self.slots
    }

    fn keys(&self) -> &[[u8; KEY_BYTES]] {
        &self.bytes()[self.slots * RECORD_BYTES..].as_chunks().0[..self.keys]
    }

    pub fn record(&self, slot: Slot) -> Option<Record> {
        Record::decode(self.bytes().as_chunks().0[..self.slots].get(slot.index())?)
    }

    /// The slots that may hold `hash`.
    pub fn candidates(&self, hash: &Hash) -> impl Iterator<Item = Slot> {
        let keys = self.keys();
        let key_at = |index: usize| u64::from_le_bytes(keys[index]);
        let wanted = key_of(hash, Slot(0));
        // The first key that isn't below `wanted` lies in `low..=high`.
        let (mut low, mut high) = (0, keys.len());
        let mut guess = (((wanted >> 32) * keys.len() as u64) >> 32) as usize;
        for _ in 0..8 {
            if low == high {
                break;
            }
            let probe = guess.clamp(low, high - 1);
            let found = key_at(probe);
            let distance = (((found.abs_diff(wanted) >> 32) * keys.len() as u64) >> 32) as usize + 1;
            if found < wanted {
                (low, guess) = (probe + 1, probe + distance);
            } else {
                (high, guess) = (probe, probe.saturating_sub(distance));
            }
        }
        let first = low + keys[low..high].partition_point(|key| u64::from_le_bytes(*key) < wanted);
        (first..keys.len()).map(key_at).take_while(move |key| key >> 32 == wanted >> 32).map(|key| Slot(key as u32))
    }

    /// Writes `contents` at `start` in a new file, through a buffer of constant size.
    pub fn write(file: &dyn File, start: usize, contents: &Contents) -> io::Result<Self> {
        let (mut buffer, mut offset) = (Vec::with_capacity(WRITE_BYTES + RECORD_BYTES), start as u64);
        let mut hasher = twox_hash::XxHash3_64::with_seed(0);
        let mut emit = |bytes: &[u8], last: bool| -> io::Result<()> {
            buffer.extend_from_slice(bytes);
            if buffer.len() >= WRITE_BYTES || last {
                file.write(offset, &buffer)?;
                hasher.write(&buffer);
                offset += buffer.len() as u64;
                buffer.clear();
            }
            Ok(())
        };
        let slots = contents.occupied.maximum().map_or(0, |last| last + 1);
        for slot in (0..slots).map(Slot::at) {
            emit(&contents.record(slot).map_or([0; RECORD_BYTES], |record| record.encode()), false)?;
        }

        let mut unchanged = contents.occupied.clone();
        contents.recent.keys().for_each(|slot| unchanged.remove(slot.index()));
        let old = contents.checkpoint.keys().iter().map(|key| u64::from_le_bytes(*key));
        let mut old = old.filter(|key| unchanged.contains(*key as u32 as usize)).peekable();
        let mut new: Vec<u64> = contents.recent.iter().map(|(slot, record)| key_of(&record.hash, *slot)).collect();
        new.sort_unstable();
        let mut new = new.into_iter().peekable();
        let mut keys = 0;
        while let Some(key) = old.next_if(|old| new.peek().is_none_or(|new| old < new)).or_else(|| new.next()) {
            emit(&key.to_le_bytes(), false)?;
            keys += 1;
        }
        emit(&[], true)?;
        // What has rotted in the old file must not pass into the new one under a fresh checksum.
        if checksum(0, contents.checkpoint.bytes()) != contents.checkpoint.checksum {
            return Err(io::Error::other("the one in use is damaged"));
        }
        Self::map(file, start, slots, keys, hasher.finish())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::store::disk::Disk;
    use crate::store::disk::simulated::SimulatedDisk;
    use crate::store::{Kind, Place};

    #[test]
    fn rot_in_the_mapped_checkpoint_does_not_pass_into_the_next() {
        let (disk, mut contents) = (SimulatedDisk::with_data(&[]), Contents::default());
        let record =
            Record { hash: Hash([7; 32]), place: Place { offset: 1 << 20, kind: Kind::Chunk, payload_bytes: 9 } };
        contents.occupied.grow_and_insert(0);
        contents.recent.insert(Slot(0), record);
        let file = disk.draft_index().unwrap();
        let good = Checkpoint::write(&*file, 0, &contents).unwrap();
        file.write(3, &[0]).unwrap();
        let rotten = Checkpoint::map(&*file, 0, 1, 1, good.checksum).unwrap();
        contents.recent.clear();
        for (checkpoint, is_good) in [(good, true), (rotten, false)] {
            contents.checkpoint = Arc::new(checkpoint);
            assert_eq!(Checkpoint::write(&*disk.draft_index().unwrap(), 0, &contents).is_ok(), is_good);
        }
    }
}
