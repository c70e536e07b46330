//! Cuts the power before every change to the disk, and goes on from some of the wrecks.

use std::collections::HashSet;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fastrand::Rng;
use parking_lot::Mutex;

use super::image::examine;
use super::machine::{MODES, Machine};
use super::run::{Moment, Run};
use super::{During, Verdict, ensure, number_from_environment, replayably, seeds};
use crate::error::Error;
use crate::sabotage::Safeguard;
use crate::store::SEGMENT_BYTES_MIN;
use crate::store::disk::simulated::SimulatedDisk;
use crate::volume::RefKind;

const FAILURES_MAX: usize = 5;
const STEPS: usize = 60;
const CRASH_STATES_DEFAULT: u64 = 10_000;

struct Trial {
    run: Run,
    /// Apart from the run's, so that the workload doesn't depend on how many images are drawn.
    random: Rng,
    draws_per_moment: usize,
    /// Each image that has been examined, with the oldest state that it was allowed to hold.
    seen: HashSet<(u64, Option<u64>, usize)>,
}

impl Trial {
    /// Returns how many distinct crash states it has examined.
    fn run(seed: u64, draws_per_moment: usize) -> Verdict<u64> {
        replayably(seed, || {
            let (run, random) = (Run::new(seed)?, Rng::with_seed(!seed));
            let mut trial = Self { run, random, draws_per_moment, seen: HashSet::new() };
            if seed % 8 == 7 {
                trial.run.machine.disk.set_capacity(Some(9 * SEGMENT_BYTES_MIN / 2));
            }
            trial.run.take_moments();
            (0..STEPS).try_for_each(|number| trial.step().during(format_args!("step {number}")))?;
            trial.finish().during("at the end")?;
            let images: HashSet<_> = trial.seen.iter().map(|(data, index, _)| (data, index)).collect();
            Ok(images.len() as u64)
        })
    }

    fn step(&mut self) -> Verdict {
        if self.run.random.u8(..40) == 0 {
            self.run.close().during("closing")?;
            let moments = self.examine_moments().during("closing")?;
            return if self.run.random.bool() { self.crash(moments) } else { self.crash(Vec::new()) };
        }
        let step = self.run.draw();
        match self.run.take(&step) {
            Err(Error::NoSpace) => drop(self.run.find_footing()?),
            // With no room for the index there is nothing for this step to do.
            Err(Error::Io { action, .. }) if action == "write the index" => {}
            taken => taken.during(format_args!("{step:?}"))?,
        }
        let moments = self.examine_moments().during(format_args!("{step:?}"))?;
        if !moments.is_empty() && self.run.random.u8(..6) == 0 { self.crash(moments) } else { Ok(()) }
    }

    /// Goes on from a kill or a power cut at one of the moments, or now if there are none. Recovery may be cut too.
    fn crash(&mut self, mut moments: Vec<Moment>) -> Verdict {
        let random = &mut self.run.random;
        let moment = match moments.len() {
            0 => self.run.now(),
            count => moments.swap_remove(random.usize(..count)),
        };
        let random = &mut self.run.random;
        let (what, disk) = match random.bool() {
            true => ("a kill", moment.disk.after_kill()),
            false => ("a power cut", moment.disk.after_power_cut(&mut |bound| random.usize(..bound))),
        };
        if random.u8(..6) == 0 {
            disk.remove_index();
        }
        let what = format!("recovery from {what} before {:?}", moment.event);
        self.run.restart(&disk, &moment).during(&what)?.during(&what)?;
        let moments = self.examine_moments().during(&what)?;
        if self.run.random.u8(..4) == 0 { self.crash(moments) } else { Ok(()) }
    }

    fn examine_moments(&mut self) -> Verdict<Vec<Moment>> {
        let moments = self.run.take_moments();
        moments.iter().try_for_each(|moment| self.examine(moment)).map(|()| moments)
    }

    fn examine(&mut self, moment: &Moment) -> Verdict {
        for _ in 0..self.draws_per_moment {
            let image: SimulatedDisk = moment.disk.after_power_cut(&mut |bound| self.random.usize(..bound));
            let (data, index) = image.contents();
            if self.seen.insert((data.fingerprint(), index.map(|index| index.fingerprint()), *moment.window.start())) {
                examine(&self.run, moment, &image, &mut self.random)
                    .during(format_args!("power cut before {:?}", moment.event))?;
            }
        }
        Ok(())
    }

    /// Whatever the crashes have left behind, deleting everything must give the space back.
    fn finish(&mut self) -> Verdict {
        self.examine(&self.run.now())?;
        let machine = Machine::start(&self.run.now().disk)?;
        for (name, (kind, files)) in machine.state()? {
            match kind {
                RefKind::Main => files.keys().try_for_each(|path| machine.tree("main")?.remove_path(path.as_bytes()))?,
                _ => drop(machine.volume.delete(kind, &[name], false)?),
            }
        }
        machine.require_no_leak(MODES[self.random.usize(..3)])?;
        machine.compact()?;
        let left = machine.volume.store().statistics()?;
        ensure!(left.entries <= 4 && left.file_bytes <= 5 * SEGMENT_BYTES_MIN, "an emptied store keeps {left:?}");
        Ok(())
    }
}

/// `scripts/power-cuts` runs this with a million states.
#[test]
fn every_crash_state_recovers() {
    let wanted = number_from_environment("MOLTFS_CRASH_STATES").unwrap_or(CRASH_STATES_DEFAULT);
    let seeds = seeds(number_from_environment("MOLTFS_FIRST_SEED").unwrap_or(0)..u64::MAX);
    let (next_seed, states, workloads) = (AtomicU64::new(seeds.start), AtomicU64::new(0), AtomicU64::new(0));
    let failures = Mutex::new(Vec::new());
    let work = || {
        while states.load(Relaxed) < wanted && failures.lock().len() < FAILURES_MAX {
            let Some(seed) = Some(next_seed.fetch_add(1, Relaxed)).filter(|seed| seeds.contains(seed)) else { break };
            let count = Trial::run(seed, 3).map_err(|failure| failures.lock().push(failure.to_string())).unwrap_or(0);
            let before = states.fetch_add(count, Relaxed);
            workloads.fetch_add(1, Relaxed);
            if before / 50_000 < (before + count) / 50_000 {
                println!("{} crash states so far", before + count);
            }
        }
    };
    std::thread::scope(|scope| {
        (0..std::thread::available_parallelism().map_or(1, usize::from)).for_each(|_| drop(scope.spawn(work)));
    });
    let failures = failures.into_inner();
    assert!(failures.is_empty(), "after {states:?} crash states:\n{}", failures.join("\n"));
    println!("{states:?} distinct crash states of {workloads:?} workloads recovered");
}

#[test]
fn seed_writes_the_same_bytes_again() {
    let fingerprint = |seed| {
        let outcome = replayably(seed, || {
            let mut run = Run::new(seed)?;
            for _ in 0..150 {
                let step = run.draw();
                run.take(&step)?;
            }
            Ok(run.machine.disk.contents().0.fingerprint())
        });
        outcome.unwrap()
    };
    (0..4).for_each(|seed| assert_eq!(fingerprint(seed), fingerprint(seed)));
    assert_ne!(fingerprint(0), fingerprint(1));
}

fn assert_noticed(missing: Safeguard) {
    let failure = missing.without(|| (0..60).find_map(|seed| Trial::run(seed, 3).err()));
    println!("{}", failure.unwrap_or_else(|| panic!("no workload misses {missing:?}")));
}

#[test]
fn missing_commit_sync_is_noticed() {
    assert_noticed(Safeguard::CommitSync);
}

#[test]
fn missing_retire_sync_is_noticed() {
    assert_noticed(Safeguard::RetireSync);
}

#[test]
fn missing_erase_sync_is_noticed() {
    assert_noticed(Safeguard::EraseSync);
}

#[test]
fn missing_recovery_sync_is_noticed() {
    assert_noticed(Safeguard::RecoverySync);
}

#[test]
fn missing_discard_sync_is_noticed() {
    assert_noticed(Safeguard::DiscardSync);
}

#[test]
fn missing_close_sync_is_noticed() {
    assert_noticed(Safeguard::CloseSync);
}

#[test]
fn unverified_proposal_is_noticed() {
    assert_noticed(Safeguard::VerifyUnsealed);
}

#[test]
fn unverified_deduplication_hit_is_noticed() {
    assert_noticed(Safeguard::VerifyHit);
}

#[test]
fn missing_pins_are_noticed() {
    assert_noticed(Safeguard::Pins);
}
