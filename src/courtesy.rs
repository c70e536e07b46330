//! Lets a request have the core that long background work is using.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// Offers closer together than this cost more than they help.
const WORK_MIN: Duration = Duration::from_micros(50);
/// A request is over sooner than this. Whatever keeps the core longer wants all of it, and must not starve the work.
const REQUEST_MAX: Duration = Duration::from_micros(700);

thread_local! {
    static NEXT_OFFER: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// To be called often, with no lock held. It costs next to nothing if nobody is waiting.
pub fn offer_core() {
    let now = Instant::now();
    if NEXT_OFFER.get().is_none_or(|due| now >= due) {
        std::thread::yield_now();
        let lost = now.elapsed();
        NEXT_OFFER.set(Some(now + lost + if lost > REQUEST_MAX { lost * 8 } else { WORK_MIN }));
    }
}
