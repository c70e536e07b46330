//! What a store does about itself once an operator has said so: settings, retention and cache eviction. It needs no
//! mount.

pub mod cache;
mod config_file;
pub mod records;
pub mod retention;
mod settings;
mod written;

pub use self::config_file::{ConfigFile, Document, InForce, MISSING_GRACE};
pub use self::settings::{Settings, Zone};
pub use self::written::{Fault, decode_text, parse_object};
