//! Reading and checking a stopped store or a backup, for the commands that work offline.

use std::{
    fs::File,
    io::{BufReader, IsTerminal, Read},
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use clap::Args;
use itertools::Itertools;
use serde_json::{Value, json};

use crate::{
    cli::{Failure, Result, files::input},
    cluster,
    console::{facts, progress},
    json::{timestamp, wide},
    ledger::{State, Stats},
    store::{self, Access, Folder, Recovered, StoreId, backup},
    token::Keyring,
};

/// A store or a backup that has been read and checked.
pub struct Contents {
    pub state: State,
    store: StoreId,
    /// The node id, if it is the store of a cluster's member.
    node: Option<u64>,
    pub commits: u64,
    /// Of a store: the commits that are only in its journal so far.
    unfolded_commits: Option<u64>,
    /// When it was taken, if it is a backup.
    pub unix_nanos: Option<u64>,
}

pub fn in_folder(path: &Path) -> impl Fn(store::Error) -> Failure {
    move |error| Failure::Other(format!("data folder {path:?}: {error}"))
}

fn in_backup(name: &str, fault: impl std::fmt::Display) -> Failure {
    Failure::Other(format!("backup {name}: {fault}"))
}

impl Contents {
    fn of_store(path: &Path) -> Result<Self> {
        let _bar = progress("checking", "the store", None);
        let disk = Folder::lock(path).and_then(|folder| folder.disk(Access::Read));
        disk.and_then(Recovered::read).and_then(Self::of_recovered).map_err(in_folder(path))
    }

    /// For a member's store, this takes every entry of the log as committed.
    pub fn of_recovered(recovered: Recovered) -> std::result::Result<Self, store::Error> {
        let (commits, unfolded_commits) = (recovered.commits(), Some(recovered.unfolded_commits()));
        let Recovered { id: store, state, member, .. } = recovered;
        let Some(member) = member else {
            return Ok(Self {
                state,
                store,
                node: None,
                commits,
                unfolded_commits,
                unix_nanos: None,
            });
        };
        let cluster::Replayed { state, commits, identity } = cluster::replay(state, member)?;
        let (store, node) = identity.map_or((store, None), |it| (it.cluster, Some(it.node)));
        Ok(Self { state, store, node, commits, unfolded_commits, unix_nanos: None })
    }

    /// `-` is standard input.
    pub fn of_backup(path: &Path) -> Result<Self> {
        let name =
            if input::is_stdin(path) { "on standard input".into() } else { format!("{path:?}") };
        match input::open(path).map_err(|error| in_backup(&name, error))? {
            file if file.is_terminal() => {
                Err(in_backup(&name, "it is a terminal; give a file or a pipe"))
            }
            file => Self::of_backup_in(&file, &name),
        }
    }

    pub fn of_backup_in(file: &File, name: &str) -> Result<Self> {
        let bar = input::progress_through("checking", file);
        Self::of_backup_from(BufReader::with_capacity(1 << 16, bar.wrap_read(file)), name)
    }

    pub fn of_backup_from(input: impl Read, name: &str) -> Result<Self> {
        let (backup::Origin { store, commits, unix_nanos }, state) =
            backup::read(input).map_err(|error| in_backup(name, error))?;
        Ok(Self {
            state,
            store,
            node: None,
            commits,
            unfolded_commits: None,
            unix_nanos: Some(unix_nanos),
        })
    }

    fn taken_at(&self) -> Option<String> {
        timestamp(SystemTime::UNIX_EPOCH + Duration::from_nanos(self.unix_nanos?))
    }

    pub fn summary(&self) -> (Value, String) {
        let stats = self.state.ledgers().map(|ledger| ledger.stats(self.state.now())).collect_vec();
        let sum = |count: fn(&Stats) -> u64| stats.iter().map(count).sum::<u64>();
        let extents =
            sum(|it| it.lists.iter().chain([&it.reserved]).map(|list| list.extents).sum());
        let (owners, bindings, exports) =
            (sum(|it| it.owners), sum(|it| it.bindings), sum(|it| it.exports));
        let key_ids = self.state.keys().into_iter().flat_map(Keyring::ids).collect_vec();
        let json = json!({
            "store_id": self.store.to_string(),
            "format_version": self.state.format().0,
            "node_id": self.node.map(wide),
            "taken_at": self.taken_at(),
            "commits": wide(self.commits),
            "unfolded_commits": self.unfolded_commits.map(wide),
            "ledger_count": self.state.ledger_count(),
            "extent_count": wide(extents),
            "owner_count": wide(owners),
            "binding_count": wide(bindings),
            "export_count": wide(exports),
            "key_ids": key_ids,
        });
        let lines = [
            ("store id", Some(self.store.to_string())),
            ("format version", Some(self.state.format().to_string())),
            ("member", self.node.map(|node| node.to_string())),
            ("taken at", self.taken_at()),
            ("commits", Some(self.commits.to_string())),
            ("not yet folded", self.unfolded_commits.map(|count| count.to_string())),
            ("ledgers", Some(self.state.ledger_count().to_string())),
            ("extents", Some(extents.to_string())),
            ("owners", Some(owners.to_string())),
            ("bindings", Some(bindings.to_string())),
            ("exports", Some(exports.to_string())),
            ("signing keys", Some(key_ids.iter().join(", "))),
        ];
        (json, facts(lines.into_iter().filter_map(|(name, value)| Some((name, value?)))))
    }
}

#[derive(Args)]
#[group(required = true, multiple = true)]
pub struct Source {
    /// The folder of a store that no server is using
    #[arg(long, value_name = "DIR", env = "TROVE_LEDGER_DATA_DIR")]
    data_dir: Option<PathBuf>,
    /// A backup instead of a folder: a file, a pipe, or - for standard input
    #[arg(long, value_name = "FILE")]
    backup: Option<PathBuf>,
}

impl Source {
    pub fn read(self) -> Result<Contents> {
        match self.backup {
            Some(file) => Contents::of_backup(&file),
            None => Contents::of_store(&self.data_dir.unwrap_or_default()),
        }
    }
}
