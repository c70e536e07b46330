//! Seeks the rows that a catalog has lost, in stray nodes and in earlier commits.
//!
//! Garbage names trees too, so being named by something is no proof that a tree is safe. Any that may have been a lost
//! row's is kept.

use std::collections::BTreeMap;

use hashbrown::HashSet;

use super::strays::{stored_commits, stray_nodes};
use crate::check::Surveyor;
use crate::error::Result;
use crate::progress::Progress;
use crate::store::Hash;
use crate::tree::Tree;
use crate::volume::{Catalog, Commit, HeldCommit, Ino, Key, Ref, RefKind, Section, TreeId, Volume};

/// Rows by number. The first that is offered for a number or a name stays.
pub struct Rows(pub BTreeMap<TreeId, Ref>);

impl Rows {
    pub fn offer(&mut self, row: Ref) -> bool {
        let is_new = !self.0.contains_key(&row.id) && self.0.values().all(|other| other.name != row.name);
        is_new && self.0.insert(row.id, row).is_none()
    }

    /// Whether a tree that was made after one commit, and no later than another, has no row.
    fn lack_one_between(&self, older: Option<&Commit>, newer: &Commit) -> bool {
        let (first, end) = (older.map_or(0, |older| older.next_tree), newer.next_tree);
        first < end && self.0.range(TreeId(first)..TreeId(end)).count() < (end - first) as usize
    }
}

/// What a new catalog is made of.
pub struct Finds {
    pub rows: Rows,
    pub records: BTreeMap<Vec<u8>, Vec<u8>>,
    /// The writable trees whose rows come from an earlier commit, each with its sequence number.
    pub reverted: Vec<(String, u64)>,
    /// The distinct roots that no row names, and that a lost one may have named.
    pub nameless: Vec<Hash>,
}

impl Finds {
    /// `remains` is the catalog of `head` without its lost nodes.
    pub fn seek(
        volume: &Volume,
        head: &HeldCommit,
        remains: &Catalog,
        surveyor: &mut Surveyor<'_>,
        progress: &Progress,
    ) -> Result<Self> {
        let rows = Rows(remains.refs()?.into_iter().map(|row| (row.id, row)).collect());
        let records = remains.records(b"")?.into_iter().collect();
        let mut finds = Self { rows, records, reverted: Vec::new(), nameless: Vec::new() };
        if head.catalog.refs().is_ok() {
            return Ok(finds);
        }
        let mut earlier = stored_commits(volume.store());
        earlier.retain(|(hash, _)| *hash != head.pin.hash());
        let last_whole = earlier.iter().position(|(_, commit)| catalog_at(volume, commit.catalog).refs().is_ok());
        earlier.truncate(last_whole.map_or(usize::MAX, |at| at + 1));
        for (hash, is_recent) in stray_nodes(volume.store(), last_whole.map(|at| earlier[at].0), progress)? {
            finds.take_stray(&head.catalog, catalog_at(volume, hash), hash, is_recent);
        }

        let mut rows_of = |commit: &Commit| -> Result<Vec<Ref>> {
            let mut catalog = catalog_at(volume, commit.catalog);
            surveyor.survey(commit.catalog, progress)?.cut_out_of(&mut catalog.tree)?;
            Ok(catalog.refs_from(TreeId::MAIN).flatten().collect())
        };
        for (_, commit) in &earlier {
            for row in rows_of(commit)?.into_iter().filter(|row| head.catalog.get(row.id).is_err()) {
                if finds.rows.offer(row.clone()) && row.kind != RefKind::Snapshot {
                    finds.reverted.push((row.name, commit.sequence));
                }
            }
        }
        // A snapshot whose row no commit has any more is of a tree as it was when that snapshot was made.
        let commits = Vec::from_iter([&head.commit].into_iter().chain(earlier.iter().map(|(_, commit)| commit)));
        for (at, newer) in commits.iter().enumerate().take(last_whole.map_or(usize::MAX, |at| at + 1)) {
            let older = commits.get(at + 1).copied();
            if finds.rows.lack_one_between(older, newer) {
                for commit in [*newer].into_iter().chain(older) {
                    let is_source = |row: &Ref| matches!(row.kind, RefKind::Main | RefKind::Fork);
                    finds.nameless.extend(rows_of(commit)?.into_iter().filter(is_source).map(|row| row.root.hash));
                }
            }
        }
        let mut kept: HashSet<Hash> = finds.rows.0.values().map(|row| row.root.hash).collect();
        finds.nameless.retain(|root| volume.store().find(root).is_some() && kept.insert(*root));
        Ok(finds)
    }

    /// If a branch of the catalog or the commit is what is lost, the nodes below it are whole. One that is older than
    /// a whole catalog is likely to be garbage, and must not pass for the last state.
    fn take_stray(&mut self, damaged: &Catalog, stray: Catalog, hash: Hash, is_recent: bool) {
        if stray.tree.get(&Key::new(Ino::ROOT, Section::Inode)).is_ok_and(|item| item.is_some()) {
            return self.nameless.push(hash);
        }
        for row in stray.refs_from(TreeId::MAIN).flatten().filter(|row| damaged.get(row.id).is_err()) {
            self.nameless.push(row.root.hash);
            if is_recent {
                self.rows.offer(row);
            }
        }
        let records = stray.records(b"").into_iter().flatten();
        for (key, value) in records.filter(|(key, _)| is_recent && damaged.record(key).is_err()) {
            self.records.entry(key).or_insert(value);
        }
    }
}

fn catalog_at(volume: &Volume, hash: Hash) -> Catalog {
    Catalog { tree: Tree::open(volume.forest(), hash) }
}
