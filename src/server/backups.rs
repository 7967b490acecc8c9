//! Scheduled backups. Each server saves its own state, so every member of a cluster has a series.
//!
//! The folder is the only record of them, so a restart neither skips one nor makes one more.

use std::{
    convert::Infallible,
    fs::{self, DirBuilder},
    io::{self, BufWriter, Seek, Write},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    thread,
    time::{Duration, SystemTime},
};

use prometheus::{Gauge, IntCounter};
use tokio::{
    sync::oneshot,
    time::{Instant, sleep, sleep_until},
};

use super::{Error, Options, metrics::Metrics, mode::Mode};
use crate::{
    engine::{Views, lower_priority},
    ledger::Snapshot,
    store::{StoreId, backup},
    unfinished::{PARTIAL_PREFIX, PendingFile},
};

/// A file's name has the time only to the second.
const SHORTEST_INTERVAL: Duration = Duration::from_secs(1);
const LONGEST_INTERVAL: Duration = Duration::from_secs(366 * 24 * 3600);
const RETRY_WITHIN: Duration = Duration::from_secs(60);
/// An unfinished file that nothing has written to for this long was left by a server that died.
const ABANDONED_AFTER: Duration = Duration::from_secs(24 * 3600);
const SUFFIX: &str = ".backup";

pub struct Schedule {
    folder: PathBuf,
    every: Duration,
    keep: usize,
    node: Option<u64>,
    last: Gauge,
    failures: IntCounter,
}

/// The backups of one store by one server. No other file in the folder is ever removed, so a store
/// that was made anew by mistake does not push out the backups of the lost one.
#[derive(Clone)]
struct Series {
    folder: PathBuf,
    prefix: String,
}

impl Schedule {
    /// `None` if the options ask for no backups. It changes nothing on disk.
    pub fn new(options: &Options, metrics: &Metrics) -> Result<Option<Self>, Error> {
        let Some(folder) = options.backup_dir.clone() else { return Ok(None) };
        let (every, keep) = (options.backup_every, options.backup_keep);
        if !(SHORTEST_INTERVAL..=LONGEST_INTERVAL).contains(&every) {
            return Err(Error(format!("--backup-every must be from 1 s to a year, not {every:?}")));
        } else if keep == 0 {
            return Err(Error("--backup-keep must be 1 or more, not 0".into()));
        }
        check_folder(&folder).map_err(|why| Error(format!("--backup-dir {folder:?}: {why}")))?;
        let (last, failures) = metrics.export_backups(every);
        Ok(Some(Self { folder, every, keep, node: options.node_id, last, failures }))
    }

    /// `views` are of this server's own state.
    pub async fn run(self, views: Views, mode: Mode) -> Infallible {
        let series = loop {
            match mode.store_id() {
                Some(store) => break Series::new(self.folder.clone(), store, self.node),
                None => sleep(SHORTEST_INTERVAL).await,
            }
        };
        let listed = series.clone();
        if let Ok(Some(taken)) = on_own_thread(move || listed.last_good()).await {
            self.note(taken);
            sleep(self.every.saturating_sub(taken.elapsed().unwrap_or_default())).await;
        }
        loop {
            // What a member has while it is cut off, or is catching up, may be of any age.
            while let Some(cluster) = mode.cluster()
                && !cluster.catch_up(&views).await
            {
                sleep(SHORTEST_INTERVAL).await;
            }
            let (start, mut wait) = (Instant::now(), self.every);
            match self.take(&views, series.clone()).await {
                Ok((taken, file)) => {
                    self.note(taken);
                    tracing::info!(?file, "wrote a backup");
                }
                Err(error) => {
                    self.failures.inc();
                    wait = wait.min(RETRY_WITHIN);
                    tracing::error!(folder = ?self.folder, cause = error.to_string(), "a backup failed");
                }
            }
            sleep_until(start + wait).await;
        }
    }

    fn note(&self, taken: SystemTime) {
        let since_epoch = taken.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        self.last.set(since_epoch.as_secs_f64());
    }

    async fn take(&self, views: &Views, series: Series) -> io::Result<(SystemTime, PathBuf)> {
        let read = views.last().await.map(|view| view.backup());
        let (origin, snapshot) =
            read.map_err(|failure| io::Error::other(tonic::Status::from(failure).message()))?;
        let (taken, keep) =
            (SystemTime::UNIX_EPOCH + Duration::from_nanos(origin.unix_nanos), self.keep);
        on_own_thread(move || {
            let path = series.path(taken);
            write(origin, &snapshot, &path)?;
            if let Err(error) = series.prune(taken, keep) {
                tracing::warn!(cause = error.to_string(), "cannot remove old backups");
            }
            Ok((taken, path))
        })
        .await
    }
}

fn check_folder(folder: &Path) -> io::Result<()> {
    let folder = std::path::absolute(folder)?;
    let nearest = folder.ancestors().find(|it| it.symlink_metadata().is_ok()).unwrap_or(&folder);
    if !nearest.is_dir() {
        return Err(io::Error::other(format!("{nearest:?} is not a folder")));
    }
    Ok(rustix::fs::access(nearest, rustix::fs::Access::WRITE_OK)?)
}

/// The folder may be on a mount that hangs, which must hold up no other work.
async fn on_own_thread<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let (done, outcome) = oneshot::channel();
    thread::Builder::new().name("backup".into()).spawn(move || {
        lower_priority();
        drop(done.send(work()));
    })?;
    outcome.await.map_err(io::Error::other)?
}

/// Only the checksum is read back: a full check would hold the state in memory a second time.
fn write(origin: backup::Origin, snapshot: &Snapshot, path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path.parent().unwrap_or(path))?;
    let pending = PendingFile::beside(path)?;
    let mut out = BufWriter::new(&pending.file);
    backup::write(origin, snapshot, |bytes| out.write_all(bytes))?;
    let mut file = out.into_inner()?;
    let bytes = file.stream_position()?;
    file.sync_all().and_then(|()| file.rewind())?;
    if !backup::is_intact(file, bytes)? {
        return Err(io::Error::other("it did not read back as it was written"));
    }
    pending.name_durably(path, true)
}

impl Series {
    fn new(folder: PathBuf, store: StoreId, node: Option<u64>) -> Self {
        let member = node.map(|node| format!("member-{node}-")).unwrap_or_default();
        Self { folder, prefix: format!("{:.8}-{member}", store.to_string()) }
    }

    fn path(&self, taken: SystemTime) -> PathBuf {
        let time = humantime::format_rfc3339_seconds(taken).to_string().replace(':', "");
        self.folder.join(format!("{}{time}{SUFFIX}", self.prefix))
    }

    fn time_of(&self, path: &Path) -> Option<SystemTime> {
        let time = path.file_name()?.to_str()?.strip_prefix(&self.prefix)?.strip_suffix(SUFFIX)?;
        let (hour, minute, second) = (time.get(..13)?, time.get(13..15)?, time.get(15..)?);
        humantime::parse_rfc3339(&format!("{hour}:{minute}:{second}")).ok()
    }

    fn files(&self) -> io::Result<Vec<PathBuf>> {
        fs::read_dir(&self.folder)?.map(|entry| Ok(entry?.path())).collect()
    }

    /// The backups up to `time`, newest first. Later ones show that the clock was or is wrong, and
    /// are left alone.
    fn until(&self, time: SystemTime) -> io::Result<impl Iterator<Item = (SystemTime, PathBuf)>> {
        let dated = self.files()?.into_iter().filter_map(|it| Some((self.time_of(&it)?, it)));
        Ok(itertools::sorted(dated.filter(|it| it.0 <= time)).rev())
    }

    fn last_good(&self) -> io::Result<Option<SystemTime>> {
        let is_intact = |path: &Path| -> io::Result<bool> {
            let file = fs::File::open(path)?;
            backup::is_intact(&file, file.metadata()?.len())
        };
        let mut all = self.until(SystemTime::now())?;
        Ok(all.find(|it| is_intact(&it.1).unwrap_or(false)).map(|it| it.0))
    }

    fn prune(&self, newest: SystemTime, keep: usize) -> io::Result<()> {
        let is_abandoned = |path: &PathBuf| {
            let age = path.metadata().and_then(|it| it.modified()).map(|it| it.elapsed());
            path.file_name().is_some_and(|it| it.to_string_lossy().starts_with(PARTIAL_PREFIX))
                && matches!(age, Ok(Ok(age)) if age > ABANDONED_AFTER)
        };
        let abandoned = self.files()?.into_iter().filter(is_abandoned);
        for path in self.until(newest)?.skip(keep).map(|it| it.1).chain(abandoned) {
            fs::remove_file(path)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_oldest_of_its_own_series_go_even_after_the_clock_was_set_back() {
        let folder = tempfile::tempdir().unwrap();
        let series = |store, node| Series::new(folder.path().into(), StoreId([store; 16]), node);
        let at = |hour: u64| SystemTime::UNIX_EPOCH + Duration::from_secs(hour * 3600 + 61);
        let (own, mut kept) = (series(1, None), vec![folder.path().join(".partial-in-use")]);
        kept.extend([series(2, None), series(1, Some(1))].map(|other| other.path(at(0))));
        kept.extend([3, 4, 5, 8, 9].map(|hour| own.path(at(hour))));
        for path in kept.iter().chain(&[own.path(at(1)), own.path(at(2))]) {
            fs::write(path, "").unwrap();
        }
        let abandoned = fs::File::create(folder.path().join(".partial-old")).unwrap();
        abandoned.set_modified(at(0)).unwrap();

        own.prune(at(5), 3).unwrap();
        assert!(itertools::sorted(own.files().unwrap()).eq(itertools::sorted(kept)));
        let (taken, path) = own.until(at(10)).unwrap().next().unwrap();
        assert_eq!(taken, at(9));
        assert!(path.ends_with("01010101-1970-01-01T090101Z.backup"), "{path:?}");
        assert_eq!(own.last_good().unwrap(), None, "an empty file is no backup");
    }
}
