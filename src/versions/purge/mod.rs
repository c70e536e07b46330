//! Removes paths from every tree in the store, and their bytes from the data file.

mod remove;
mod sharers;

use std::collections::BTreeMap;
use std::time::Duration;

use hashbrown::{HashMap, HashSet};
use nix::errno::Errno;

use self::remove::Condemned;
use self::sharers::Content;
use super::catch_up;
use crate::error::{Error, Result};
use crate::gc::{CollectOptions, Collector, Mode};
use crate::progress::Progress;
use crate::store::{Hash, Purpose};
use crate::text::escape;
use crate::volume::{Catalog, Files, Freeze, Ref, RefKind, Root, Transaction, Volume};

/// So many collections, with a pause before each, wait for a reader who has pinned what was purged.
const RETRIES: u32 = 10;
const RETRY_PAUSE: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, Default)]
pub struct PurgeOptions {
    /// Only find out what would happen.
    pub dry_run: bool,
    /// Go on for a path that no tree has: the data file may still hold what is left of it.
    pub missing_ok: bool,
}

/// What one tree loses.
#[derive(Clone, Debug)]
pub struct Rewrite {
    pub row: Ref,
    /// It is the fork's merge base, not the fork.
    pub is_base: bool,
    /// Those of the paths that it has, and other names of their files. Empty if it loses only nameless files.
    pub paths: Vec<Vec<u8>>,
}

#[derive(Clone, Debug, Default)]
pub struct Purged {
    pub rewrites: Vec<Rewrite>,
    /// Earlier commits, which are let go.
    pub commits: u64,
    /// The paths of files that stay and hold some of the same content, each with the trees in which they do.
    pub sharers: BTreeMap<Vec<u8>, Vec<String>>,
    /// Files of main and the forks that are deleted and still open. Having no names, they stay.
    pub nameless_files: u64,
    pub reclaimed_bytes: u64,
    /// A reader has kept some of what was purged from being erased.
    pub is_incomplete: bool,
}

/// A root, and the row that it belongs to.
struct Holder {
    row: Ref,
    is_base: bool,
    root: Root,
    files: Files,
}

impl Holder {
    /// Main and the forks, then the snapshots from the newest back, then the merge bases.
    fn all(volume: &Volume, catalog: &Catalog) -> Result<Vec<Self>> {
        let mut holders = Vec::new();
        for row in catalog.refs()?.into_iter().rev().filter(|row| row.kind != RefKind::Config) {
            for (is_base, root) in [(false, Some(row.root)), (true, row.base)] {
                let holder = |root| Self { row: row.clone(), is_base, root, files: Files::open(volume.forest(), root) };
                holders.extend(root.map(holder));
            }
        }
        holders.sort_by_key(|holder| (holder.is_base, !holder.is_writable(), holder.row.kind != RefKind::Main));
        Ok(holders)
    }

    fn is_writable(&self) -> bool {
        !self.is_base && self.row.kind != RefKind::Snapshot
    }

    /// Holders with the same key lose the same.
    fn key(&self) -> (Hash, bool) {
        (self.root.hash, self.is_writable())
    }
}

/// `paths` count from a tree's root, and have no `.`, `..` or empty name in them.
pub fn purge(
    volume: &Volume,
    collector: &Collector,
    paths: &[Vec<u8>],
    options: PurgeOptions,
    progress: &Progress,
) -> Result<Purged> {
    if paths.iter().any(Vec::is_empty) {
        return Err(Error::invalid("the root of a tree cannot be purged", "name the files or directories in it"));
    }
    if !options.dry_run {
        volume.store().check_writable()?;
    }
    catch_up(volume)?;
    let (mut purged, mut traces) = survey(volume, paths, options, progress)?;
    if options.dry_run {
        return Ok(purged);
    }
    volume.make_room(0, Purpose::Shrink)?;
    volume.flush_mappings()?;
    purged.rewrites = volume.transact(Freeze::All, |transaction| rewrite(volume, transaction, paths, progress))?;

    let named = purged.rewrites.iter().filter(|rewrite| !rewrite.paths.is_empty());
    traces.extend(
        named
            .filter_map(|Rewrite { row, is_base, .. }| if *is_base { row.base } else { Some(row.root) })
            .map(|root| root.hash),
    );
    erase(volume, collector, &traces, &mut purged, progress).map_err(|error| {
        let message = format!("the paths are gone from every tree, but not yet from the data file: {error}");
        Error::refused(Errno::from_raw(error.errno()), message, "run the same purge again with --missing-ok")
    })?;
    Ok(purged)
}

/// What a purge would do, and entries that must be gone afterwards. It holds up no writer.
fn survey(
    volume: &Volume,
    paths: &[Vec<u8>],
    options: PurgeOptions,
    progress: &Progress,
) -> Result<(Purged, Vec<Hash>)> {
    let head = volume.hold_head()?;
    let holders = Holder::all(volume, &head.catalog)?;
    if !options.missing_ok {
        paths.iter().try_for_each(|path| require_somewhere(volume, path, progress))?;
    }
    let condemned = Condemned::find(&holders, paths, progress)?;
    let (mut purged, mut content, mut lost) = (Purged::default(), Content::default(), HashMap::new());
    progress.begin("listing what goes", holders.len() as u64);
    for holder in &holders {
        if !lost.contains_key(&holder.key()) {
            let removal = condemned.removal_from(holder)?;
            removal.inos().try_for_each(|ino| content.add(&holder.files, ino))?;
            let nameless_files = holder.files.orphans().count() - removal.orphans.len();
            lost.insert(holder.key(), ((!removal.is_empty()).then_some(removal.paths), nameless_files as u64));
        }
        let (paths, nameless_files) = lost[&holder.key()].clone();
        purged.rewrites.extend(paths.map(|paths| Rewrite { row: holder.row.clone(), is_base: holder.is_base, paths }));
        purged.nameless_files += nameless_files;
        progress.advance(1)?;
    }
    purged.sharers = content.take_shared(volume, &head.catalog, holders, &condemned, progress)?;
    let commits = volume.history().map(|commit| Ok(commit?.0)).collect::<Result<Vec<Hash>>>()?;
    purged.commits = commits.len().saturating_sub(1) as u64;
    Ok((purged, content.chunks().chain(commits).collect()))
}

/// A mistyped path must neither cost the undo window nor pass for a secret that has been erased.
fn require_somewhere(volume: &Volume, path: &[u8], progress: &Progress) -> Result<()> {
    let mut seen = HashSet::new();
    for commit in volume.history() {
        let (hash, commit) = commit?;
        let Some(held) = volume.hold_past(hash, commit)? else { break };
        for holder in Holder::all(volume, &held.catalog)?.iter().filter(|holder| seen.insert(holder.root.hash)) {
            if holder.files.lookup_path(path)?.is_some() {
                return Ok(());
            }
        }
        progress.advance(1)?;
    }
    Err(Error::refused(
        Errno::ENOENT,
        format!("{} is in no tree, snapshot or retained commit", escape(path)),
        "check the path; if the file was deleted earlier, --missing-ok erases what is left of it",
    ))
}

/// Looks at the trees afresh, since they have taken writes since the survey.
fn rewrite(
    volume: &Volume,
    transaction: &mut Transaction<'_>,
    paths: &[Vec<u8>],
    progress: &Progress,
) -> Result<Vec<Rewrite>> {
    let holders = Holder::all(volume, transaction.catalog())?;
    let condemned = Condemned::find(&holders, paths, progress)?;
    let (mut rewrites, mut done) = (Vec::new(), HashMap::new());
    progress.begin("rewriting trees", holders.len() as u64);
    for holder in holders {
        if !done.contains_key(&holder.key()) {
            let removal = condemned.removal_from(&holder)?;
            let root =
                (!removal.is_empty()).then(|| transaction.store(&removal.apply(&holder.files)?, Purpose::Shrink));
            done.insert(holder.key(), root.transpose()?.map(|root| (root, removal.paths)));
        }
        if let Some((root, paths)) = done[&holder.key()].clone() {
            let row = super::target::current(transaction.catalog(), &holder.row)?;
            transaction.update(&if holder.is_base { Ref { base: Some(root), ..row } } else { Ref { root, ..row } })?;
            rewrites.push(Rewrite { row: holder.row, is_base: holder.is_base, paths });
        }
        progress.advance(1)?;
    }
    transaction.forget_history();
    Ok(rewrites)
}

fn erase(
    volume: &Volume,
    collector: &Collector,
    traces: &[Hash],
    purged: &mut Purged,
    progress: &Progress,
) -> Result<()> {
    let store = volume.store();
    for attempt in 0..=RETRIES {
        let mode = if attempt == 0 { Mode::MarkSweep } else { Mode::Refcount };
        let collection = collector
            .collect(&CollectOptions { mode, min_age: Some(Duration::ZERO), ..CollectOptions::default() }, progress)?;
        purged.reclaimed_bytes += collection.reclaimed_bytes;
        // The last commit is still the last if no tree had anything to lose.
        let head = volume.head().0;
        purged.is_incomplete = traces.iter().any(|hash| *hash != head && store.find(hash).is_some());
        if !purged.is_incomplete {
            break;
        }
        std::thread::sleep(RETRY_PAUSE);
    }
    store.begin_maintenance().scrub(progress)
}
