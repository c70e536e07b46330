//! The header that starts each segment in use.

use super::disk::{BLOCK_BYTES, File};
use super::layout::{Layout, Position, SegmentId};
use super::scan::read_insisting;
use crate::codec::{Encode, Reader, frame, unframe};
use crate::error::{Context, Result};

/// Two copies, a block each. A free segment has zeros here.
pub const HEADER_BYTES: u32 = 2 * BLOCK_BYTES as u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentHeader {
    pub generation: u64,
    /// Where the writes before this segment's ended.
    pub previous: Position,
}

impl SegmentHeader {
    pub fn encode(&self, layout: &Layout, segment: SegmentId) -> Vec<u8> {
        let mut body = Vec::new();
        body.put_number(self.generation);
        self.previous.encode(&mut body);
        let mut block = frame(layout.store_id ^ layout.start_of(segment), &body);
        block.resize(BLOCK_BYTES as usize, 0);
        block.repeat(2)
    }

    fn decode(block: &[u8], layout: &Layout, segment: SegmentId) -> Option<Self> {
        let mut reader = Reader::new(unframe(layout.store_id ^ layout.start_of(segment), block)?, "segment header");
        let header = Self { generation: reader.number().ok()?, previous: Position::decode(&mut reader, layout).ok()? };
        (header.previous.generation < header.generation).then_some(header)
    }

    /// Both copies. Fails only if neither can be read: that is no evidence of a free segment.
    pub fn read_copies(file: &dyn File, layout: &Layout, segment: SegmentId) -> Result<[Option<Self>; 2]> {
        let read = |copy| read_insisting(file, layout.start_of(segment) + copy * BLOCK_BYTES, BLOCK_BYTES as usize);
        match [read(0), read(1)] {
            [Err(error), Err(_)] => Err(error).context(format_args!("read the header of segment {}", segment.0)),
            blocks => Ok(blocks.map(|block| Self::decode(&block.ok()?, layout, segment))),
        }
    }

    /// None if the segment is free.
    pub fn read(file: &dyn File, layout: &Layout, segment: SegmentId) -> Result<Option<Self>> {
        Ok(Self::read_copies(file, layout, segment)?.into_iter().flatten().max_by_key(|header| header.generation))
    }

    /// Whether a copy is unreadable or holds what no write, however torn, leaves there.
    pub fn is_garbled(file: &dyn File, layout: &Layout, segment: SegmentId) -> bool {
        const FRAME_BYTES_MAX: usize = 64;
        let is_plausible = |block: &[u8]| block[FRAME_BYTES_MAX..].iter().all(|byte| *byte == 0);
        let blocks = read_insisting(file, layout.start_of(segment), HEADER_BYTES as usize);
        !blocks.is_ok_and(|blocks| blocks.chunks(BLOCK_BYTES as usize).all(is_plausible))
    }

    /// Makes the segment free, as far as any later scan can tell.
    pub fn wipe(file: &dyn File, layout: &Layout, segment: SegmentId) -> Result<()> {
        file.write(layout.start_of(segment), &[0; HEADER_BYTES as usize]).context("write to the data file")
    }
}
