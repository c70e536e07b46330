//! Lets a request have the core that long background work is using.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use nix::sched::{sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;

/// Offers closer together than this cost more than they help.
const WORK_MIN: Duration = Duration::from_micros(50);
/// A request is over sooner than this. Whatever keeps the core longer wants all of it, and must not starve the work.
const REQUEST_MAX: Duration = Duration::from_micros(700);

const NO_CORE: usize = usize::MAX;

static CLAIMED_CORE: AtomicUsize = AtomicUsize::new(NO_CORE);

thread_local! {
    static NEXT_OFFER: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// To be called often, with no lock held. It costs next to nothing if nobody is waiting.
pub fn offer_core() {
    let now = Instant::now();
    if NEXT_OFFER.get().is_none_or(|due| now >= due) {
        step_aside();
        std::thread::yield_now();
        let lost = now.elapsed();
        NEXT_OFFER.set(Some(now + lost + if lost > REQUEST_MAX { lost * 8 } else { WORK_MIN }));
    }
}

/// Asks other threads to keep their work off a core, on which this one serves requests.
pub fn claim_core(core: usize) {
    CLAIMED_CORE.store(core, Relaxed);
}

pub fn release_core() {
    CLAIMED_CORE.store(NO_CORE, Relaxed);
}

/// Moves this thread off the claimed core, if it has another.
pub fn step_aside() {
    let (claimed, this_thread) = (CLAIMED_CORE.load(Relaxed), Pid::from_raw(0));
    if claimed != NO_CORE
        && sched_getcpu() == Ok(claimed)
        && let Ok(cores) = sched_getaffinity(this_thread)
    {
        let mut others = cores;
        if others.unset(claimed).and_then(|()| sched_setaffinity(this_thread, &others)).is_ok() {
            let _ = sched_setaffinity(this_thread, &cores);
        }
    }
}
