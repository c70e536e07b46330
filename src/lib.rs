//! A filesystem in one file, with free snapshots and forks, deduplication, and a collector that runs beside writers.
//!
//! Most people mount a store with `moltfs` and look after it with `fsctl`. [`Store`] opens one from a program:
//!
//! ```
#![doc = include_str!("../examples/snapshot.rs")]
//! ```

mod api;
pub mod check;
#[doc(hidden)]
pub mod cli;
pub mod codec;
pub mod control;
pub mod error;
pub mod fs;
#[cfg(fuzzing)]
pub mod fuzzing;
pub mod gc;
pub mod policy;
pub mod progress;
pub mod remote;
pub mod repair;
#[cfg(test)]
mod replay;
pub mod sabotage;
pub mod signal;
#[cfg(test)]
mod simulation;
pub mod store;
pub mod text;
pub mod tree;
pub mod versions;
pub mod volume;

pub use self::api::Store;
pub use self::error::{Error, Result};
pub use self::gc::{CollectOptions, Collection, Compaction, Mode};
pub use self::store::Hash;
