//! A filesystem in one file, with free snapshots and forks, deduplication, and a collector that runs beside writers.
//!
//! Most people mount a store with `moltfs` and look after it with `fsctl`. [`Store`] opens one from a program:
//!
//! ```
#![doc = include_str!("../examples/snapshot.rs")]
//! ```

#![warn(missing_docs)]

mod api;
mod check;
#[doc(hidden)]
pub mod cli;
mod codec;
mod control;
mod courtesy;
mod error;
mod fs;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod gc;
mod policy;
mod progress;
mod remote;
mod repair;
#[cfg(test)]
mod replay;
mod sabotage;
mod signal;
#[cfg(test)]
mod simulation;
mod store;
mod text;
mod threads;
mod tree;
mod versions;
mod volume;

pub use self::api::Store;
pub use self::error::{Error, Result};
pub use self::gc::{CollectOptions, Collection, Compaction, Mode};
pub use self::store::Hash;
