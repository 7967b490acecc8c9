//! `restore`: making a new store from a backup, from a damaged store or from nothing.

use std::{
    io::{self, Write},
    path::PathBuf,
};

use clap::{ArgGroup, Args};
use serde_json::json;

use super::contents::{Contents, in_folder};
use crate::{
    cli::Result,
    console::{Format, counted, plain, progress},
    json::wide,
    ledger::{FormatVersion, State},
    store::{self, Access, Folder, backup},
    token::Secret,
};

#[derive(Args)]
#[command(group = ArgGroup::new("source").required(true))]
pub struct Restore {
    /// A backup: a file, a pipe, or - for standard input
    #[arg(group = "source")]
    file: Option<PathBuf>,
    /// Salvage what can be read of the damaged store in this folder, which is left unchanged
    #[arg(long, group = "source", value_name = "DIR")]
    from_store: Option<PathBuf>,
    /// Start with no ledgers, but above every generation that a lost store could have issued
    #[arg(long, group = "source")]
    blank: bool,
    /// The absent or empty folder to make the store in
    #[arg(long, value_name = "DIR", env = "TROVE_LEDGER_DATA_DIR")]
    data_dir: PathBuf,
    #[command(flatten)]
    format: Format,
}

impl Restore {
    pub fn run(self) -> Result {
        let (state, commits, lost, taken) = if let Some(file) = &self.file {
            let contents = Contents::of_backup(file)?;
            (contents.state, contents.commits, None, contents.unix_nanos)
        } else if let Some(path) = &self.from_store {
            let _bar = progress("salvaging", "the store", None);
            let access = Access::Salvage { into: &self.data_dir };
            let disk = Folder::lock(path).and_then(|folder| folder.disk(access));
            let (recovered, lost) = disk.and_then(store::salvage).map_err(in_folder(path))?;
            let contents = Contents::of_recovered(recovered).map_err(in_folder(path))?;
            (contents.state, contents.commits, lost, None)
        } else {
            (State::empty(FormatVersion::NEWEST), 0, None, None)
        };
        // The clock is read only now, since a backup from a pipe may only just have been taken.
        let (now, taken) = (backup::unix_nanos(), taken.unwrap_or_default());
        if now <= taken {
            let _ = writeln!(
                io::stderr(),
                "warning: this machine's clock is wrong, or behind the backup's. If the lost store \
                 was itself restored from this backup, set the clock and restore again, or \
                 generations may repeat"
            );
        }

        let bar = progress("writing", "the store", None);
        let state = state.into_restored(now.max(taken), Secret(rand::random()));
        let write = || {
            state.audit()?;
            Folder::make(&self.data_dir)?.restore(&state)
        };
        let store = write().map_err(in_folder(&self.data_dir))?;
        drop(bar);

        let names: Vec<&str> = state.ledgers().map(|ledger| ledger.name()).collect();
        let json = json!({
            "store_id": store.to_string(),
            "commits_restored": wide(commits),
            "commits_lost": lost.map(wide),
            "paused_ledgers": names,
        });
        let lost = lost.map(|lost| format!(" ({lost} known to be lost)")).unwrap_or_default();
        let next = match names.as_slice() {
            [] => "It has no ledgers. Start the server, make each with `ledger create --paused`, then:".into(),
            names => format!("Paused: {}. Start the server, then for each ledger:", plain(&names.join(", "))),
        };
        let text = format!(
            "restored {}{lost} into {:?}, as store {store}\n{next}\n  \
             trove-ledger adopt --ledger NAME FILE   # a list of every handle that nodes still use\n  \
             trove-ledger ledger resume NAME --claimed\n\
             Nodes that are owners need no list: restart them, so that they reconcile, before you resume.\n\
             Or, with no owners, and if at most N handles were allocated since, none by a claim, as a block or within ranges:\n  \
             trove-ledger ledger resume NAME --margin N",
            counted(commits, "commit"),
            self.data_dir,
        );
        self.format.print(json, text)
    }
}
