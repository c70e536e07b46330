//! Changes to names and attributes.

use std::sync::Arc;

use fuser::{INodeNo, RenameFlags};
use nix::errno::Errno;

use super::Filesystem;
use super::node::{Found, Node};
use super::xattr::Caller;
use crate::error::Result;
use crate::store::Purpose;
use crate::volume::{Attributes, Blueprint, CONTROL_NAME, FileKind, Ino, LiveTree, RenameMode};

impl Filesystem {
    /// The directory in which a name is to come or go. Any tree may become a mount's root, where `.molt` is taken.
    fn directory_for(&self, parent: INodeNo, name: &[u8]) -> Result<(Arc<LiveTree>, Ino)> {
        let (tree, directory) = self.file(parent)?;
        if directory == Ino::ROOT && name == CONTROL_NAME { Err(Errno::EPERM.into()) } else { Ok((tree, directory)) }
    }

    /// The kernel counts the answer as one reference to the new node.
    pub fn create(&self, parent: INodeNo, name: Option<&[u8]>, blueprint: &Blueprint<'_>) -> Result<Found> {
        let (tree, directory) = self.directory_for(parent, name.unwrap_or_default())?;
        let (ino, inode) = tree.create(directory, name, blueprint)?;
        if name.is_some() {
            tree.remember(ino);
        }
        Ok(self.found(Node::File(tree.id, ino), inode))
    }

    pub fn link(&self, id: INodeNo, parent: INodeNo, name: &[u8]) -> Result<Found> {
        let ((source, ino), (tree, directory)) = (self.file(id)?, self.directory_for(parent, name)?);
        if source.id != tree.id {
            return Err(Errno::EXDEV.into());
        }
        tree.change(Purpose::Grow, 0, |workspace| {
            workspace.files.link(ino, (directory, name))?;
            let inode = workspace.stat(ino)?;
            tree.remember(ino);
            Ok(self.found(Node::File(tree.id, ino), inode))
        })
    }

    pub fn unlink(&self, parent: INodeNo, name: &[u8], is_directory: bool) -> Result<()> {
        let (tree, directory) = self.directory_for(parent, name)?;
        tree.unlink((directory, name), is_directory)
    }

    /// `owner` is the user and group of a whiteout.
    pub fn rename(
        &self,
        from: (INodeNo, &[u8]),
        to: (INodeNo, &[u8]),
        flags: RenameFlags,
        owner: (u32, u32),
    ) -> Result<()> {
        let ((tree, source), (other, target)) = (self.directory_for(from.0, from.1)?, self.directory_for(to.0, to.1)?);
        if tree.id != other.id {
            return Err(Errno::EXDEV.into());
        }
        let mode = match flags.bits() & !libc::RENAME_WHITEOUT {
            0 => RenameMode::Replace,
            libc::RENAME_NOREPLACE => RenameMode::NoReplace,
            libc::RENAME_EXCHANGE => RenameMode::Exchange,
            _ => return Err(Errno::EINVAL.into()),
        };
        let (kind, (uid, gid)) = (FileKind::CharacterDevice, owner);
        let whiteout = Blueprint { kind, permissions: 0, umask: 0, uid, gid, device: 0, target: &[] };
        tree.rename(
            (source, from.1),
            (target, to.1),
            mode,
            flags.contains(RenameFlags::RENAME_WHITEOUT).then_some(&whiteout),
        )
    }

    pub fn set_attributes(&self, caller: Caller, id: INodeNo, mut change: Attributes) -> Result<Found> {
        let (tree, ino) = self.file(id)?;
        if change.drop_set_ids {
            change.by_stranger = caller.loses_set_gid(&tree.view(|workspace| workspace.files.inode(ino))?);
        }
        Ok(self.found(Node::File(tree.id, ino), tree.set_attributes(ino, &change)?))
    }
}
