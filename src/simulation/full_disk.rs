//! Fills the disk, and empties it again with no help from outside.

use super::machine::{MODES, Machine};
use super::{During, Verdict, ensure, replayably, seeds};
use crate::error::Error;
use crate::gc::Autopilot;
use crate::store::SEGMENT_BYTES_MIN;
use crate::store::disk::Disk;
use crate::store::disk::simulated::SimulatedDisk;
use crate::volume::RefKind;
use crate::volume::testing::{new_disk, random_bytes};

const CAPACITY_BYTES: u64 = 12 * SEGMENT_BYTES_MIN;

/// Writes files until one is refused, and returns their seeds. Whatever was accepted must commit.
fn fill(machine: &Machine, first: u64, file_bytes: usize) -> Verdict<Vec<u64>> {
    let (main, mut written) = (machine.tree("main")?, Vec::new());
    for seed in first.. {
        match main.write_file(format!("f{seed}").as_bytes(), &random_bytes(seed, file_bytes)) {
            Err(Error::NoSpace) => break,
            outcome => written.push(outcome.map(|_| seed).during("filling")?),
        }
    }
    machine.volume.sync().during("committing what was accepted")?;
    Ok(written)
}

/// As if another program took every block that is free.
fn take_the_rest(disk: &SimulatedDisk, capacity_bytes: u64) -> Verdict<u64> {
    let capacity_bytes = capacity_bytes - disk.usage()?.available_bytes;
    disk.set_capacity(Some(capacity_bytes));
    Ok(capacity_bytes)
}

fn fill_and_empty(seed: u64) -> Verdict {
    let (mut random, disk) = (fastrand::Rng::with_seed(seed), new_disk());
    // Deleting every other one of the small files frees no whole block.
    let (file_bytes, can_punch) = ([1500, 20_000, 150_000][seed as usize % 3], seed % 2 == 0);
    let is_automatic = random.bool();
    disk.set_punching(can_punch);
    disk.set_capacity(Some(CAPACITY_BYTES));
    let machine = Machine::start_cached(&disk)?;
    machine.tree("main")?.write_file(b"old", &random_bytes(0, 50_000))?;
    machine.volume.branch(RefKind::Snapshot, Some("snapshot"), "main")?;
    let mut files = fill(&machine, 1, file_bytes)?;
    ensure!((files.len() * file_bytes) as u64 > CAPACITY_BYTES / 2, "only {} files fit", files.len());

    let mut capacity_bytes = take_the_rest(&disk, CAPACITY_BYTES)?;
    let mut disk = disk;
    for round in 1..4 {
        if random.bool() {
            disk = disk.after_power_cut(&mut |bound| random.usize(..bound));
        }
        if random.u8(..3) == 0 {
            disk.remove_index();
        }
        capacity_bytes = take_the_rest(&disk, capacity_bytes)?;
        let machine = Machine::start_cached(&disk).during("opening on a full disk")?;
        let _autopilot = is_automatic.then(|| Autopilot::new(machine.collector.clone()));
        let main = machine.tree("main")?;
        if round == 1 {
            machine.volume.delete(RefKind::Snapshot, &["snapshot".into()], false).during("deleting a snapshot")?;
        }
        let doomed: Vec<u64> = files.extract_if(.., |_| random.bool()).collect();
        for seed in &doomed {
            main.remove_path(format!("f{seed}").as_bytes()).during(format_args!("round {round}: removing f{seed}"))?;
        }
        if !is_automatic {
            machine.require_no_leak(MODES[random.usize(..3)]).during("collecting")?;
            machine.compact().during("compacting")?;
        }
        let new = fill(&machine, round * 100_000, file_bytes)?;
        ensure!(new.len() * 3 >= doomed.len(), "round {round}: {} files made room for {}", doomed.len(), new.len());
        files.extend(new);
        for seed in &files {
            let found = main.read_file(format!("f{seed}").as_bytes(), file_bytes)?;
            ensure!(found == random_bytes(*seed, file_bytes), "f{seed} has wrong bytes");
        }
        machine.require_whole()?;
    }
    Ok(())
}

#[test]
fn full_disk_refuses_writers_and_lets_them_make_room() {
    let failures = seeds(0..12).filter_map(|seed| replayably(seed, || fill_and_empty(seed)).err());
    let failures: Vec<String> = failures.map(|failure| failure.to_string()).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

/// Each commit takes room for its nodes, which only a collection gives back.
#[test]
fn removals_with_a_commit_each_never_wedge_a_full_disk() {
    let outcome = replayably(0, || {
        let disk = new_disk();
        disk.set_capacity(Some(CAPACITY_BYTES));
        let machine = Machine::start_cached(&disk)?;
        let files = fill(&machine, 1, 10_000)?;
        take_the_rest(&disk, CAPACITY_BYTES)?;
        let _autopilot = Autopilot::new(machine.collector.clone());
        for seed in files {
            machine.tree("main")?.remove_path(format!("f{seed}").as_bytes()).during(format_args!("removing f{seed}"))?;
            machine.volume.sync()?;
        }
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
}
