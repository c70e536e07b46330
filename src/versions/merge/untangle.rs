//! Makes the fates add up to a tree: no name twice, none in a directory that goes, and no directory within itself.
//!
//! The files of a tangle get the names that the winner has for them, which may tangle others. That ends, since the
//! winner's tree has no tangle: each involves a file that hasn't been put back yet.

use std::collections::btree_map::Entry;

use hashbrown::HashSet;

use super::Cause;
use super::plan::{Fate, Plan};
use super::sides::{Id, Place};
use crate::error::{Error, Result};
use crate::volume::Ino;

/// The first of the files is the one to tell the user of.
struct Tangle {
    cause: Cause,
    files: Vec<Id>,
}

impl<'a> Plan<'a> {
    pub fn untangle(&mut self) -> Result<()> {
        let mut tangles = self.tangles()?;
        // Later tangles only follow from how these are settled.
        for Tangle { cause, files } in &tangles {
            let versions = &self.fate(files[0])?.versions;
            let [first, second] = match cause {
                Cause::DeletedInFork => [&versions.parent, &versions.fork],
                _ => [&versions.fork, &versions.parent],
            };
            let paths = first.as_ref().or(second.as_ref()).map(|version| version.file.files.paths(version.file.ino));
            for path in paths.transpose()?.into_iter().flatten() {
                self.conflicts.entry(path).or_insert(*cause);
            }
        }
        while !tangles.is_empty() {
            let (winner, mut has_moved) = (self.winner, false);
            for id in tangles.into_iter().flat_map(|tangle| tangle.files) {
                let fate = self.fate(id)?;
                let places = fate.versions.places_in(winner);
                has_moved |= std::mem::replace(&mut fate.places, places) != fate.places;
            }
            if !has_moved {
                return Err(Error::damaged("the directories of a tree to be merged are inconsistent"));
            }
            tangles = self.tangles()?;
        }
        Ok(())
    }

    /// Draws a file into the plan if need be.
    fn fate(&mut self, id: Id) -> Result<&mut Fate<'a>> {
        Ok(match self.fates.entry(id) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(free) => free.insert(Fate::unchanged(self.sides.versions(id, None)?)),
        })
    }

    fn tangles(&self) -> Result<Vec<Tangle>> {
        let (mut tangles, mut passed) = (Vec::new(), HashSet::new());
        for (&id, fate) in &self.fates {
            let parent = fate.versions.parent.as_ref();
            for place in fate.places.iter().filter(|place| parent.is_none_or(|parent| !parent.places.contains(*place)))
            {
                if !self.survives(place.0) {
                    tangles.push(Tangle { cause: Cause::DeletedInParent, files: vec![id, place.0] });
                } else if let Some(holder) = self.holder(place)? {
                    tangles.push(Tangle { cause: Cause::SameName, files: vec![id, holder] });
                }
                if fate.versions.is_directory() {
                    tangles
                        .extend(self.cycle_above(id, &mut passed)?.map(|files| Tangle { cause: Cause::Cycle, files }));
                }
            }
            if let (Id::Parent(directory), false) = (id, fate.survives()) {
                for entry in self.sides.parent.entries(directory, 0) {
                    let left = self.holder(&(id, entry?.name))?;
                    tangles.extend(left.map(|left| Tangle { cause: Cause::DeletedInFork, files: vec![left, id] }));
                }
            }
            self.sides.progress.advance(0)?;
        }
        Ok(tangles)
    }

    fn survives(&self, id: Id) -> bool {
        self.fates.get(&id).map_or(matches!(id, Id::Parent(_)), Fate::survives)
    }

    /// The file that has this name in the parent, if it is to keep it.
    fn holder(&self, place: &Place) -> Result<Option<Id>> {
        let (Id::Parent(directory), name) = place else { return Ok(None) };
        let holder = self.sides.parent.lookup(*directory, name)?.map(|entry| Id::Parent(entry.ino));
        Ok(holder.filter(|holder| self.fates.get(holder).is_none_or(|fate| fate.places.contains(place))))
    }

    /// The directories of a cycle that no earlier walk has found. `passed` holds the directories of all walks.
    fn cycle_above(&self, start: Id, passed: &mut HashSet<Id>) -> Result<Option<Vec<Id>>> {
        let (mut trail, mut next) = (Vec::new(), Some(start));
        while let Some(id) = next.filter(|id| *id != Id::Parent(Ino::ROOT)) {
            if !passed.insert(id) {
                return Ok(trail.iter().position(|step| *step == id).map(|at| trail.split_off(at)));
            }
            trail.push(id);
            next = match (self.fates.get(&id), id) {
                (Some(fate), _) => fate.places.first().map(|place| place.0),
                (None, Id::Parent(ino)) => {
                    self.sides.parent.parents(ino).next().transpose()?.map(|(up, _)| Id::Parent(up))
                }
                (None, _) => None,
            };
        }
        Ok(None)
    }
}
