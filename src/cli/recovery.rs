//! `backup`, `restore`, `check` and `dump`.

use std::{
    fs::File,
    io::{self, BufReader, BufWriter, Write},
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use clap::{ArgGroup, Args};
use serde_json::{Value, json};

use super::{
    Failure, Result,
    output::{Format, JsonArray, counted, extent_json, facts, list_key, plain, progress, wide},
    remote::Remote,
    stats::timestamp,
};
use crate::{
    Extent, Generation, List,
    ledger::{Ledger, LedgerTime, State},
    store::{self, Access, Folder, Recovered, StoreId, backup},
};

/// A store or a backup that has been read and checked.
struct Contents {
    state: State,
    store: StoreId,
    commits: u64,
    /// Of a store: the commits that are only in its journal so far.
    unfolded_commits: Option<u64>,
    /// Of a backup.
    unix_nanos: Option<u64>,
}

fn in_folder(path: &Path) -> impl Fn(store::Error) -> Failure {
    move |error| Failure::Other(format!("data folder {path:?}: {error}"))
}

impl Contents {
    fn of_store(path: &Path) -> Result<Self> {
        let _bar = progress("checking", "the store", None);
        let disk = Folder::lock(path).and_then(|folder| folder.disk(Access::Read));
        let recovered = disk.and_then(Recovered::read).map_err(in_folder(path))?;
        let (commits, unfolded_commits) = (recovered.commits(), Some(recovered.unfolded_commits()));
        Ok(Self {
            store: recovered.id,
            state: recovered.state,
            commits,
            unfolded_commits,
            unix_nanos: None,
        })
    }

    fn of_backup(path: &Path) -> Result<Self> {
        let failed =
            |error: &dyn std::error::Error| Failure::Other(format!("backup {path:?}: {error}"));
        let file = File::open(path).map_err(|error| failed(&error))?;
        let size = file.metadata().ok().map(|metadata| metadata.len());
        let bar = progress("checking", "{wide_bar} {bytes}/{total_bytes}", size);
        let read = backup::read(BufReader::with_capacity(1 << 16, bar.wrap_read(file)));
        let (backup::Origin { store, commits, unix_nanos }, state) =
            read.map_err(|e| failed(&e))?;
        Ok(Self { state, store, commits, unfolded_commits: None, unix_nanos: Some(unix_nanos) })
    }

    fn taken_at(&self) -> Option<String> {
        timestamp(SystemTime::UNIX_EPOCH + Duration::from_nanos(self.unix_nanos?))
    }

    fn summary(&self) -> (Value, String) {
        let lists = self.state.ledgers().flat_map(|ledger| ledger.stats(self.state.now()).lists);
        let extents: u64 = lists.map(|list| list.extents).sum();
        let json = json!({
            "store_id": self.store.to_string(),
            "taken_at": self.taken_at(),
            "commits": wide(self.commits),
            "unfolded_commits": self.unfolded_commits.map(wide),
            "ledger_count": self.state.ledger_count(),
            "extent_count": wide(extents),
        });
        let lines = [
            ("store id", Some(self.store.to_string())),
            ("taken at", self.taken_at()),
            ("commits", Some(self.commits.to_string())),
            ("not yet folded", self.unfolded_commits.map(|count| count.to_string())),
            ("ledgers", Some(self.state.ledger_count().to_string())),
            ("extents", Some(extents.to_string())),
        ];
        (json, facts(lines.into_iter().filter_map(|(name, value)| Some((name, value?)))))
    }
}

#[derive(Args)]
#[group(required = true, multiple = true)]
struct Source {
    /// The folder of a store that no server is using
    #[arg(long, value_name = "DIR", env = "TROVE_LEDGER_DATA_DIR")]
    data_dir: Option<PathBuf>,
    /// A backup file, instead of a folder
    #[arg(long, value_name = "FILE")]
    backup: Option<PathBuf>,
}

impl Source {
    fn read(self) -> Result<Contents> {
        match self.backup {
            Some(file) => Contents::of_backup(&file),
            None => Contents::of_store(&self.data_dir.unwrap_or_default()),
        }
    }
}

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

#[derive(Args)]
pub struct Backup {
    /// Where to write the backup
    file: PathBuf,
    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    remote: Remote,
}

impl Backup {
    /// The file gets its name only once it is synced and has been read back whole.
    pub async fn run(self) -> Result {
        let path = &self.file;
        let failed = |error: io::Error| Failure::Other(format!("cannot write {path:?}: {error}"));
        if !self.force && path.exists() {
            return Err(Failure::Other(format!(
                "{path:?} exists; choose another name, or pass --force"
            )));
        }
        let absolute = std::path::absolute(path).map_err(failed)?;
        let folder = File::open(absolute.parent().unwrap_or(&absolute)).map_err(failed)?;
        let mut partial = tempfile::Builder::new()
            .prefix(".partial-backup-")
            .tempfile_in(absolute.parent().unwrap_or(&absolute))
            .map_err(failed)?;

        let mut pieces = self.remote.connect().await?.backup().await?;
        let bar = progress("receiving", "{bytes}", None);
        while let Some(piece) = pieces.next().await? {
            partial.write_all(&piece).map_err(failed)?;
            bar.inc(piece.len() as u64);
        }
        partial.as_file().sync_all().map_err(failed)?;
        drop(bar);

        let (json, text) = Contents::of_backup(partial.path())?.summary();
        let named =
            if self.force { partial.persist(path) } else { partial.persist_noclobber(path) };
        named.map_err(io::Error::from).and_then(|_| folder.sync_all()).map_err(failed)?;
        self.remote.format.print(json, format!("wrote and verified {path:?}\n{text}"))
    }
}

#[derive(Args)]
#[command(group = ArgGroup::new("source").required(true))]
pub struct Restore {
    /// A backup file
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
        let now = backup::unix_nanos();
        let (state, commits, witnessed, taken) = if let Some(file) = &self.file {
            let contents = Contents::of_backup(file)?;
            (contents.state, contents.commits, None, contents.unix_nanos)
        } else if let Some(path) = &self.from_store {
            let _bar = progress("salvaging", "the store", None);
            let disk = Folder::lock(path).and_then(|folder| folder.disk(Access::Salvage));
            let salvaged = disk.and_then(store::salvage).map_err(in_folder(path))?;
            (salvaged.state, salvaged.commits, salvaged.witnessed, None)
        } else {
            (State::default(), 0, None, None)
        };
        let taken = taken.unwrap_or_default();
        if now <= taken {
            let _ = writeln!(
                io::stderr(),
                "warning: this machine's clock is wrong, or behind the backup's. If the lost store \
                 was itself restored from this backup, set the clock and restore again, or \
                 generations may repeat"
            );
        }

        let bar = progress("writing", "the store", None);
        let state = state.into_restored(now.max(taken));
        let write = || {
            state.audit()?;
            Folder::make(&self.data_dir)?.restore(&state)
        };
        let store = write().map_err(in_folder(&self.data_dir))?;
        drop(bar);

        let names: Vec<&str> = state.ledgers().map(|ledger| ledger.name()).collect();
        let lost = witnessed.map(|witnessed| witnessed.saturating_sub(commits));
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
             or, if at most N handles were allocated since:\n  \
             trove-ledger ledger resume NAME --margin N",
            counted(commits, "commit"),
            self.data_dir,
        );
        self.format.print(json, text)
    }
}

#[derive(Args)]
pub struct Dump {
    #[command(flatten)]
    source: Source,
}

impl Dump {
    pub fn run(self) -> Result {
        let contents = self.source.read()?;
        let state = &contents.state;
        let mut head = contents.summary().0;
        head["ledger_time_seconds"] = state.now().since(LedgerTime::START).as_secs_f64().into();
        head["remembered_replies"] = wide(state.remembered_replies());

        let mut out = BufWriter::new(io::stdout().lock());
        open_object(&mut out, &head)?;
        write!(out, ",\n\"ledgers\": ")?;
        let mut ledgers = JsonArray::default();
        for ledger in state.ledgers() {
            ledgers.next(&mut out)?;
            dump_ledger(&mut out, ledger, state.now())?;
        }
        ledgers.end(&mut out)?;
        writeln!(out, "}}")?;
        Ok(out.flush()?)
    }
}

/// Writes an object without its closing brace, so that long arrays can follow.
fn open_object(out: &mut impl Write, object: &Value) -> io::Result<()> {
    write!(out, "{}", format!("{object:#}").trim_end_matches('}').trim_end())
}

fn dump_ledger(out: &mut impl Write, ledger: &Ledger, now: LedgerTime) -> io::Result<()> {
    let stats = ledger.stats(now);
    let head = json!({
        "ledger": ledger.name(),
        "paused": stats.paused,
        "order": stats.settings.order.to_string(),
        "reuse_delay_seconds": stats.settings.delay.as_secs_f64(),
        "cutoff": wide(stats.settings.cutoff),
        "generation": wide(stats.generation),
        "rotations": wide(stats.counters.rotations),
        "next_rotation_in_seconds": stats.next_rotation_in.map(|wait| wait.as_secs_f64()),
    });
    open_object(out, &head)?;
    let mut field = |key: &str, items: &mut dyn Iterator<Item = Value>| {
        write!(out, ",\n\"{key}\": ")?;
        let mut array = JsonArray::default();
        for item in items {
            array.push(out, &item)?;
        }
        array.end(out)
    };
    field("ranges", &mut ledger.ranges().map(|range| extent_json(range, None)))?;
    for list in List::ALL {
        let runs = ledger.runs(list, Extent::ALL);
        field(
            &list_key(list),
            &mut runs.map(|run| extent_json(run.extent, Generation::new(run.tag))),
        )?;
    }
    write!(out, "}}")
}
