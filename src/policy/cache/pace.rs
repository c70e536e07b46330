//! Slows writers down while eviction is behind them, so that a cache's size does not depend on who gets the CPU.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// The least that may be written between two rounds of eviction, however small a cache is.
const ALLOWANCE_BYTES_MIN: u64 = 4 << 20;
/// Writers never stop altogether: eviction may be waiting for the kernel, and the kernel for one of them.
const CRAWL_BYTES_PER_SECOND: f64 = (2 << 20) as f64;
const DELAY_MAX: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Pace {
    /// Written to trees that have a cache, and not yet covered by a round that has ended.
    unseen_bytes: Mutex<u64>,
    caught_up: Condvar,
}

impl Pace {
    /// Counts a write. Beyond half the allowance it calls for a round, and beyond all of it, it waits for one.
    pub fn admit(&self, bytes: u64, high_water: u64, call_for_round: impl FnOnce()) {
        let allowance = (high_water / 4).max(ALLOWANCE_BYTES_MIN);
        let mut unseen = self.unseen_bytes.lock();
        if *unseen > allowance / 2 {
            call_for_round();
        }
        if *unseen > allowance {
            let delay = Duration::from_secs_f64(bytes as f64 / CRAWL_BYTES_PER_SECOND).min(DELAY_MAX);
            self.caught_up.wait_while_for(&mut unseen, |unseen| *unseen > allowance, delay);
        }
        *unseen = unseen.saturating_add(bytes);
    }

    /// Runs a round of eviction, which covers all that was written before it.
    pub fn round(&self, work: impl FnOnce()) {
        let covered = *self.unseen_bytes.lock();
        work();
        *self.unseen_bytes.lock() -= covered;
        self.caught_up.notify_all();
    }
}
