//! Finds the nodes that nothing readable names. The children of a lost node are among them, and so is garbage.

use hashbrown::HashSet;

use crate::error::Result;
use crate::progress::Progress;
use crate::store::{Hash, Kind, Record, Slot, Store};

/// Every indexed entry of one kind.
pub fn records_of(store: &Store, kind: Kind) -> impl Iterator<Item = Record> {
    (0..store.slots()).filter_map(|slot| store.record(Slot::at(slot))).filter(move |record| record.place.kind == kind)
}

/// The last that was written comes first. Nothing may be collected while they are in use.
pub fn stray_nodes(store: &Store, progress: &Progress) -> Result<Vec<Hash>> {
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
    nodes.sort_by_key(|Record { place, .. }| std::cmp::Reverse((generation_at(place.offset), place.offset)));
    Ok(nodes.into_iter().map(|record| record.hash).collect())
}
