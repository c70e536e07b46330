//! `repair`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::control::{Call, Outcome, Service};
use crate::error::{Context, Error, Result};
use crate::progress::Progress;
use crate::repair::{RepairOptions, RepairReport, Source, repair};
use crate::store::disk::HostDisk;
use crate::store::{Store, StoreOptions};
use crate::text::{escape, show, unescape};

#[derive(Clone, Debug, clap::Args, Serialize, Deserialize)]
pub struct Args {
    /// List what would be mended and what would be given up, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Take lost entries from this store, which is not mounted
    #[arg(long, value_name = "STORE")]
    #[serde(skip)]
    pub from: Option<PathBuf>,
    /// The same as an absolute path, escaped.
    #[arg(skip)]
    source: Option<String>,
}

impl Args {
    pub fn writes(&self) -> bool {
        !self.dry_run
    }

    pub fn prepare(&mut self) -> Result<()> {
        if let Some(path) = &self.from {
            let path = path.canonicalize().context(format_args!("open {}", show(path)))?;
            self.source = Some(escape(path.as_os_str().as_encoded_bytes()));
        }
        Ok(())
    }

    pub fn run(&self, service: &Service, call: &mut Call<'_>) -> Result<Outcome> {
        let path = self.source.as_ref().map(|path| PathBuf::from(OsString::from_vec(unescape(path))));
        let source = path.map(|path| open_other(service, &path, call.progress)).transpose()?;
        let options = RepairOptions {
            dry_run: self.dry_run,
            source: source.as_ref().map(|store| store as &dyn Source),
            owner: service.owner,
            is_mounted: service.mount.get().is_some(),
        };
        let report = repair(&service.volume, &options, call.progress)?;
        let mut outcome = Outcome::new(&report, describe(&report))?;
        let is_whole = report.mended.is_empty() && report.losses.is_empty() && report.fetched_entries == 0;
        // A script must not take a repair that has cost files for a success.
        outcome.failed = if self.dry_run { !is_whole } else { !report.losses.is_empty() };
        if self.dry_run && !report.losses.is_empty() {
            let advice = "first copy in the originals that you have, or name a copy of the store with --from";
            outcome.notes.push(advice.into());
        }
        Ok(outcome)
    }
}

fn open_other(service: &Service, path: &Path, progress: &Progress) -> Result<Store> {
    if path == service.path || service.mount.get().is_some_and(|mount| path.starts_with(&mount.directory)) {
        let message = format!("{} is the store that is being repaired, or lies inside it", show(path));
        return Err(Error::invalid(message, "name a copy of the store, or one that has received its snapshots"));
    }
    let options = StoreOptions { writable: false, salvage: true, ..StoreOptions::default() };
    Store::open(Arc::new(HostDisk::open(path, false)?), options, progress).map_err(|error| match error {
        Error::Refused { errno, message, hint } => {
            Error::Refused { errno, message: format!("{}: {message}", show(path)), hint }
        }
        other => other,
    })
}

fn describe(report: &RepairReport) -> String {
    let (mended, lost, fetched) =
        if report.dry_run { ("to mend", "to give up", "to fetch") } else { ("mended", "lost", "fetched") };
    let faults = report.mended.iter().map(|fault| format!("{mended}: {fault}\n"));
    let losses = report.losses.iter().map(|loss| format!("{lost}: {}: {}: {}\n", loss.reference, loss.path, loss.fate));
    let verdict = match (report.mended.len(), report.fetched_entries, report.losses.len()) {
        (0, 0, 0) if report.lost_entries == 0 => "nothing to repair".into(),
        (faults, entries, paths) => format!("{faults} faults {mended}, {entries} entries {fetched}, {paths} paths {lost}"),
    };
    faults.chain(losses).chain([verdict]).collect()
}
