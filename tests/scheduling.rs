//! The thread that serves a lone caller joins it on its core, in the idle class. It must never be left there.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod common;

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use common::*;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

const THIS_THREAD: Pid = Pid::from_raw(0);

/// The daemon's threads that are in the idle class, or have fewer cores than this one.
fn riders(mount: &Mount) -> Vec<Pid> {
    let cores = sched_getaffinity(THIS_THREAD).unwrap();
    let threads = names_in(format!("/proc/{}/task", mount.pid())).into_iter();
    let is_riding = |thread: &Pid| {
        // SAFETY: the call takes and returns plain numbers.
        let class = unsafe { libc::sched_getscheduler(thread.as_raw()) };
        class == libc::SCHED_IDLE || sched_getaffinity(*thread).is_ok_and(|its| its != cores)
    };
    threads.map(|name| Pid::from_raw(name.to_str().unwrap().parse().unwrap())).filter(is_riding).collect()
}

/// Makes requests until one of the daemon's threads rides along.
fn start_ride(mount: &Mount) {
    wait_until("a thread rides", || {
        (0..2000).for_each(|_| drop(xattr::get(mount.path(""), "user.none")));
        !riders(mount).is_empty()
    });
}

#[test]
fn ride_ends_when_the_caller_pauses_and_when_its_core_is_taken() {
    require_root("only root can take a thread out of the idle class");
    let cores = sched_getaffinity(THIS_THREAD).unwrap();
    let cores: Vec<usize> = (0..CpuSet::count()).filter(|core| cores.is_set(*core).unwrap()).collect();
    assert!(cores.len() > 1, "this test needs two cores");
    let mount = Mount::new();
    start_ride(&mount);
    wait_until("no thread rides", || riders(&mount).is_empty());

    start_ride(&mount);
    let is_done = AtomicBool::new(false);
    let written = std::thread::scope(|scope| {
        for core in cores.iter().chain(&cores) {
            scope.spawn(|| {
                let mut only = CpuSet::new();
                only.set(*core).and_then(|()| sched_setaffinity(THIS_THREAD, &only)).unwrap();
                while !is_done.load(SeqCst) {
                    std::hint::spin_loop();
                }
            });
        }
        let written = (0..300).try_for_each(|number| fs::write(mount.path(number.to_string()), "text"));
        is_done.store(true, SeqCst);
        written
    });
    written.unwrap();
    xattr::set(mount.path(""), "user.molt.snapshot", "taken").unwrap();
    wait_until("no thread rides", || riders(&mount).is_empty());
    assert_eq!(names_in(mount.path(".molt/snapshots/taken")).len(), 300);
}
