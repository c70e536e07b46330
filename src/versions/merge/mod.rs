//! A three-way merge by file, of a fork into the tree that it came from, its *parent*.
//!
//! The result is the parent with the fork's changes since their merge base. `sides` finds each file that the fork has
//! touched in all three trees, `plan` decides its fate, `untangle` sees to it that the fates make a tree, and `apply`
//! builds that tree. What the fork hasn't touched is not looked at.

mod apply;
mod plan;
mod sides;
mod untangle;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use self::plan::Plan;
use self::sides::Sides;
use super::catch_up;
use super::target::{advance_base, current, keep, target_of, with_frozen};
use crate::error::Result;
use crate::progress::Progress;
use crate::store::Purpose;
use crate::volume::{Files, Ref, RefKind, Volume};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Side {
    /// The fork's version wins, and the other tree is kept as a snapshot
    Fork,
    /// The version of the tree that is merged into wins
    Parent,
}

/// Why a path is in conflict.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Cause {
    BothChanged,
    BothRenamed,
    /// The fork deleted the file, or its directory, and the parent changed or added it.
    DeletedInFork,
    DeletedInParent,
    SameName,
    /// Each side moved a directory into one that the other moved.
    Cycle,
}

pub type Conflicts = BTreeMap<Vec<u8>, Cause>;

#[derive(Clone, Copy, Debug, Default)]
pub struct MergeOptions<'a> {
    /// The parent, if not the fork's origin.
    pub into: Option<&'a str>,
    /// With none, a conflict leaves everything as it is.
    pub prefer: Option<Side>,
    pub dry_run: bool,
}

#[derive(Clone, Debug)]
pub struct Merged {
    /// The parent's name.
    pub tree: String,
    /// By path, whether or not a preference has settled them.
    pub conflicts: Conflicts,
    /// The new snapshot of the parent, if any of its changes lost to the fork's.
    pub kept: Option<String>,
}

/// Brings a fork's changes into its parent in one step. The fork stays as it is.
pub fn merge(volume: &Volume, fork: &str, options: &MergeOptions<'_>, progress: &Progress) -> Result<Merged> {
    if options.dry_run {
        catch_up(volume)?;
    }
    let head = volume.hold_head()?;
    let fork = head.catalog.require(fork, Some(RefKind::Fork))?;
    let parent = target_of(&head.catalog, &fork, options.into)?;
    if options.dry_run {
        let (conflicts, _) = combine(volume, &fork, &parent, options, progress)?;
        return Ok(Merged { tree: parent.name, conflicts, kept: None });
    }
    // The fork isn't frozen: a write to it from now on differs from the new base, and comes with the next merge.
    with_frozen(volume, &parent, |transaction, parent| {
        let fork = current(transaction.catalog(), &fork)?;
        let (conflicts, result) = combine(volume, &fork, &parent, options, progress)?;
        let mut kept = None;
        if let Some(result) = result {
            if !conflicts.is_empty() && options.prefer == Some(Side::Fork) {
                kept = Some(keep(transaction, &parent, "merge")?);
            }
            let purpose = if result.tree.is_dirty() { Purpose::Grow } else { Purpose::Shrink };
            let root = transaction.store(&result, purpose)?;
            transaction.update(&Ref { root, ..parent.clone() })?;
            advance_base(transaction, &fork, &parent)?;
        }
        Ok(Merged { tree: parent.name, conflicts, kept })
    })
}

/// The conflicts, and the merged tree unless they stand in its way or it isn't wanted.
fn combine(
    volume: &Volume,
    fork: &Ref,
    parent: &Ref,
    options: &MergeOptions<'_>,
    progress: &Progress,
) -> Result<(Conflicts, Option<Files>)> {
    let roots = [fork.base.unwrap_or(fork.root), fork.root, parent.root];
    let [base, fork, parent] = roots.map(|root| Files::open(volume.forest(), root));
    if roots[0].hash == roots[2].hash {
        return Ok((Conflicts::new(), Some(fork)));
    }
    let sides = Sides::new(volume, [&base, &fork, &parent], progress)?;
    let mut plan = Plan::new(&sides, options.prefer.unwrap_or(Side::Parent))?;
    plan.untangle()?;
    let is_wanted = !options.dry_run && (plan.conflicts.is_empty() || options.prefer.is_some());
    let result = is_wanted.then(|| plan.apply()).transpose()?;
    Ok((plan.conflicts, result))
}
