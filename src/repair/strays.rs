//! Finds the nodes that nothing readable names. The children of a lost node are among them, and so is garbage.

use std::cmp::Reverse;

use hashbrown::HashSet;

use crate::error::Result;
use crate::progress::Progress;
use crate::store::{Hash, Kind, Record, Slot, Store};
use crate::volume::Commit;

/// Every indexed entry of one kind.
fn records_of(store: &Store, kind: Kind) -> impl Iterator<Item = Record> {
    (0..store.slots()).filter_map(|slot| store.record(Slot::at(slot))).filter(move |record| record.place.kind == kind)
}

/// Every commit that can be read, newest first, even those that were let go: they may not have been swept.
pub fn stored_commits(store: &Store) -> Vec<(Hash, Commit)> {
    let read = |Record { hash, .. }| Some((hash, Commit::read(store, &hash).ok()?));
    let mut commits: Vec<_> = records_of(store, Kind::Commit).filter_map(read).collect();
    commits.sort_by_key(|(_, commit)| Reverse(commit.sequence));
    commits
}

/// The last that was written comes first. Each comes with whether it was written after the entry `landmark`, if any.
/// Nothing may be collected while they are in use.
pub fn stray_nodes(store: &Store, landmark: Option<Hash>, progress: &Progress) -> Result<Vec<(Hash, bool)>> {
    progress.begin("looking for stray nodes", 0);
    let (mut named, mut nodes) = (HashSet::new(), Vec::new());
    for record in records_of(store, Kind::Node).chain(records_of(store, Kind::Commit)) {
        let Ok(references) = store.references(&record.hash) else { continue };
        let is_node = |hash: &Hash| store.find(hash).is_some_and(|(_, found)| found.place.kind == Kind::Node);
        named.extend(references.into_iter().filter(is_node));
        nodes.extend((record.place.kind == Kind::Node).then_some(record));
        progress.advance(1)?;
    }
    nodes.retain(|record| !named.contains(&record.hash));
    let segments = store.segments();
    let generation_at = |offset| segments.get(store.segment_at(offset).0 as usize).map(|used| used.generation);
    let written = |Record { place, .. }: &Record| (generation_at(place.offset), place.offset);
    nodes.sort_by_key(|record| Reverse(written(record)));
    let landmark = landmark.and_then(|hash| store.find(&hash)).map(|(_, record)| written(&record));
    Ok(nodes.iter().map(|record| (record.hash, Some(written(record)) > landmark)).collect())
}
