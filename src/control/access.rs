//! Opens other stores and remotes on a caller's behalf, in a daemon that may have more rights than the caller.

use std::path::Path;
use std::sync::Arc;

use nix::errno::Errno;

use super::service::about_store;
use super::{Call, Service};
use crate::error::{Error, Result};
use crate::remote::{Environment, Location, Remote};
use crate::store::disk::HostDisk;
use crate::store::{Store, StoreOptions};

/// Refuses a path that the daemon must not open: with rights that the caller lacks, or through its own mount.
fn check_path(path: &Path, service: &Service, call: &Call<'_>) -> Result<()> {
    let Some(mount) = service.mount.get() else { return Ok(()) };
    let location = Location::Directory(path.into());
    if ![0, nix::unistd::geteuid().as_raw()].contains(&call.caller) {
        let message = format!("the store's daemon runs as another user, and does not open {location} for its owner");
        let hint = "run this as root, mount the store as its owner, or unmount it and name its data file with -C";
        return Err(Error::refused(Errno::EPERM, message, hint));
    }
    location.check_outside(&mount.directory)
}

/// With `create`, a place that holds no remote becomes one.
pub fn open_remote<'a>(
    url: &str,
    environment: &Environment,
    create: bool,
    service: &Service,
    call: &Call<'a>,
) -> Result<Remote<'a>> {
    let location = Location::parse(url)?;
    match &location {
        Location::Directory(path) => check_path(path, service, call)?,
        Location::S3 { .. } => environment.files().try_for_each(|path| check_path(Path::new(path), service, call))?,
    }
    Remote::open(&location, environment, create, call.progress)
}

/// Opens another store, to read what can be read of it.
pub fn open_other_store(path: &Path, service: &Service, call: &Call<'_>) -> Result<Store> {
    check_path(path, service, call)?;
    let options = StoreOptions { writable: false, salvage: true, ..StoreOptions::default() };
    Store::open(Arc::new(HostDisk::open(path, false)?), options, call.progress).map_err(about_store(path))
}
