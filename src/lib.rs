//! moltfs

pub mod codec;
pub mod error;
pub mod progress;
pub mod sabotage;
pub mod signal;
pub mod store;
pub mod text;
pub mod tree;
pub mod volume;
