//! moltfs
