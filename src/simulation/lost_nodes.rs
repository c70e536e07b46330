//! Destroys both copies of each node and commit in turn, and repairs the store.

use std::sync::Arc;

use super::machine::{Machine, State};
use super::specimen::Specimen;
use super::{During, Verdict, ensure, replayably};
use crate::check::check;
use crate::gc::{Marks, Mode};
use crate::progress::Progress;
use crate::repair::{Fate, RepairOptions, RepairReport, repair, replace_lost_commit};
use crate::store::disk::simulated::SimulatedDisk;
use crate::store::{Record, Store, StoreOptions};
use crate::volume::RefKind;
use crate::volume::testing::{killed, new_disk, random_bytes};

fn destroyed(disk: &SimulatedDisk, records: &[Record], keep_index: bool) -> SimulatedDisk {
    let (mut data, index) = disk.contents();
    records.iter().flat_map(|record| record.place.copy_offsets()).for_each(|offset| data.write(offset, &[0xa5; 64]));
    SimulatedDisk::holding(data, index.filter(|_| keep_index))
}

/// As `fsctl repair` does it.
fn open_and_repair(disk: &SimulatedDisk, source: Option<&Store>) -> Verdict<(Machine, RepairReport)> {
    let progress = &Progress::default();
    replace_lost_commit(&Store::open(Arc::new(disk.clone()), StoreOptions::default(), progress)?)?;
    let machine = Machine::start_cached(disk)?;
    ensure!(!check(&machine.volume, true, progress)?.is_whole(), "check misses the damage");
    let options = RepairOptions { source: source.map(|store| store as _), ..RepairOptions::default() };

    let before = disk.contents();
    let foreseen = repair(&machine.volume, &RepairOptions { dry_run: true, ..options }, progress).during("dry run")?;
    ensure!(disk.contents() == before, "a dry run has written");
    let report = repair(&machine.volume, &options, progress).during("repairing")?;
    ensure!(foreseen.losses == report.losses, "the dry run foresaw {foreseen:?}, and then came {report:?}");

    machine.require_no_leak(Mode::MarkSweep).during("collecting after a repair")?;
    let machine = Machine::start_cached(&killed(disk, false))?;
    machine.require_whole().during("after a repair")?;
    let again = repair(&machine.volume, &RepairOptions::default(), progress)?;
    ensure!(again.mended.is_empty() && again.losses.is_empty(), "a second repair finds {again:?}");
    Ok((machine, report))
}

/// No name leads to other bytes than before, and the report accounts for each name that has gone.
fn require_honesty(before: &State, after: &State, report: &RepairReport) -> Verdict {
    for (name, (_, files)) in before {
        let losses = || report.losses.iter().filter(|loss| loss.reference == *name);
        if losses().any(|loss| matches!(loss.fate, Fate::Reverted { .. })) {
            continue;
        }
        for (path, bytes) in files.iter() {
            let is_above = |other: &str| other == "." || other == path || path.starts_with(&format!("{other}/"));
            let is_listed = losses().any(|loss| loss.fate != Fate::Attributes && is_above(&loss.path));
            match after.get(name).and_then(|(_, files)| files.get(path)) {
                Some(found) => ensure!(found == bytes, "{name}: {path} has wrong bytes"),
                None => ensure!(is_listed, "{name}: {path} has gone unmentioned in {report:?}"),
            }
        }
    }
    Ok(())
}

fn nodes_of(store: &Store) -> Verdict<Vec<Record>> {
    let marks = Marks::of(store, &[store.head().0.unwrap()], &Progress::default())?;
    Ok(marks.records(store).filter(|record| record.place.kind.has_references()).collect())
}

fn run(seed: u64, work: impl FnOnce() -> Verdict) {
    replayably(seed, work).unwrap_or_else(|failure| panic!("{failure}"));
}

#[test]
fn repair_accounts_for_all_that_lost_nodes_cost() {
    run(0, || {
        let specimen = Specimen::new()?;
        let (nodes, mut fates) = (nodes_of(&specimen.intact_store())?, Vec::new());
        for (first, second) in
            (0..nodes.len()).flat_map(|first| (first..nodes.len()).map(move |second| (first, second)))
        {
            let lost = [nodes[first], nodes[second]];
            let examine = || {
                let (machine, report) = open_and_repair(&destroyed(&specimen.closed, &lost, second % 2 == 0), None)?;
                require_honesty(&specimen.state, &machine.state()?, &report).map(|()| report.losses)
            };
            fates.extend(examine().during(format_args!("{lost:?}"))?.into_iter().map(|loss| loss.fate));
        }
        let kinds: std::collections::HashSet<_> = fates.iter().map(std::mem::discriminant).collect();
        ensure!(kinds.len() >= 5, "only {} of the fates came up", kinds.len());
        Ok(())
    });
}

#[test]
fn other_store_makes_good_any_lost_node_with_all_below_it() {
    run(0, || {
        let specimen = Specimen::new()?;
        let intact = specimen.intact_store();
        for node in nodes_of(&intact)?.into_iter().filter(|node| Some(node.hash) != intact.head().0) {
            let lost: Vec<Record> = Marks::of(&intact, &[node.hash], &Progress::default())?.records(&intact).collect();
            let (machine, report) = open_and_repair(&destroyed(&specimen.closed, &lost, false), Some(&intact))?;
            ensure!(report.losses.is_empty() && report.fetched_entries == lost.len() as u64, "{report:?}");
            ensure!(machine.state()? == specimen.state, "the state differs after {report:?}");
        }
        Ok(())
    });
}

#[test]
fn lost_commit_costs_nothing() {
    run(0, || {
        let specimen = Specimen::new()?;
        let intact = specimen.intact_store();
        let commit = intact.find(&intact.head().0.unwrap()).unwrap().1;
        for keep_index in [true, false] {
            let (machine, report) = open_and_repair(&destroyed(&specimen.closed, &[commit], keep_index), None)?;
            ensure!(report.losses.is_empty() && machine.state()? == specimen.state, "{report:?}");
            // New files must not take the numbers of old ones.
            machine.tree("main")?.write_file(b"new", b"new")?;
            machine.require_whole()?;
        }
        Ok(())
    });
}

/// Each snapshot differs from the others, and main from them all. The last commit changes no tree.
fn store_with(snapshots: u64) -> Verdict<Machine> {
    let machine = Machine::start_cached(&new_disk())?;
    for number in 0..=snapshots {
        machine.tree("main")?.write_file(b"file", &random_bytes(number, 100))?;
        if number < snapshots {
            machine.volume.branch(RefKind::Snapshot, Some(&format!("{number:0200}")), "main")?;
        }
    }
    machine.volume.commit()?;
    machine.volume.set_pinned(&format!("{:0200}", 0), true)?;
    Ok(machine)
}

fn require_every_tree(before: &State, after: &State, report: &RepairReport) -> Verdict {
    let is_kept = |files| after.values().any(|(_, kept)| kept == files);
    ensure!(before.values().all(|(_, files)| is_kept(files)), "a tree is gone after {report:?}");
    Ok(())
}

/// Destroys each node of the catalog in turn, once `prepare` has dealt with the earlier commits.
fn lose_each_node_of_the_catalog(prepare: impl Fn(&Machine) -> Verdict) {
    for snapshots in [2, 60] {
        run(snapshots, || {
            let machine = store_with(snapshots)?;
            prepare(&machine)?;
            let (store, before, catalog) = (machine.volume.store(), machine.state()?, machine.volume.head().1.catalog);
            let leaves = if snapshots > 2 { store.references(&catalog)? } else { Vec::new() };
            ensure!(leaves.len() < 10, "the catalog has a single node");
            for node in [catalog].into_iter().chain(leaves) {
                let disk = destroyed(&machine.disk, &[store.find(&node).unwrap().1], true);
                let (repaired, report) = open_and_repair(&disk, None)?;
                let after = repaired.state()?;
                require_every_tree(&before, &after, &report)?;
                ensure!(snapshots == 2 || node != catalog || after == before, "a branch costs names: {report:?}");
            }
            Ok(())
        });
    }
}

#[test]
fn no_tree_is_lost_with_any_node_of_the_catalog() {
    lose_each_node_of_the_catalog(|machine| Ok(machine.collect(Mode::MarkSweep)?));
}

#[test]
fn earlier_commits_hide_no_tree() {
    lose_each_node_of_the_catalog(|_| Ok(()));
}

/// A collection lets them go before it marks, and so also when it then meets the damage.
#[test]
fn commits_that_were_let_go_and_not_swept_hide_no_tree() {
    lose_each_node_of_the_catalog(|machine| Ok(machine.volume.raise_floor(machine.volume.head().1.sequence)?));
}

/// Garbage may outlast the commit that named it, as when a sweep is cut short.
#[test]
fn old_catalog_does_not_pass_for_the_lost_one() {
    run(0, || {
        let machine = Machine::start_cached(&new_disk())?;
        let first = machine.volume.head().0;
        machine.tree("main")?.write_file(b"file", b"new")?;
        machine.volume.commit()?;
        machine.volume.branch(RefKind::Snapshot, Some("snapshot"), "main")?;
        let lost = [first, machine.volume.head().1.catalog].map(|hash| machine.volume.store().find(&hash).unwrap().1);
        let (repaired, report) = open_and_repair(&destroyed(&machine.disk, &lost, true), None)?;
        ensure!(repaired.state()?["main"] == machine.state()?["main"], "main is older after {report:?}");
        Ok(())
    });
}
