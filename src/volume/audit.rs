//! Checks that a filesystem's items agree with each other. Hashes prove that bytes are unchanged; this proves that
//! they make sense.

use std::collections::BTreeSet;

use super::key::{Key, Section};
use super::{Entry, Extent, FileKind, Files, Ino, Inode, NAME_BYTES_MAX, TARGET_BYTES_MAX};
use crate::error::{Error, Result};
use crate::progress::Progress;

/// Something that is wrong with one inode.
#[derive(Debug)]
pub struct Fault {
    pub ino: Ino,
    pub cause: String,
}

fn require(holds: bool, otherwise: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::damaged(otherwise)) }
}

impl Files {
    /// Every inode's faults. Given a filesystem that has none, only what differs from it is looked at.
    /// Fails if a node can't be read.
    pub fn audit(&self, sound: Option<&Self>, progress: &Progress) -> Result<Vec<Fault>> {
        let mut faults = Vec::new();
        let mut audit = |ino| {
            faults.extend(self.audit_inode(ino).err().map(|error| Fault { ino, cause: error.to_string() }));
            progress.advance(1)
        };
        let Some(sound) = sound else {
            let mut last = Ino::NONE;
            audit(last)?;
            for item in self.tree.range(&[], &[0xff; crate::tree::KEY_BYTES_MAX + 1]) {
                let (ino, ..) = Key::parse(item?.key())?;
                if std::mem::replace(&mut last, ino) != ino {
                    audit(ino)?;
                }
            }
            return if last == Ino::NONE { audit(Ino::ROOT).map(|()| faults) } else { Ok(faults) };
        };
        let mut touched = BTreeSet::new();
        for difference in sound.tree.diff(&self.tree) {
            let (old, new) = difference?;
            for item in old.iter().chain(&new) {
                let (ino, section, _) = Key::parse(item.key())?;
                touched.insert(ino);
                touched.extend(match section {
                    Section::Name | Section::Position => Entry::decode(item).ok().map(|entry| entry.ino),
                    Section::Parent => Key::numbers::<2>(item.key()).ok().map(|[directory, _]| Ino(directory)),
                    Section::Orphan => Key::numbers::<1>(item.key()).ok().map(|[orphan]| Ino(orphan)),
                    _ => None,
                });
            }
        }
        touched.into_iter().try_for_each(&mut audit).map(|()| faults)
    }

    fn audit_inode(&self, ino: Ino) -> Result<()> {
        let inode = self.find_inode(ino)?;
        require(inode.is_some() || ino != Ino::ROOT, "the root directory is missing")?;
        let (mut counts, mut data) = ([0u64; 8], 0..0);
        let (mut data_bytes, mut subdirectories) = (0, 0);
        for item in self.tree.range(&Key::new(ino, Section::Inode), &Key::after(ino, Section::Orphan)) {
            let item = item?;
            let (_, section, rest) = Key::parse(item.key())?;
            counts[section as usize] += 1;
            require(section == Section::Extent || item.link().is_none(), "an item links to an entry and should not")?;
            if ino == Ino::NONE {
                let orphan = self.find_inode(Ino(Key::numbers::<1>(item.key())?[0]))?;
                require(section == Section::Orphan && orphan.is_some_and(|inode| inode.links == 0), "a false orphan")?;
                continue;
            }
            let inode = inode.ok_or_else(|| Error::damaged("its inode is missing"))?;
            match (section, inode.kind) {
                (Section::Inode, _) => require(rest.is_empty(), "it has a second inode")?,
                (Section::Parent, _) => {}
                (Section::Xattr, _) => {
                    require(
                        (1..=NAME_BYTES_MAX).contains(&rest.len()) && !rest.contains(&0),
                        "an attribute has a bad name",
                    )?;
                }
                (Section::Target, FileKind::Symlink) => {
                    let target = item.value();
                    let fits = (1..=TARGET_BYTES_MAX).contains(&target.len()) && target.len() as u64 == inode.size;
                    require(fits && rest.is_empty() && !target.contains(&0), "its target is malformed")?;
                }
                (Section::Name, FileKind::Directory) => {}
                (Section::Position, FileKind::Directory) => {
                    let entry = Entry::decode(&item)?;
                    self.audit_entry(ino, &inode, &entry)?;
                    subdirectories += u64::from(entry.kind == FileKind::Directory);
                }
                (Section::Extent, FileKind::Regular) => {
                    let extent = Extent::decode(&item)?;
                    require(
                        data.end <= extent.range.start && extent.range.end <= inode.size,
                        "an extent is out of place",
                    )?;
                    (data_bytes, data) = (data_bytes + extent.bytes(), extent.range);
                }
                _ => return Err(Error::damaged("it has an item that its kind of file cannot have")),
            }
        }
        let Some(inode) = inode else { return Ok(()) };
        let count = |section: Section| counts[section as usize];
        require(data_bytes == inode.data_bytes, "its count of data is wrong")?;
        require((inode.kind == FileKind::Symlink) == (count(Section::Target) == 1), "its target is missing")?;
        let names = count(Section::Parent);
        let links = if inode.is_directory() {
            require(
                count(Section::Name) == inode.size && count(Section::Position) == inode.size,
                "its count of entries is wrong",
            )?;
            let is_orphan = inode.links == 0 && names == 0 && inode.size == 0 && ino != Ino::ROOT;
            require(is_orphan || names == u64::from(ino != Ino::ROOT), "a directory has other than one name")?;
            require(is_orphan || self.is_within(ino, Ino::ROOT)?, "it is not connected to the root")?;
            if is_orphan { 0 } else { 2 + subdirectories }
        } else {
            require(ino != Ino::ROOT, "the root is no directory")?;
            names
        };
        require(u64::from(inode.links) == links, "its count of links is wrong")?;
        let is_listed = self.tree.get(&Key::new(Ino::NONE, Section::Orphan).number(ino.0))?.is_some();
        require(is_listed == (links == 0), "it has no name and is not listed as an orphan")?;
        self.names(ino).try_for_each(|name| {
            let (_, entry) = name?;
            require(entry.ino == ino && entry.kind == inode.kind, "one of its names leads elsewhere")
        })
    }

    fn audit_entry(&self, directory: Ino, inode: &Inode, entry: &Entry) -> Result<()> {
        let twin = self.lookup(directory, &entry.name)?;
        require(twin.as_ref() == Some(entry) && entry.position < inode.next_position, "an entry is inconsistent")?;
        let parent = Key::new(entry.ino, Section::Parent).number(directory.0).number(entry.position);
        require(self.tree.get(&parent)?.is_some(), "an entry leads to a file that is missing")
    }
}
