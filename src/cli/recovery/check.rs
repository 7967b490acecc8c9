//! `check`: verifying a stopped store or a backup.

use clap::Args;

use super::contents::Source;
use crate::{cli::Result, console::Format};

#[derive(Args)]
pub struct Check {
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    format: Format,
}

impl Check {
    pub fn run(self) -> Result {
        let (json, text) = self.source.read()?.summary();
        self.format.print(json, format!("ok: every checksum and invariant holds\n{text}"))
    }
}
