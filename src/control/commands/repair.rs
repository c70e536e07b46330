//! `repair`, which is not built yet.

use serde::{Deserialize, Serialize};

use crate::control::{Call, Outcome, Service};
use crate::error::Result;

#[derive(Clone, Debug, clap::Args, Serialize, Deserialize)]
pub struct Args {}

impl Args {
    pub fn writes(&self) -> bool {
        true
    }

    pub fn prepare(&mut self) -> Result<()> {
        Ok(())
    }

    pub fn run(&self, _: &Service, _: &mut Call<'_>) -> Result<Outcome> {
        Err(nix::errno::Errno::ENOSYS.into())
    }
}
