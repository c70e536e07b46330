//! Retention, caches, tasks, schedules, settings and HTTP, through real mounts.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

#[path = "../common/mod.rs"]
mod common;

mod cache;
#[cfg(feature = "http")]
mod http;
mod prune;
mod schedules;
mod tasks;
