//! Frees chunks of which overwrites and truncations have left only slivers in use, by storing the slivers alone.

use std::collections::BTreeMap;

use super::{CollectOptions, Collector, CompactionGoal, Marks, Mode};
use crate::error::{Error, Result};
use crate::progress::Progress;
use crate::store::{Hash, Purpose};
use crate::tree::{Item, KEY_BYTES_MAX};
use crate::volume::{Extent, Files, HeldCommit, Ino, Key, Ref, RefKind, Section, Source, TreeId};

/// A chunk is worth freeing if no more than one part in so many of it is used.
const SLIVER_SHARE: u64 = 4;
/// Bounds the memory of one run. The next finds the rest.
const SLIVERS_MAX: usize = 200_000;

/// The known uses of one chunk.
#[derive(Default)]
struct Uses {
    used_bytes: u64,
    chunk_bytes: u64,
    extents: Vec<(TreeId, Ino, Extent)>,
}

impl Collector {
    /// Returns how many bytes it stored again.
    pub(super) fn rewrite_slivers(&self, goal: &CompactionGoal<'_>, progress: &Progress) -> Result<u64> {
        let mut rewritten_bytes = 0;
        for (tree, ino, extent) in self.find_slivers(progress)?.into_values().flat_map(|uses| uses.extents) {
            if rewritten_bytes + extent.bytes() > goal.max_move_bytes {
                break;
            }
            // A file that has changed, gone or is damaged is left as it is.
            let rewrite = || {
                let content = self.volume.read_extent(&extent)?;
                self.volume
                    .tree(tree)?
                    .change(Purpose::Grow, extent.bytes(), |workspace| workspace.rewrite(ino, &extent, content))
            };
            // Asked here, since a writer who finds the disk full would turn to the collector.
            match self.volume.store().admit(self.volume.store().segment_bytes(), Purpose::Grow) {
                Err(Error::NoSpace) => break,
                admitted => admitted?,
            }
            rewritten_bytes += if rewrite().unwrap_or(false) { extent.bytes() } else { 0 };
            progress.advance(1)?;
        }
        if rewritten_bytes > 0 {
            let options = CollectOptions { mode: Mode::Refcount, min_age: goal.min_age, ..CollectOptions::default() };
            self.collect(&options, progress)?;
        }
        Ok(rewritten_bytes)
    }

    fn find_slivers(&self, progress: &Progress) -> Result<BTreeMap<Hash, Uses>> {
        let head: HeldCommit = self.volume.hold_head()?;
        let refs = head.catalog.refs()?;
        progress.begin("looking for slivers", 0);
        let (mut chunks, mut count) = (BTreeMap::<Hash, Uses>::new(), 0);
        self.each_own_extent(&refs, progress, |tree, ino, extent, hash, chunk_bytes| {
            if extent.bytes() * SLIVER_SHARE <= chunk_bytes && count < SLIVERS_MAX {
                chunks
                    .entry(hash)
                    .or_insert_with(|| Uses { chunk_bytes, ..Uses::default() })
                    .extents
                    .push((tree, ino, extent));
                count += 1;
            }
        })?;
        if chunks.is_empty() {
            return Ok(chunks);
        }
        self.each_own_extent(&refs, progress, |_, _, extent, hash, _| {
            chunks.entry(hash).and_modify(|uses| uses.used_bytes += extent.bytes());
        })?;
        chunks.retain(|_, uses| {
            let listed_bytes: u64 = uses.extents.iter().map(|(.., extent)| extent.bytes()).sum();
            listed_bytes == uses.used_bytes && uses.used_bytes * SLIVER_SHARE <= uses.chunk_bytes
        });
        if !chunks.is_empty() {
            // What a snapshot or a merge base holds stays whatever is done here.
            let fixed =
                refs.iter().filter_map(|row| if row.kind == RefKind::Snapshot { Some(row.root) } else { row.base });
            let store = self.volume.store();
            let held = Marks::of(store, &fixed.map(|root| root.hash).collect::<Vec<_>>(), progress)?;
            chunks.retain(|hash, _| store.find(hash).is_some_and(|(slot, _)| !held.contains(slot)));
        }
        Ok(chunks)
    }

    /// Each extent of a chunk in main, and each that a fork has and its merge base hasn't. Damage is passed over.
    fn each_own_extent(
        &self,
        refs: &[Ref],
        progress: &Progress,
        mut each: impl FnMut(TreeId, Ino, Extent, Hash, u64),
    ) -> Result<()> {
        for row in refs.iter().filter(|row| matches!(row.kind, RefKind::Main | RefKind::Fork)) {
            let [files, base] =
                [row.root, row.base.unwrap_or(row.root)].map(|root| Files::open(self.volume.forest(), root));
            let items: Box<dyn Iterator<Item = Item>> = match row.base {
                Some(_) => Box::new(base.tree.diff(&files.tree).map_while(Result::ok).filter_map(|(_, new)| new)),
                None => Box::new(files.tree.range(&[], &[0xff; KEY_BYTES_MAX]).flatten()),
            };
            for item in items.filter(|item| item.link().is_some()) {
                if let (Ok((ino, Section::Extent, _)), Ok(extent)) = (Key::parse(item.key()), Extent::decode(&item))
                    && let Source::Chunk { link, chunk_bytes, .. } = &extent.source
                    && let (Some(hash), chunk_bytes) = (link.stored(), u64::from(*chunk_bytes))
                {
                    each(row.id, ino, extent, hash, chunk_bytes);
                }
                crate::courtesy::offer_core();
                progress.advance(1)?;
            }
        }
        Ok(())
    }
}
