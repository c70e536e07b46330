//! Reads files. Chunks are fetched with no lock held, and ahead of a reader who goes straight on.

use bytes::Bytes;

use super::chunks::Held;
use super::extent::Source;
use super::{Ino, LiveTree, Shared, TreeId, Workspace};
use crate::error::Result;
use crate::store::Hash;

/// A database's page.
const SMALL_READ_BYTES_MAX: usize = 16 << 10;
const AHEAD_BYTES_MAX: u64 = 8 << 20;
/// Chunks that one worker loads in one go.
const ERRAND_CHUNKS: usize = 4;
/// From here on a stream passes the host's cache by, in larger steps.
const FAR_BYTES: u64 = 16 << 20;
const FAR_ERRAND_CHUNKS: usize = 16;
const STREAMS_MAX: usize = 16;
/// The kernel's own read-ahead arrives slightly out of order.
const SLACK_BYTES: u64 = 1 << 20;

/// A reader's way through one file.
pub(super) struct Stream {
    file: (TreeId, Ino),
    start: u64,
    next: u64,
    loaded_to: u64,
}

/// The chunks to load for a stream.
#[derive(Default)]
struct Ahead {
    hashes: Vec<Hash>,
    is_far: bool,
}

impl LiveTree {
    /// Up to `len` bytes from `offset`.
    pub fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Bytes> {
        self.read_checked(ino, offset, len, |_| Ok(()))
    }

    /// Like [`LiveTree::read`], if `check` passes at the moment of reading.
    pub fn read_checked(
        &self,
        ino: Ino,
        offset: u64,
        len: usize,
        check: impl FnOnce(&Workspace) -> Result<()>,
    ) -> Result<Bytes> {
        let (range, pieces, ahead) = self.view(|workspace| {
            check(workspace)?;
            let (range, pieces) = workspace.pieces(ino, offset..offset.saturating_add(len as u64))?;
            let is_at_end = range.end - range.start < len as u64;
            let ahead = if is_at_end { None } else { self.chunks_ahead(workspace, ino, &range) };
            Ok((range, pieces, ahead))
        })?;
        let is_streaming = ahead.is_some();
        self.read_ahead(ahead.unwrap_or_default());
        let chunks = &self.shared.chunks;
        let read = |extent| match (len, is_streaming) {
            (..=SMALL_READ_BYTES_MAX, _) => chunks.read_sparingly(extent),
            (_, false) => chunks.read(extent),
            (_, true) => {
                // A reader who has caught up with the workers would only wait for them.
                if chunks.is_unclaimed(extent) {
                    self.shared.pipeline.help_with_errand();
                }
                chunks.read(extent).inspect(|_| chunks.leave_behind(extent))
            }
        };
        if let [Held { extent, .. }] = &pieces[..]
            && extent.range == range
        {
            return read(extent);
        }
        let mut bytes = Vec::with_capacity((range.end - range.start) as usize);
        for Held { extent, .. } in &pieces {
            let at = (extent.range.start - range.start) as usize;
            bytes.resize(bytes.len().max(at), 0);
            super::content::overlay(&mut bytes, at, &read(extent)?);
        }
        bytes.resize((range.end - range.start) as usize, 0);
        Ok(bytes.into())
    }

    /// None unless the reader is going straight on. The window grows with the distance that the reader has come.
    fn chunks_ahead(&self, workspace: &Workspace, ino: Ino, read: &std::ops::Range<u64>) -> Option<Ahead> {
        let mut streams = self.shared.streams.lock();
        let follows =
            |stream: &Stream| stream.file == (self.id, ino) && stream.next.abs_diff(read.start) <= SLACK_BYTES;
        let known = streams.iter().position(follows).and_then(|index| streams.remove(index));
        let mut stream =
            known.unwrap_or(Stream { file: (self.id, ino), start: read.start, next: read.start, loaded_to: 0 });
        if read.start > stream.next + (read.end - read.start) * 4 || read.start < stream.start {
            stream.start = read.start;
        }
        stream.next = read.end;
        let distance = read.end - stream.start;
        let window = if distance < 128 << 10 { 0 } else { (distance * 4).min(AHEAD_BYTES_MAX) };
        let wanted = stream.loaded_to.max(read.end)..read.end + window;
        let is_due = wanted.start < read.end + window / 4 * 3;
        if is_due {
            stream.loaded_to = wanted.end;
        }
        streams.truncate(STREAMS_MAX - 1);
        streams.push_front(stream);
        drop(streams);
        if !is_due {
            return (window > 0).then(Ahead::default);
        }
        let extents = workspace.files.extents(ino, wanted).map_while(Result::ok);
        let stored = |source| match source {
            Source::Chunk { link, .. } => link.stored(),
            Source::Inline(_) => None,
        };
        Some(Ahead {
            hashes: extents.filter_map(|extent| stored(extent.source)).collect(),
            is_far: distance >= FAR_BYTES,
        })
    }

    fn read_ahead(&self, Ahead { hashes, is_far }: Ahead) {
        let Shared { store, chunks, pipeline, .. } = &*self.shared;
        if !is_far && !hashes.is_empty() {
            let (store, all) = (store.clone(), hashes.clone());
            pipeline.run_errand(move || store.prefetch(all.iter().filter_map(|hash| Some(store.find(hash)?.1))));
        }
        for batch in hashes.chunks(if is_far { FAR_ERRAND_CHUNKS } else { ERRAND_CHUNKS }) {
            let (chunks, batch) = (chunks.clone(), batch.to_vec());
            pipeline.run_errand(move || if is_far { chunks.preload_once(&batch) } else { chunks.preload(&batch) });
        }
    }
}
