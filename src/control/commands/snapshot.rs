//! `snapshot`.

use serde::{Deserialize, Serialize};

use super::refs::{self, DeleteArgs, Listed};
use crate::control::{Call, Outcome, Service};
use crate::error::Result;
use crate::volume::RefKind;

#[derive(Clone, Debug, clap::Subcommand, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Command {
    /// Take a snapshot, and print its name
    Create(CreateArgs),
    /// List the snapshots, oldest first
    List,
    /// Delete snapshots; their space returns with the next collection
    Delete(DeleteArgs),
    /// Protect a snapshot from `prune` and `delete`
    Pin {
        /// The snapshot
        name: String,
    },
    /// Take that protection away
    Unpin {
        /// The snapshot
        name: String,
    },
}

#[derive(Clone, Debug, Default, clap::Args, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct CreateArgs {
    /// The snapshot's name [default: the date and time in UTC]
    pub name: Option<String>,
    /// main, a snapshot, a fork or @N [default: the tree that PATH is in]
    #[arg(long, value_name = "REF")]
    pub from: Option<String>,
}

impl Command {
    pub fn writes(&self) -> bool {
        !matches!(self, Self::List | Self::Delete(DeleteArgs { dry_run: true, .. }))
    }

    pub fn run(&self, service: &Service, call: &mut Call<'_>) -> Result<Outcome> {
        match self {
            Self::Create(args) => {
                refs::create(service, call, RefKind::Snapshot, args.name.as_deref(), args.from.as_deref())
            }
            Self::List => refs::list(service, RefKind::Snapshot),
            Self::Delete(args) => args.run(service, RefKind::Snapshot),
            Self::Pin { name } | Self::Unpin { name } => {
                let row = service.volume.set_pinned(name, matches!(self, Self::Pin { .. }))?;
                Outcome::new(service.volume.with_catalog(|catalog| Listed::of(&row, catalog))?, "")
            }
        }
    }
}
