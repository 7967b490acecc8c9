//! `check`: verifying a volume, and comparing it with its ledger.

use std::io::{self, Write};

use clap::Args;
use serde_json::json;

use super::options::{Remote, VolumeFile};
use crate::{
    console::{Format, counted, facts, progress},
    node::{
        About, Volume, about,
        handles::{attach::Purpose, errors::is_outage},
    },
};

#[derive(Args)]
#[command(after_help = "With --server, the ledger must also hold the handle of every object.")]
pub struct Check {
    #[command(flatten)]
    volume: VolumeFile,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    remote: Remote,
}

impl Check {
    /// How many handles the ledger holds for a sound volume beyond its objects. `None` with no `--server`.
    fn unused_handles(&self, volume: &Volume) -> io::Result<Option<u64>> {
        if self.remote.server.is_none() {
            return Ok(None);
        }
        let compared = self.remote.connect().and_then(|client| {
            volume.compare(Purpose::OneCommand, &client.ledger(volume.ledger()))
        });
        match compared {
            Ok(reconciled) => Ok(Some(reconciled.freed)),
            Err(error) if is_outage(&error) => {
                let verdict = "the volume is sound, but was not compared with its ledger";
                Err(io::Error::new(error.kind(), About(verdict.into(), error)))
            }
            Err(error) => Err(error),
        }
    }

    pub fn run(self) -> io::Result<()> {
        let volume = self.volume.open_read_only()?;
        let bar = progress("checking", "", None);
        let space = volume.check().map_err(about(&self.volume.path))?;
        let unused = self.unused_handles(&volume)?;
        drop(bar);

        let counts = [
            ("files", space.files),
            ("directories", space.directories),
            ("symlinks", space.symlinks),
            ("special_files", space.special_files),
            ("data_bytes", space.data_bytes),
            ("file_bytes", space.file_bytes),
            ("disk_bytes", space.disk_bytes),
            ("available_bytes", space.available_bytes),
            ("unfreed_handles", space.unfreed_handles),
        ];
        let mut out = io::stdout().lock();
        if self.format.json {
            let mut json = json!({ "ledger": volume.ledger(), "owner": volume.owner() });
            for (name, count) in counts {
                json[name] = count.to_string().into();
            }
            json["unused_handles"] = unused.map(|count| count.to_string()).into();
            return writeln!(out, "{json:#}");
        }
        let verdict = match unused {
            None => "the volume is sound; pass --server to compare it with its ledger".into(),
            Some(0) => "the volume is sound, and its ledger agrees".into(),
            Some(count) => format!(
                "the volume is sound; its ledger holds {} more, which its next start frees",
                counted(count, "handle")
            ),
        };
        let counts = counts.map(|(name, count)| (name.replace('_', " "), count.to_string()));
        let names = [("ledger", volume.ledger().into()), ("owner", volume.owner().into())];
        let lines =
            names.into_iter().chain(counts.iter().map(|(name, count)| (&**name, count.clone())));
        writeln!(out, "{}\n{verdict}", facts(lines))
    }
}
