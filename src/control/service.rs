//! An open store with all that commands need, in the daemon or in an offline `fsctl`.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;

use crate::error::{Context, Error, Result};
use crate::fs::Connection;
use crate::gc::{Autopilot, Collector};
use crate::progress::Progress;
use crate::store::disk::HostDisk;
use crate::store::{Store, StoreOptions};
use crate::text::show;
use crate::volume::{Volume, VolumeOptions};

#[derive(Clone, Debug, Default)]
pub struct OpenOptions {
    pub store: StoreOptions,
    pub volume: VolumeOptions,
}

/// What is true only of a store that is mounted.
pub struct MountFacts {
    pub directory: PathBuf,
    /// The name of the tree at the mount's root.
    pub root: String,
    pub socket: PathBuf,
    pub log: Option<PathBuf>,
    pub connection: Connection,
}

pub struct Service {
    pub volume: Arc<Volume>,
    pub collector: Arc<Collector>,
    /// The data file's canonical path.
    pub path: PathBuf,
    /// The user and group that own it.
    pub owner: (u32, u32),
    pub mount: OnceLock<MountFacts>,
    /// Unset with `gc=manual`, and when there is no mount.
    pub autopilot: OnceLock<Arc<Autopilot>>,
    disk: Arc<HostDisk>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Service {
    /// EBUSY if another process has the store.
    pub fn open(path: &Path, options: &OpenOptions, progress: &Progress) -> Result<Arc<Self>> {
        let disk = Arc::new(HostDisk::open(path, options.store.writable)?);
        let volume = Store::open(disk.clone(), options.store.clone(), progress)
            .and_then(|store| Volume::open(store, &options.volume));
        let volume = volume.map_err(|error| match error {
            Error::Refused { errno, message, hint } => {
                Error::Refused { errno, message: format!("{}: {message}", show(path)), hint }
            }
            other => other,
        })?;
        let metadata = disk.metadata()?;
        Ok(Arc::new(Self {
            collector: Arc::new(Collector::new(volume.clone())),
            volume,
            path: path.canonicalize().context(format_args!("find {}", show(path)))?,
            owner: (metadata.uid(), metadata.gid()),
            mount: OnceLock::new(),
            autopilot: OnceLock::new(),
            disk,
            threads: Mutex::default(),
        }))
    }

    /// The name of the tree that paths and REFs mean when none is given.
    pub fn root_name(&self) -> &str {
        self.mount.get().map_or("main", |mount| &mount.root)
    }

    /// Starts what a daemon does unasked.
    pub fn start(self: &Arc<Self>, commit_interval: Duration, collects: bool) -> Result<()> {
        if self.volume.store().check_writable().is_err() {
            return Ok(());
        }
        let volume = self.volume.clone();
        self.spawn("committer", move || volume.commit_regularly(commit_interval))?;
        if collects {
            let autopilot = self.autopilot.get_or_init(|| Autopilot::new(self.collector.clone())).clone();
            self.spawn("collector", move || autopilot.run())?;
        }
        Ok(())
    }

    fn spawn(&self, name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
        let thread = std::thread::Builder::new().name(name.into()).spawn(work).context("start a thread")?;
        self.threads.lock().push(thread);
        Ok(())
    }

    /// Stops the background work, makes everything durable, and unlocks the store.
    pub fn close(&self) -> Result<()> {
        self.autopilot.get().inspect(|autopilot| autopilot.stop());
        self.volume.stop_committing();
        std::mem::take(&mut *self.threads.lock()).into_iter().for_each(|thread| drop(thread.join()));
        let closed = self.collector.close();
        self.disk.unlock();
        closed
    }
}
