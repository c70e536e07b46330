//! A tree that is in use: its lock, its uncommitted changes, and who knows which of its inodes.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use hashbrown::HashMap;
use nix::errno::Errno;
use parking_lot::{Mutex, RwLock};

use super::{Blueprint, Files, Ino, Inode, Name, Ref, RefKind, RenameMode, Shared, TreeId, Workspace};
use crate::error::{Error, Result};
use crate::store::{Debt, Purpose};
use crate::tree::LEAF_BYTES_MAX;

/// What a dirty node may take on disk: two copies, and the gap between them.
pub(super) const NODE_COST_BYTES: u64 = 2 * LEAF_BYTES_MAX as u64 + 4096;
/// What one operation may dirty.
pub(super) const OPERATION_COST_BYTES: u64 = 3 * NODE_COST_BYTES;

pub(super) struct State {
    pub workspace: Workspace,
    /// The tree has been deleted, and the collector may have taken its nodes.
    pub gone: bool,
    pub debt: Debt,
}

impl State {
    pub fn update_debt(&mut self) {
        let nodes = self.workspace.files.tree.dirty_nodes();
        self.debt.set(nodes * NODE_COST_BYTES + self.workspace.tail_bytes() as u64);
    }
}

/// How an inode is in use outside the volume.
#[derive(Clone, Copy, Default)]
pub(super) struct Use {
    /// As the kernel counts them. While there are any, an inode outlives its last name.
    pub lookups: u64,
    pub opens: u32,
    pub was_opened: bool,
    /// It has lost its names unasked, and the kernel may not know yet.
    pub is_withdrawn: bool,
    /// It has changed behind the kernel's back, so the kernel may be wrong about where it ends.
    pub was_upset: bool,
}

pub struct LiveTree {
    pub id: TreeId,
    pub kind: RefKind,
    pub(super) shared: Arc<Shared>,
    pub(super) state: RwLock<State>,
    /// Locked after `state`.
    pub(super) uses: Mutex<HashMap<Ino, Use>>,
}

impl LiveTree {
    pub(super) fn new(shared: &Arc<Shared>, row: &Ref) -> Self {
        let workspace = Workspace::new(shared.clone(), Files::open(&shared.forest, row.root));
        let state = RwLock::new(State { workspace, gone: false, debt: shared.store.owe(0) });
        Self { id: row.id, kind: row.kind, shared: shared.clone(), state, uses: Mutex::default() }
    }

    pub fn is_writable(&self) -> bool {
        self.kind != RefKind::Snapshot
    }

    /// Looks at the tree. Whatever `work` finds stays stored only until it returns, unless it is pinned.
    pub fn view<T>(&self, work: impl FnOnce(&Workspace) -> Result<T>) -> Result<T> {
        let state = self.state.read();
        if state.gone { Err(Errno::ESTALE.into()) } else { work(&state.workspace) }
    }

    /// Changes the tree, once there is room on disk for `bytes` of new data. No commit falls inside `work`.
    pub fn change<T>(&self, purpose: Purpose, bytes: u64, work: impl FnOnce(&mut Workspace) -> Result<T>) -> Result<T> {
        if !self.is_writable() {
            return Err(Errno::EROFS.into());
        }
        self.shared.pacer.get().filter(|_| bytes > 0).inspect(|pace| pace(self.id, bytes));
        self.shared.make_room(bytes + OPERATION_COST_BYTES, purpose)?;
        self.tidy(|workspace| {
            // Under the lock, so that the last commit holds every change that was accepted.
            if self.shared.finishing.load(SeqCst) {
                Err(Error::ReadOnly("it is being closed".into()))
            } else {
                work(workspace)
            }
        })
    }

    /// Changes the tree in a way that was paid for before, or that can't be refused.
    fn tidy<T>(&self, work: impl FnOnce(&mut Workspace) -> Result<T>) -> Result<T> {
        let mut state = self.state.write();
        if state.gone {
            return Err(Errno::ESTALE.into());
        }
        let result = work(&mut state.workspace);
        state.update_debt();
        let is_dirty = state.workspace.files.tree.is_dirty();
        drop(state);
        if is_dirty {
            self.shared.note_change();
        }
        result
    }

    /// Makes a file, directory, link or device. With no name it starts as remembered once, and goes when forgotten.
    pub fn create(&self, directory: Ino, name: Option<&[u8]>, blueprint: &Blueprint<'_>) -> Result<(Ino, Inode)> {
        self.change(Purpose::Grow, 0, |workspace| {
            let ino = self.shared.new_ino()?;
            let inode = workspace.files.create(directory, name, ino, blueprint)?;
            if name.is_none() {
                self.remember(ino);
            }
            Ok((ino, inode))
        })
    }

    pub fn unlink(&self, name: Name<'_>, is_directory: bool) -> Result<()> {
        self.change(Purpose::Shrink, 0, |workspace| {
            let orphan = workspace.files.unlink(name, is_directory)?;
            self.reap(workspace, orphan);
            Ok(())
        })
    }

    /// With a `whiteout`, the old name gets a new inode of that description in the same step.
    pub fn rename(
        &self,
        from: Name<'_>,
        to: Name<'_>,
        mode: RenameMode,
        whiteout: Option<&Blueprint<'_>>,
    ) -> Result<()> {
        self.change(Purpose::Grow, 0, |workspace| {
            let orphan = workspace.files.atomically(|files| {
                let orphan = files.rename(from, to, mode)?;
                if let Some(whiteout) = whiteout {
                    files.create(from.0, Some(from.1), self.shared.new_ino()?, whiteout)?;
                }
                Ok(orphan)
            })?;
            self.reap(workspace, orphan);
            Ok(())
        })
    }

    pub fn write(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<()> {
        self.change(Purpose::Grow, data.len() as u64, |workspace| workspace.write(ino, offset, data))
    }

    /// Makes a range of a file share the extents of a range of another, which may be in another tree. Returns how
    /// many bytes that was: fewer than `len` at the source's end or for a very long range.
    pub fn copy_range(&self, to: (Ino, u64), source: &Self, from: (Ino, u64), len: u64) -> Result<u64> {
        const STEP_BYTES: u64 = 64 << 20;
        const EXTENT_COST_BYTES: u64 = 160;
        let range = from.1..from.1.saturating_add(len.min(STEP_BYTES));
        let (range, pieces) = loop {
            // A tail's bytes belong in a chunk, not in the leaf.
            let unsealed = |workspace: &Workspace| workspace.has_tail(from.0);
            match source
                .view(|workspace| (!unsealed(workspace)).then(|| workspace.pieces(from.0, range.clone())).transpose())?
            {
                Some(found) => break found,
                None => source.tidy(|workspace| workspace.seal(from.0))?,
            }
        };
        if !range.is_empty() {
            let cost = pieces.len() as u64 * EXTENT_COST_BYTES;
            self.change(Purpose::Grow, cost, |workspace| workspace.splice(to.0, to.1, range.clone(), &pieces))?;
        }
        Ok(range.end - range.start)
    }

    /// Notes that the kernel has been told of an inode once more.
    pub fn remember(&self, ino: Ino) {
        self.uses.lock().entry(ino).or_default().lookups += 1;
    }

    /// Takes back `lookups` calls of [`LiveTree::remember`]. An inode with no name goes with the last.
    pub fn forget(&self, ino: Ino, lookups: u64) {
        let is_unused = self.update_use(ino, |used| used.lookups = used.lookups.saturating_sub(lookups));
        let is_orphan =
            |workspace: &Workspace| Ok(workspace.files.find_inode(ino)?.is_some_and(|inode| inode.links == 0));
        if is_unused
            && self.is_writable()
            && self.shared.store.check_writable().is_ok()
            && self.view(is_orphan).unwrap_or(false)
        {
            let _ = self.tidy(|workspace| {
                self.reap(workspace, is_orphan(workspace)?.then_some(ino));
                Ok(())
            });
        }
    }

    /// Returns whether this is the first time since the kernel came to know the inode.
    pub fn open(&self, ino: Ino) -> bool {
        let mut is_first = false;
        self.update_use(ino, |used| {
            (used.opens, is_first) = (used.opens + 1, !std::mem::replace(&mut used.was_opened, true))
        });
        self.shared.note_use(self.id, ino);
        is_first
    }

    /// Refuses further opens of an orphan whose names the kernel may still have cached: what was written through
    /// those would vanish with it. To be called in the change that removes the last name.
    pub fn withdraw(&self, ino: Ino) {
        self.uses.lock().entry(ino).and_modify(|used| used.is_withdrawn = true);
    }

    pub fn is_withdrawn(&self, ino: Ino) -> bool {
        self.uses.lock().get(&ino).is_some_and(|used| used.is_withdrawn)
    }

    /// Takes back one [`LiveTree::open`]. The end of a writer ends the file's stream of writes.
    pub fn close(&self, ino: Ino, was_writing: bool) {
        self.update_use(ino, |used| used.opens = used.opens.saturating_sub(1));
        self.shared.note_use(self.id, ino);
        if was_writing && let Err(error) = self.tidy(|workspace| workspace.seal(ino)) {
            // The tail stays, so nothing is lost, and the next commit reports the error if it lasts.
            tracing::debug!("cannot seal inode {}: {error}", ino.0);
        }
    }

    pub fn is_open(&self, ino: Ino) -> bool {
        self.uses.lock().get(&ino).is_some_and(|used| used.opens > 0)
    }

    /// Returns whether the inode is unused afterwards.
    fn update_use(&self, ino: Ino, change: impl FnOnce(&mut Use)) -> bool {
        let mut uses = self.uses.lock();
        let used = uses.entry(ino).or_default();
        change(used);
        (used.lookups == 0 && used.opens == 0).then(|| uses.remove(&ino)).is_some()
    }

    /// Removes an orphan unless it is in use. One that can't be removed stays listed for the next mount.
    pub fn reap(&self, workspace: &mut Workspace, orphan: Option<Ino>) {
        let Some(ino) = orphan.filter(|ino| !self.uses.lock().contains_key(ino)) else { return };
        match workspace.files.erase(ino) {
            Ok(()) => workspace.discard_tail(ino),
            Err(error) => tracing::warn!("cannot remove the deleted inode {}: {error}", ino.0),
        }
    }

    pub(super) fn reap_all(&self, workspace: &mut Workspace) {
        let orphans: Vec<Ino> = workspace.files.orphans().flatten().collect();
        for ino in orphans {
            let is_named =
                workspace.files.find_inode(ino).is_ok_and(|inode| inode.is_some_and(|inode| inode.links > 0));
            self.reap(workspace, (!is_named).then_some(ino));
        }
    }

    /// Removes the orphans that a crash left, or that came with the tree that this one was forked from.
    pub(super) fn reap_leftovers(&self) {
        let _ = self.tidy(|workspace| {
            self.reap_all(workspace);
            Ok(())
        });
    }
}
