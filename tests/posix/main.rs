//! What POSIX and Linux promise to programs, through a real mount.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

#[path = "../common/mod.rs"]
mod common;

mod acls;
mod attributes;
mod directories;
mod files;
mod limits;
mod locks;
mod mappings;
mod other_users;
mod set_id;
mod sharing;
mod space;
