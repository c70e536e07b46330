//! Keeps the kernel's caches true when a tree changes behind its back.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, OnceLock};

use fuser::{INodeNo, Notifier};

use super::handles::OpenFiles;
use super::node::{Node, Nodes};
use crate::volume::{Frontend, Upheaval};

/// Every call here but [`Kernel::drop_attributes`] may wait for requests that the kernel sends meanwhile.
pub struct Kernel {
    pub nodes: Nodes,
    pub notifier: OnceLock<Notifier>,
    pub open_files: OpenFiles,
}

impl Kernel {
    fn notify(&self, what: impl FnOnce(&Notifier) -> std::io::Result<()>) {
        if let Some(Err(error)) = self.notifier.get().map(what) {
            tracing::debug!("cannot notify the kernel: {error}");
        }
    }

    pub fn drop_attributes(&self, id: INodeNo) {
        self.notify(|notifier| notifier.inval_inode(id, -1, 0));
    }

    /// Dirty pages are written to the volume first. A length of zero reaches to the end.
    pub fn drop_pages(&self, id: INodeNo, offset: u64, len: u64) {
        self.notify(|notifier| notifier.inval_inode(id, offset as i64, len as i64));
    }

    fn drop_name(&self, directory: Node, name: &[u8]) {
        self.notify(|notifier| notifier.inval_entry(self.nodes.id(directory), OsStr::from_bytes(name)));
    }
}

impl Frontend for Arc<Kernel> {
    fn flush_mappings(&self) {
        self.open_files.mappable().into_iter().for_each(|id| self.drop_pages(id, 0, 0));
    }

    fn invalidate(&self, upheaval: &Upheaval) {
        if let Some((kind, name)) = &upheaval.deleted {
            self.drop_name(Node::Refs(*kind), name.as_bytes());
        }
        for (directory, name) in &upheaval.names {
            self.drop_name(Node::File(upheaval.tree, *directory), name);
        }
        for id in upheaval.inodes.iter().map(|ino| self.nodes.id(Node::File(upheaval.tree, *ino))) {
            self.drop_pages(id, 0, 0);
        }
        if upheaval.is_partial {
            self.notify(Notifier::inc_epoch);
        }
    }
}
