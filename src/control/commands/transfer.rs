//! Commands that are not built yet.

use serde::{Deserialize, Serialize};

use crate::control::{Call, Outcome, Service};
use crate::error::Result;

#[derive(Clone, Debug, clap::Subcommand, Serialize, Deserialize)]
pub enum Command {}

impl Command {
    pub fn writes(&self) -> bool {
        match *self {}
    }

    pub fn prepare(&mut self) -> Result<()> {
        match *self {}
    }

    pub fn run(&self, _: &Service, _: &mut Call<'_>) -> Result<Outcome> {
        match *self {}
    }
}
