//! Working with snapshots and forks: comparing, measuring, restoring, merging and purging. None of it needs a mount.

mod du;

pub use self::du::{Usage, usage, would_free};
