//! `status` and `sync`.

use serde::Serialize;

use crate::control::{Outcome, Service};
use crate::error::Result;
use crate::store::FORMAT_VERSION;
use crate::text::{escape, show, size};

#[derive(Serialize)]
pub struct Status {
    pub store: String,
    pub format: u32,
    /// The next four are null unless the store is mounted.
    pub mountpoint: Option<String>,
    pub pid: Option<u32>,
    pub socket: Option<String>,
    pub log: Option<String>,
    /// The tree at the mount's root, which the next two are about.
    pub root: String,
    pub inodes: u64,
    pub logical_bytes: u64,
    /// What the indexed entries take, those that await collection included.
    pub live_bytes: u64,
    pub file_bytes: u64,
    pub allocated_bytes: u64,
    pub reserve_bytes: u64,
    pub segment_bytes: u64,
    pub entries: u64,
    pub commit: u64,
    pub index_rebuilt: bool,
    /// Why a mounted store takes no writes.
    pub read_only: Option<String>,
    pub gc: &'static str,
    pub gc_error: Option<String>,
}

impl Status {
    pub fn of(service: &Service) -> Result<Self> {
        let (volume, mount) = (&service.volume, service.mount.get());
        let statistics = volume.store().statistics()?;
        // A store whose catalog is damaged still has a status.
        let root = volume
            .with_catalog(|catalog| catalog.require(service.root_name(), None))
            .and_then(|row| volume.tree(row.id));
        let totals = root.and_then(|tree| tree.view(|workspace| Ok(workspace.files.totals))).unwrap_or_default();
        Ok(Self {
            store: show(&service.path),
            format: FORMAT_VERSION,
            mountpoint: mount.filter(|mount| mount.connection.is_up()).map(|mount| show(&mount.directory)),
            pid: mount.map(|_| std::process::id()),
            socket: mount.map(|mount| show(&mount.socket)),
            log: mount.and_then(|mount| mount.log.as_deref()).map(show),
            root: service.root_name().into(),
            inodes: totals.inodes,
            logical_bytes: totals.bytes,
            live_bytes: statistics.live_bytes,
            file_bytes: statistics.file_bytes,
            allocated_bytes: statistics.allocated_bytes,
            reserve_bytes: statistics.reserve_bytes,
            segment_bytes: statistics.segment_bytes,
            entries: statistics.entries,
            commit: volume.head().1.sequence,
            index_rebuilt: statistics.index_rebuilt,
            read_only: mount.and(volume.store().read_only_reason()).map(|reason| escape(reason.as_bytes())),
            gc: if service.autopilot.get().is_some() { "auto" } else { "manual" },
            gc_error: service.autopilot.get().and_then(|autopilot| autopilot.last_error()),
        })
    }
}

pub fn run(service: &Service) -> Result<Outcome> {
    let status = Status::of(service)?;
    let mounted = status
        .mountpoint
        .as_ref()
        .zip(status.pid)
        .map(|(directory, pid)| format!("at {directory} (pid {pid}, gc={})", status.gc));
    let on_disk = format!("{} on disk, {} of it in reserve", size(status.allocated_bytes), size(status.reserve_bytes));
    let rows = [
        ("store", Some(status.store.clone())),
        ("mounted", mounted.or(Some("no".into()))),
        ("READ-ONLY", status.read_only.clone()),
        ("GC FAILED", status.gc_error.clone()),
        ("files", Some(format!("{} in {} inodes of {}", size(status.logical_bytes), status.inodes, status.root))),
        ("stored", Some(format!("{} in {} entries", size(status.live_bytes), status.entries))),
        ("data file", Some(format!("{} long, {on_disk}", size(status.file_bytes)))),
        ("commit", Some(format!("@{}", status.commit))),
        ("index", status.index_rebuilt.then(|| "rebuilt from the data file".into())),
        ("socket", status.socket.clone()),
        ("log", status.log.clone()),
    ];
    Outcome::new(&status, Outcome::table(rows.into_iter().filter_map(|(label, value)| Some([label.into(), value?]))))
}

pub fn sync(service: &Service) -> Result<Outcome> {
    service.volume.sync()?;
    Outcome::new(serde_json::json!({ "commit": service.volume.head().1.sequence }), "")
}
