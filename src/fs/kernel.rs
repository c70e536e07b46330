//! Keeps the kernel's caches true when a tree changes behind its back.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, OnceLock};

use fuser::{INodeNo, Notifier};
use nix::errno::Errno;
use parking_lot::Mutex;

use super::handles::OpenFiles;
use super::node::{Node, Nodes};
use crate::error::{Error, Result};
use crate::volume::{Frontend, Upheaval};

/// Every call here but [`Kernel::drop_attributes`] may wait for requests that the kernel sends meanwhile.
pub struct Kernel {
    pub nodes: Nodes,
    pub notifier: OnceLock<Notifier>,
    pub open_files: OpenFiles,
    /// How many mapped pages' writes have failed, and the errno of the last.
    pub failed_writebacks: Mutex<(u64, i32)>,
}

impl Kernel {
    fn notify(&self, what: impl FnOnce(&Notifier) -> std::io::Result<()>) {
        if let Some(Err(error)) = self.notifier.get().map(what) {
            tracing::debug!("cannot notify the kernel: {error}");
        }
    }

    pub fn note_failed_writeback(&self, error: &Error) {
        // ESTALE: the file or its tree is gone, so nothing is missing from any that remains.
        if !error.is(Errno::ESTALE) {
            let mut failed = self.failed_writebacks.lock();
            *failed = (failed.0 + 1, error.errno());
        }
    }

    pub fn drop_attributes(&self, id: INodeNo) {
        self.notify(|notifier| notifier.inval_inode(id, -1, 0));
    }

    /// Dirty pages are written to the volume first. A length of zero reaches to the end.
    pub fn drop_pages(&self, id: INodeNo, offset: u64, len: u64) {
        self.notify(|notifier| notifier.inval_inode(id, offset as i64, len as i64));
    }

    pub fn store_pages(&self, id: INodeNo, content: &[u8]) {
        self.notify(|notifier| notifier.store(id, 0, content));
    }

    fn drop_name(&self, directory: Node, name: &[u8]) {
        self.notify(|notifier| notifier.inval_entry(self.nodes.id(directory), OsStr::from_bytes(name)));
    }
}

impl Frontend for Arc<Kernel> {
    fn flush_mappings(&self) -> Result<()> {
        let (failed_before, _) = *self.failed_writebacks.lock();
        self.open_files.mappable().into_iter().for_each(|id| self.drop_pages(id, 0, 0));
        match *self.failed_writebacks.lock() {
            (failed, errno) if failed > failed_before => {
                let cause = Errno::from_raw(errno);
                let message = format!("what was written to a shared mapping could not be stored: {}", cause.desc());
                Err(Error::refused(
                    cause,
                    message,
                    "that program's next msync or fsync fails too; remove the cause and try again",
                ))
            }
            _ => Ok(()),
        }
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
