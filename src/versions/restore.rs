//! Gives a writable tree the whole state of another: a snapshot's in a rollback, a fork's in a promotion.

use nix::errno::Errno;

use super::target::{advance_base, current, keep, target_of, with_frozen};
use super::{catch_up, diff};
use crate::error::{Error, Result};
use crate::progress::Progress;
use crate::text::escape;
use crate::volume::{Files, Ref, RefKind, Volume};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Replaced {
    /// The name of the tree that changed.
    pub tree: String,
    /// The new snapshot of what it held before. A dry run makes none.
    pub kept: Option<String>,
}

/// Makes a tree what it was in a snapshot or at `@N`, and keeps its present state. The default is the snapshot's
/// origin.
pub fn rollback(volume: &Volume, snapshot: &str, into: Option<&str>, dry_run: bool) -> Result<Replaced> {
    let is_commit = snapshot.starts_with('@');
    if !is_commit {
        volume.with_catalog(|catalog| catalog.require(snapshot, Some(RefKind::Snapshot)))?;
    }
    let source = volume.version(snapshot)?;
    let target = volume.with_catalog(|catalog| target_of(catalog, &source.row, into))?;
    if dry_run {
        return Ok(Replaced { tree: target.name, kept: None });
    }
    with_frozen(volume, &target, |transaction, target| {
        // What a purge has removed meanwhile must not come back.
        let root = match is_commit {
            true => volume.version(snapshot)?.row.root,
            false => current(transaction.catalog(), &source.row)?.root,
        };
        let kept = keep(transaction, &target, "rollback")?;
        transaction.update(&Ref { root, ..target.clone() })?;
        Ok(Replaced { tree: target.name, kept: Some(kept) })
    })
}

#[derive(Clone, Copy, Debug, Default)]
pub struct PromoteOptions<'a> {
    /// The tree to replace, if not the fork's origin.
    pub into: Option<&'a str>,
    /// Replace a tree that has changes which the fork lacks, and keep it as a snapshot.
    pub force: bool,
    pub dry_run: bool,
}

/// Makes the tree that a fork came from what the fork is. The fork stays.
pub fn promote(volume: &Volume, fork: &str, options: &PromoteOptions<'_>, progress: &Progress) -> Result<Replaced> {
    if options.dry_run {
        catch_up(volume)?;
    }
    let head = volume.hold_head()?;
    let fork = head.catalog.require(fork, Some(RefKind::Fork))?;
    let target = target_of(&head.catalog, &fork, options.into)?;
    let check =
        |fork: &Ref, target: &Ref| if options.force { Ok(()) } else { check_unmoved(volume, fork, target, progress) };
    if options.dry_run {
        return check(&fork, &target).map(|()| Replaced { tree: target.name, kept: None });
    }
    with_frozen(volume, &target, |transaction, target| {
        let fork = current(transaction.catalog(), &fork)?;
        check(&fork, &target)?;
        let kept = options.force.then(|| keep(transaction, &target, "promote")).transpose()?;
        transaction.update(&Ref { root: fork.root, ..target.clone() })?;
        advance_base(transaction, &fork, &target)?;
        Ok(Replaced { tree: target.name, kept })
    })
}

/// Hashes won't do: they also change with a temporary file that has come and gone, and with compaction.
fn check_unmoved(volume: &Volume, fork: &Ref, target: &Ref, progress: &Progress) -> Result<()> {
    let [base, now] = [fork.base.unwrap_or(fork.root), target.root].map(|root| Files::open(volume.forest(), root));
    let changes = diff(volume, &base, &now, progress)?;
    let Some(first) = changes.first() else { return Ok(()) };
    let (tree, name, path) = (&target.name, &fork.name, escape(&first.path));
    let more = if changes.len() > 1 { format!(" and {} more", changes.len() - 1) } else { String::new() };
    Err(Error::refused(
        Errno::EBUSY,
        format!("`{tree}` has moved on, and has changes that the fork `{name}` lacks: {path}{more}"),
        format!(
            "`fsctl fork merge {name}` keeps the changes of both; --force replaces `{tree}`, after a snapshot of it"
        ),
    ))
}
