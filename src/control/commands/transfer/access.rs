//! Opens a remote on a caller's behalf, in a process that may have more rights than the caller.

use nix::errno::Errno;

use crate::control::{Call, Service};
use crate::error::{Error, Result};
use crate::remote::{Environment, Location, Remote};

/// With `create`, a place that holds no remote becomes one.
pub fn open_remote<'a>(
    url: &str,
    environment: &Environment,
    create: bool,
    service: &Service,
    call: &Call<'a>,
) -> Result<Remote<'a>> {
    let location = Location::parse(url)?;
    if let Some(mount) = service.mount.get() {
        let paths = match &location {
            Location::Directory(_) => vec![location.clone()],
            Location::S3 { .. } => environment.files().map(|path| Location::Directory(path.into())).collect(),
        };
        if let Some(path) = paths.first().filter(|_| ![0, nix::unistd::geteuid().as_raw()].contains(&service.owner.0)) {
            return Err(Error::refused(
                Errno::EPERM,
                format!("another user has mounted this store, and its daemon does not open {path} for you"),
                "run this as that user, mount the store yourself, or use `fsctl send` and `fsctl receive`",
            ));
        }
        paths.iter().try_for_each(|path| path.check_outside(&mount.directory))?;
    }
    Remote::open(&location, environment, create, call.progress)
}
