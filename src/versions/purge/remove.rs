//! What a purge takes out of each tree.
//!
//! Whatever is at one of the paths goes. A file that *ended up* there goes under its earlier names too. One that has
//! since been moved or linked elsewhere is somebody's file under that name, and stays there.

use std::collections::BTreeSet;

use hashbrown::HashSet;

use super::Holder;
use crate::error::Result;
use crate::progress::Progress;
use crate::volume::{Entry, FileKind, Files, Ino, Inode, Timestamp};

pub struct Condemned<'a> {
    paths: &'a [Vec<u8>],
    /// By number and birth: the files that go under any name, and with none.
    files: BTreeSet<(Ino, Timestamp)>,
}

/// What one tree loses.
#[derive(Default)]
pub struct Removal {
    /// For the user: not what lies below them.
    pub paths: Vec<Vec<u8>>,
    pub orphans: Vec<Ino>,
    /// Each with its directory, which comes before it if that goes too.
    entries: Vec<(Ino, Entry)>,
    taken: HashSet<(Ino, u64)>,
}

impl<'a> Condemned<'a> {
    /// `holders` are in the order of [`Holder::all`].
    pub(super) fn find(holders: &[Holder], paths: &'a [Vec<u8>], progress: &Progress) -> Result<Self> {
        let mut seen = HashSet::new();
        let distinct: Vec<&Holder> = holders.iter().filter(|holder| seen.insert(holder.root.hash)).collect();
        let mut condemned = Self { paths, files: BTreeSet::new() };
        let mut suspects = BTreeSet::new();
        progress.begin("searching trees", distinct.len() as u64);
        for Holder { files, .. } in &distinct {
            for (_, entry) in
                condemned.at_paths(files)?.entries.iter().filter(|(_, entry)| entry.kind != FileKind::Directory)
            {
                suspects.insert((entry.ino, files.inode(entry.ino)?.born));
            }
            progress.advance(1)?;
        }
        for file in suspects {
            if condemned.has_ended_up_here(&distinct, file)? {
                condemned.files.insert(file);
            }
            progress.advance(0)?;
        }
        Ok(condemned)
    }

    /// Main and the forks all have a say. If none of them has the file, the newest tree that does decides.
    /// After a rollback, though, its latest state may be in a snapshot, under another name.
    fn has_ended_up_here(&self, holders: &[&Holder], (ino, born): (Ino, Timestamp)) -> Result<bool> {
        let (mut here, mut elsewhere) = (Vec::new(), Vec::new());
        for holder in holders {
            if !holder.files.find_inode(ino)?.is_some_and(|inode| inode.born == born && inode.links > 0) {
                continue;
            }
            if holder.files.paths(ino)?.iter().all(|path| self.covers(path)) {
                here.push(&holder.files);
            } else if holder.is_writable() || here.is_empty() {
                return Ok(false);
            } else {
                elsewhere.push(&holder.files);
            }
        }
        Ok(elsewhere.is_empty() || last_change(&elsewhere, ino)? <= last_change(&here, ino)?)
    }

    /// Whether a path is one of those to purge, or lies below one.
    pub fn covers(&self, path: &[u8]) -> bool {
        self.paths.iter().any(|top| path.strip_prefix(&top[..]).is_some_and(|rest| matches!(rest, [] | [b'/', ..])))
    }

    pub fn includes(&self, ino: Ino, inode: &Inode) -> bool {
        self.files.contains(&(ino, inode.born))
    }

    pub fn has_number(&self, ino: Ino) -> bool {
        let earliest = Timestamp { seconds: i64::MIN, nanoseconds: 0 };
        self.files.range((ino, earliest)..).next().is_some_and(|file| file.0 == ino)
    }

    fn at_paths(&self, files: &Files) -> Result<Removal> {
        let mut removal = Removal::default();
        // Shorter paths first, so that one that lies below another is found taken.
        for path in self.paths.iter().collect::<BTreeSet<_>>() {
            let at = path.iter().rposition(|byte| *byte == b'/').map_or(0, |slash| slash + 1);
            let Some(directory) = files.lookup_path(&path[..at])? else { continue };
            let Some(entry) = files.lookup(directory, &path[at..])? else { continue };
            let mut next = removal.entries.len();
            if removal.take(directory, entry) {
                removal.paths.push(path.clone());
            }
            while let Some((_, Entry { ino, kind, .. })) = removal.entries.get(next).cloned() {
                for entry in (kind == FileKind::Directory).then(|| files.entries(ino, 0)).into_iter().flatten() {
                    removal.take(ino, entry?);
                }
                next += 1;
            }
        }
        Ok(removal)
    }

    pub(super) fn removal_from(&self, holder: &Holder) -> Result<Removal> {
        let files = &holder.files;
        let mut removal = self.at_paths(files)?;
        for &(ino, born) in &self.files {
            if files.find_inode(ino)?.is_some_and(|inode| inode.born == born) {
                for name in files.names(ino) {
                    let (directory, entry) = name?;
                    if removal.take(directory, entry.clone()) {
                        removal.paths.push(files.path_in(directory, &entry.name)?);
                    }
                }
            }
        }
        // Nobody can reach a snapshot's orphans, and nothing tells what their names were.
        for orphan in files.orphans() {
            let ino = orphan?;
            if !holder.is_writable() || files.find_inode(ino)?.is_some_and(|inode| self.includes(ino, &inode)) {
                removal.orphans.push(ino);
            }
        }
        Ok(removal)
    }
}

/// When a file last changed in any of these trees, and then when a directory above it did: moving that leaves no
/// trace on the file.
fn last_change(trees: &[&Files], ino: Ino) -> Result<Option<(Timestamp, Option<Timestamp>)>> {
    let mut last = None;
    for files in trees {
        let (mut unread, mut met, mut above) = (vec![ino], HashSet::<Ino>::from([Ino::ROOT]), None);
        while let Some(below) = unread.pop() {
            for parent in files.parents(below) {
                let (directory, _) = parent?;
                if met.insert(directory) {
                    above = above.max(Some(files.inode(directory)?.changed));
                    unread.push(directory);
                }
            }
        }
        last = last.max(Some((files.inode(ino)?.changed, above)));
    }
    Ok(last)
}

impl Removal {
    /// Returns false if it had been taken before.
    fn take(&mut self, directory: Ino, entry: Entry) -> bool {
        let is_new = self.taken.insert((directory, entry.position));
        self.entries.extend(is_new.then_some((directory, entry)));
        is_new
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.orphans.is_empty()
    }

    /// The files that lose a name.
    pub fn inos(&self) -> impl Iterator<Item = Ino> {
        self.entries.iter().map(|(_, entry)| entry.ino)
    }

    /// No time changes: snapshots keep their history, and nodes that trees shared before they share afterwards.
    pub fn apply(&self, source: &Files) -> Result<Files> {
        let mut files = source.clone();
        let going: HashSet<Ino> = self.inos().collect();
        for (directory, entry) in self.entries.iter().rev() {
            let is_last_name = entry.kind == FileKind::Directory || files.inode(entry.ino)?.links <= 1;
            // Erasing both a file and its directory takes the entry's items with them.
            if !is_last_name || !going.contains(directory) {
                let Inode { modified, changed, .. } = files.inode(*directory)?;
                files.detach(*directory, entry)?;
                files.update_inode(*directory, |inode| (inode.modified, inode.changed) = (modified, changed))?;
            }
            if is_last_name {
                files.erase(entry.ino)?;
            } else {
                files.update_inode(entry.ino, |inode| inode.links -= 1)?;
            }
        }
        self.orphans.iter().try_for_each(|ino| files.erase(*ino))?;
        Ok(files)
    }
}
