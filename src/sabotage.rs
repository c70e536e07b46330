//! Safeguards that a test can switch off, to prove that the tests notice when one is missing.
//!
//! Outside tests, [`Safeguard::holds`] is the constant `true`.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Safeguard {
    /// The sync that makes a commit durable.
    CommitSync,
    /// The sync that makes retired entries' successors and the new index epoch durable before anything is erased.
    RetireSync,
    /// The sync between deletion records and the punching or reuse of their space.
    EraseSync,
    /// The sync that makes the commit which recovery has chosen durable before it is sealed.
    RecoverySync,
    /// The sync that makes a closed store's last seal durable.
    CloseSync,
    /// The sync that makes a scrub's zeros durable.
    ScrubSync,
    /// The sync that makes mended superblocks, anchors and segment headers durable.
    MendSync,
    /// Checking the entries that an unsealed anchor depends on.
    VerifyUnsealed,
    /// Reading an entry back before deduplicating against it.
    VerifyHit,
    /// Sparing pinned entries in a sweep.
    Pins,
}

#[cfg(test)]
thread_local! {
    static BROKEN: std::cell::Cell<Option<Safeguard>> = const { std::cell::Cell::new(None) };
}

impl Safeguard {
    #[cfg(not(test))]
    pub const fn holds(self) -> bool {
        true
    }

    #[cfg(test)]
    pub fn holds(self) -> bool {
        BROKEN.get() != Some(self)
    }

    /// Runs `work` on this thread without the safeguard.
    #[cfg(test)]
    pub fn without<T>(self, work: impl FnOnce() -> T) -> T {
        BROKEN.set(Some(self));
        let result = work();
        BROKEN.set(None);
        result
    }
}
