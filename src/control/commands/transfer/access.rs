//! Opens a remote on a caller's behalf, in a process that may have more rights than the caller.

use nix::errno::Errno;

use crate::control::{Call, Service};
use crate::error::{Error, Result};
use crate::remote::{Environment, Location, Remote};

/// Whether this process has no rights that the user lacks.
fn may_open_paths(uid: u32) -> bool {
    [0, nix::unistd::geteuid().as_raw()].contains(&uid)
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
    if let Some(mount) = service.mount.get() {
        let paths = match &location {
            Location::Directory(_) => vec![location.clone()],
            Location::S3 { .. } => environment.files().map(|path| Location::Directory(path.into())).collect(),
        };
        if let Some(path) = paths.first().filter(|_| !may_open_paths(service.owner.0)) {
            return Err(Error::refused(
                Errno::EPERM,
                format!("the store's daemon runs as another user than its owner, and does not open {path}"),
                "mount the store as its owner, name its data file once it is unmounted, or use `fsctl send` and `fsctl receive`",
            ));
        }
        paths.iter().try_for_each(|path| path.check_outside(&mount.directory))?;
    }
    Remote::open(&location, environment, create, call.progress)
}
