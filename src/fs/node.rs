//! The numbers by which the kernel knows files, and the attributes that go with them.
//!
//! A node id is also `st_ino`, so each inode of each tree has one of its own, the same at every mount.

use std::time::Duration;

use fuser::{FileAttr, FileType, INodeNo};

use crate::volume::{FileKind, Ino, Inode, RefKind, TreeId};

/// The kernel is told of every change that doesn't come through it, so what it caches needn't expire.
pub const FOREVER: Duration = Duration::from_secs(365 * 24 * 3600);
/// What programs size their buffers by. Each request costs more than its bytes do.
const IO_BYTES: u32 = 128 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Node {
    File(TreeId, Ino),
    /// `.molt`
    Control,
    /// `.molt/snapshots` or `.molt/forks`
    Refs(RefKind),
    /// In one of those, the tree that is the mount's root: a symbolic link, since no directory may appear twice.
    RootLink,
}

const VIRTUAL_NODES: [Node; 4] =
    [Node::Control, Node::Refs(RefKind::Snapshot), Node::Refs(RefKind::Fork), Node::RootLink];

/// The numbering for a mount whose root is one tree.
#[derive(Clone, Copy)]
pub struct Nodes {
    pub root: TreeId,
}

impl Nodes {
    /// The kernel wants the root to be node 1, so the root's tree trades numbers with main.
    fn trade(self, tree: TreeId) -> TreeId {
        match tree {
            TreeId::MAIN => self.root,
            tree if tree == self.root => TreeId::MAIN,
            tree => tree,
        }
    }

    pub fn id(self, node: Node) -> INodeNo {
        let (tree, number) = match node {
            Node::File(tree, ino) => (self.trade(tree), ino.0),
            node => (TreeId::LIMIT, VIRTUAL_NODES.iter().take_while(|other| **other != node).count() as u64),
        };
        INodeNo(u64::from(tree.0) << Ino::BITS | number)
    }

    pub fn node(self, id: INodeNo) -> Node {
        let (tree, number) = (TreeId((id.0 >> Ino::BITS) as u32), id.0 & ((1 << Ino::BITS) - 1));
        match VIRTUAL_NODES.get(number as usize) {
            Some(node) if tree == TreeId::LIMIT => *node,
            _ => Node::File(self.trade(tree), Ino(number)),
        }
    }
}

/// A node with its attributes.
#[derive(Clone, Copy)]
pub struct Found {
    pub id: INodeNo,
    pub inode: Inode,
}

impl Found {
    pub fn attr(&self) -> FileAttr {
        let inode = &self.inode;
        // `tar -S` doesn't look into a file that has no blocks, though a mapping may have written to its holes.
        let data_bytes = inode.data_bytes.max((inode.kind == FileKind::Regular && inode.size > 0).into());
        FileAttr {
            ino: self.id,
            size: inode.size,
            // Logical, however well the data compresses: programs take a file with few blocks for sparse.
            blocks: data_bytes.div_ceil(4096) * 8,
            atime: inode.accessed.into(),
            mtime: inode.modified.into(),
            ctime: inode.changed.into(),
            crtime: inode.born.into(),
            kind: file_type(inode.kind),
            perm: inode.permissions,
            nlink: inode.links,
            uid: inode.uid,
            gid: inode.gid,
            rdev: inode.device,
            blksize: IO_BYTES,
            flags: 0,
        }
    }

    pub fn generation(&self) -> fuser::Generation {
        fuser::Generation(self.inode.generation().into())
    }
}

pub fn file_type(kind: FileKind) -> FileType {
    match kind {
        FileKind::Fifo => FileType::NamedPipe,
        FileKind::CharacterDevice => FileType::CharDevice,
        FileKind::Directory => FileType::Directory,
        FileKind::BlockDevice => FileType::BlockDevice,
        FileKind::Regular => FileType::RegularFile,
        FileKind::Symlink => FileType::Symlink,
        FileKind::Socket => FileType::Socket,
    }
}
