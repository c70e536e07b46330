//! Rebuilds the index of a store that is in use.

use super::layout::SegmentId;
use super::{Maintenance, Record};
use crate::error::Result;
use crate::progress::Progress;

impl Maintenance<'_> {
    /// Adds each intact entry of the data file that the index lacks or has at a damaged place, and writes the index
    /// file anew. Slots stay as they are, since pins and marks refer to them.
    pub fn reindex(&self, progress: &Progress) -> Result<()> {
        let store = self.store;
        // Or they would be indexed again, and erased afterwards.
        self.erase_all_runs()?;
        let segments = store.segments().len() as u32;
        progress.begin("indexing segments", segments.into());
        for segment in (0..segments).map(SegmentId) {
            progress.advance(1)?;
            store.guess_again(segment);
            let Some(stretch) = store.read_segment(segment)? else { continue };
            for (header, place) in stretch.entries().filter(|(header, _)| header.kind.has_content()) {
                let (record, known) = (Record { hash: header.hash, place }, store.find(&header.hash));
                let is_wanted =
                    known.is_none_or(|(_, known)| known != record && store.get_packed(&record.hash).is_err());
                if is_wanted && stretch.copies(place).flatten().any(|copy| copy.unpack().is_some()) {
                    let mut index = store.index.write();
                    if index.find(&record.hash) == known {
                        index.insert(record);
                    }
                }
            }
        }
        store.replace_index_file()
    }
}
