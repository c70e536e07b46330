//! Reads a file past the host's cache, which costs as much to fill as the bytes cost to verify.

use std::fs::{File, OpenOptions};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use bytes::Bytes;

use super::BLOCK_BYTES;

pub struct DirectReader(File);

impl DirectReader {
    /// None if the host has no direct I/O.
    pub fn open(file: &File) -> Option<Self> {
        let path = format!("/proc/self/fd/{}", file.as_raw_fd());
        OpenOptions::new().read(true).custom_flags(libc::O_DIRECT).open(path).ok().map(Self)
    }

    /// None if the cache is the better way, or if the range can't be read like this.
    pub fn read(&self, range: Range<u64>) -> Option<Bytes> {
        if self.is_cached(range.end.checked_sub(1)?) {
            return None;
        }
        let (start, end) = (range.start / BLOCK_BYTES * BLOCK_BYTES, range.end.next_multiple_of(BLOCK_BYTES));
        let len = (end - start) as usize;
        let mut buffer = Vec::<u8>::with_capacity(len + BLOCK_BYTES as usize);
        let padding = buffer.as_ptr().addr().wrapping_neg() % BLOCK_BYTES as usize;
        buffer.resize(padding, 0);
        let (_, unread) = rustix::io::pread(&self.0, &mut buffer.spare_capacity_mut()[..len], start).ok()?;
        unread.is_empty().then_some(())?;
        // SAFETY: the read has just filled these bytes.
        unsafe { buffer.set_len(padding + len) };
        let within = |offset: u64| padding + (offset - start) as usize;
        Some(Bytes::from(buffer).slice(within(range.start)..within(range.end)))
    }

    /// A host that won't tell says yes.
    fn is_cached(&self, offset: u64) -> bool {
        // SAFETY: the mapping is never read.
        let Ok(byte) = (unsafe { memmap2::MmapOptions::new().offset(offset).len(1).map(&self.0) }) else { return true };
        let (page_bytes, mut state) = (rustix::param::page_size(), 1);
        let page = byte.as_ptr().map_addr(|address| address / page_bytes * page_bytes);
        // SAFETY: the call asks about one mapped page, and so writes one byte.
        unsafe { libc::mincore(page.cast_mut().cast(), 1, &raw mut state) };
        state & 1 == 1
    }
}
