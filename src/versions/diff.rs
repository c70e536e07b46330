//! The changes from one tree to another, by path.

use hashbrown::{HashMap, HashSet};

use super::compare::{File, Touched};
use super::identity::Counterparts;
use crate::error::Result;
use crate::progress::Progress;
use crate::volume::{Files, Ino, Volume};

/// Several changes at one path come in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ChangeKind {
    Removed,
    Added,
    /// What lies below a renamed directory goes with it, and isn't listed for that.
    Renamed,
    /// The content, and perhaps more.
    Modified,
    /// Only the mode, the owner, extended attributes or, unless it is a directory, the time of modification.
    Metadata,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Change {
    /// In the new tree, unless the file was removed. The root's is `.`.
    pub path: Vec<u8>,
    pub kind: ChangeKind,
    /// The path that a renamed file had in the old tree.
    pub from: Option<Vec<u8>>,
    pub is_directory: bool,
}

/// One of a file's names.
struct Named {
    directory: Ino,
    name: Vec<u8>,
    path: Vec<u8>,
}

/// Spares a walk to the root for each of a directory's files.
#[derive(Default)]
struct Prefixes(HashMap<Ino, Vec<u8>>);

impl Prefixes {
    fn names_of(&mut self, file: &File<'_>) -> Result<Vec<Named>> {
        if file.ino == Ino::ROOT {
            return Ok(vec![Named { directory: Ino::ROOT, name: Vec::new(), path: b".".into() }]);
        }
        let mut names = Vec::new();
        for name in file.files.names(file.ino) {
            let (directory, entry) = name?;
            if !self.0.contains_key(&directory) {
                self.0.insert(directory, file.files.path_in(directory, b"")?);
            }
            let path = [&self.0[&directory][..], &entry.name].concat();
            if file.inode.is_directory() {
                self.0.insert(file.ino, [&path[..], b"/"].concat());
            }
            names.push(Named { directory, name: entry.name, path });
        }
        Ok(names)
    }
}

#[derive(Default)]
struct Changes(Vec<Change>);

impl Changes {
    fn note(&mut self, kind: ChangeKind, file: &File<'_>, name: &Named, from: Option<&Named>) {
        let (path, from) = (name.path.clone(), from.map(|from| from.path.clone()));
        self.0.push(Change { path, kind, from, is_directory: file.inode.is_directory() });
    }

    /// Notes what became of one file's names, and `change` under each that it has kept or was renamed to.
    /// The directories of all names are those of the new tree.
    fn note_names(&mut self, file: &File<'_>, old: &[Named], new: &[Named], change: Option<ChangeKind>) {
        fn place(named: &Named) -> (Ino, &[u8]) {
            (named.directory, &named.name)
        }
        let [old_places, new_places] = [old, new].map(|names| names.iter().map(place).collect::<HashSet<_>>());
        let mut gone = old.iter().filter(|name| !new_places.contains(&place(name)));
        for name in new {
            if !old_places.contains(&place(name)) {
                let Some(from) = gone.next() else {
                    self.note(ChangeKind::Added, file, name, None);
                    continue;
                };
                self.note(ChangeKind::Renamed, file, name, Some(from));
            }
            change.inspect(|change| self.note(*change, file, name, None));
        }
        gone.for_each(|name| self.note(ChangeKind::Removed, file, name, None));
    }
}

/// The changes between two pinned trees, in the order of their paths. A file is listed under each of its names.
pub fn diff(volume: &Volume, old: &Files, new: &Files, progress: &Progress) -> Result<Vec<Change>> {
    progress.begin("comparing", 0);
    let touched = Touched::between(old, new, progress)?;
    let (forward, backward) = (Counterparts::new(old, new), Counterparts::new(new, old));
    let (mut old_prefixes, mut new_prefixes, mut changes) = <(Prefixes, Prefixes, Changes)>::default();
    progress.begin("comparing", touched.inos().len() as u64);
    for ino in touched.inos() {
        if let Some(before) = File::find(old, ino)? {
            let mut old_names = old_prefixes.names_of(&before)?;
            let (mut new_names, mut change) = (Vec::new(), None);
            if let Some(heir) = forward.find(ino)? {
                let after = File::open(new, heir)?;
                new_names = new_prefixes.names_of(&after)?;
                for name in &mut old_names {
                    name.directory = forward.find(name.directory)?.unwrap_or(Ino::NONE);
                }
                let is_touched = !before.inode.is_directory() && before.inode.modified != after.inode.modified;
                if !before.has_content_of(&after, touched.range(ino, heir), volume, progress)? {
                    change = Some(ChangeKind::Modified);
                } else if is_touched || !before.has_metadata_of(&after)? {
                    change = Some(ChangeKind::Metadata);
                }
            }
            changes.note_names(&before, &old_names, &new_names, change);
        }
        if let Some(after) = File::find(new, ino)?
            && backward.find(ino)?.is_none()
        {
            changes.note_names(&after, &[], &new_prefixes.names_of(&after)?, None);
        }
        progress.advance(1)?;
    }
    changes.0.sort_unstable();
    Ok(changes.0)
}
