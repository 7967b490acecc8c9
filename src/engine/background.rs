//! The disk work that no reply waits for, and the watchdog over all disk work.

use std::{
    io,
    panic::{self, AssertUnwindSafe},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
        mpsc::{self, RecvTimeoutError},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use super::SharedStore;
use crate::store::{Checkpointer, Error, Fold, Folded, Store};

const WITNESS_SYNC_EVERY: Duration = Duration::from_secs(1);
const RETRY_FULL_DISK_EVERY: Duration = Duration::from_millis(200);
const COMMIT_LIMIT_SECONDS: u32 = 30;
/// One step of a fold can include opening sled.
const FOLD_STEP_LIMIT_SECONDS: u32 = 600;

/// Lets the calling thread give way to the ones that answer calls.
pub fn lower_priority() {
    // Only Linux has a priority for each thread. A failure costs some latency and nothing else.
    #[cfg(target_os = "linux")]
    let _ = rustix::process::setpriority_process(None, 10);
}

#[cfg(test)]
pub type FoldReports = tokio::sync::mpsc::UnboundedSender<Result<Option<Folded>, Error>>;

/// One thread that folds, and one that syncs the witness.
pub struct Background {
    folds: mpsc::Sender<Fold>,
    /// The end of each fold (`None` if it gave up), or an error from either thread.
    events: UnboundedReceiver<Result<Option<Folded>, Error>>,
    folding: bool,
    /// Tells a fold not to wait for disk space.
    closing: Arc<AtomicBool>,
    stop_witness: mpsc::Sender<()>,
    threads: Vec<JoinHandle<()>>,
}

impl Background {
    pub fn start(
        mut checkpointer: Checkpointer,
        store: &Store,
        watchdog: &Watchdog,
    ) -> Result<Self, Error> {
        let (witness, watchdog) = (store.witness().clone(), watchdog.clone());
        let (report, events) = unbounded_channel();
        let (folds, fold_queue) = mpsc::channel::<Fold>();
        let (stop_witness, stopped) = mpsc::channel();
        let closing = Arc::new(AtomicBool::new(false));

        let (report_fold, is_closing) = (report.clone(), closing.clone());
        let folder = spawn("fold", move || {
            lower_priority();
            let go_on = |has_room: bool| {
                watchdog.fold.progress();
                if has_room || is_closing.load(Relaxed) || report_fold.is_closed() {
                    return has_room;
                }
                thread::sleep(RETRY_FULL_DISK_EVERY);
                true
            };
            for fold in fold_queue {
                let _busy = watchdog.fold.busy();
                let folded =
                    panic::catch_unwind(AssertUnwindSafe(|| checkpointer.fold(&fold, go_on)));
                let _ = report_fold
                    .send(folded.unwrap_or_else(|_| Err(failed("fold", "sled panicked"))));
            }
        })?;
        let syncer = spawn("witness", move || {
            while stopped.recv_timeout(WITNESS_SYNC_EVERY) == Err(RecvTimeoutError::Timeout) {
                if let Err(error) = witness.sync() {
                    return drop(report.send(Err(error)));
                }
            }
        })?;
        Ok(Self {
            folds,
            events,
            folding: false,
            closing,
            stop_witness,
            threads: vec![folder, syncer],
        })
    }

    /// With no threads. The simulator takes the folds and reports their ends itself.
    #[cfg(test)]
    pub fn simulated() -> (Self, mpsc::Receiver<Fold>, FoldReports) {
        let ((report, events), (folds, begun)) = (unbounded_channel(), mpsc::channel());
        let (closing, stop_witness) = (Arc::default(), mpsc::channel().0);
        (
            Self { folds, events, folding: false, closing, stop_witness, threads: vec![] },
            begun,
            report,
        )
    }

    pub fn fold(&mut self, fold: Fold) {
        self.folding = self.folds.send(fold).is_ok();
    }

    /// Waits for a fold to end or a thread to fail.
    pub async fn next(&mut self) -> Result<Folded, Error> {
        self.event().await?.ok_or_else(|| failed("fold", "it gave up"))
    }

    pub fn is_folding(&self) -> bool {
        self.folding
    }

    /// Before closing: ends the running fold, and returns whether there is more for a last one.
    pub async fn settle(&mut self, store: &SharedStore) -> Result<bool, Error> {
        let folded = self.finish().await?;
        store.write(|store| {
            folded.map(|folded| store.end_fold(folded)).transpose()?;
            store.witness().sync().map(|()| store.has_more_to_fold())
        })
    }

    /// Waits for the running fold, if any. From now on a fold gives up on a full disk.
    async fn finish(&mut self) -> Result<Option<Folded>, Error> {
        self.closing.store(true, Relaxed);
        if self.folding { self.event().await } else { Ok(None) }
    }

    async fn event(&mut self) -> Result<Option<Folded>, Error> {
        let event = self.events.recv().await;
        self.folding = false;
        event.unwrap_or_else(|| Err(failed("fold", "its thread has ended")))
    }

    /// Returns once the last fold has ended, and the threads have let go of the store's files.
    pub async fn close(mut self) -> Result<(), Error> {
        self.finish().await?;
        drop((self.folds, self.stop_witness));
        for thread in self.threads {
            drop(thread.join());
        }
        Ok(())
    }
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>, Error> {
    let thread = thread::Builder::new().name(name.into()).spawn(work);
    thread.map_err(|cause| Error::Io { action: format!("start the {name} thread"), cause })
}

fn failed(action: &str, why: &str) -> Error {
    Error::Io { action: action.into(), cause: io::Error::other(why) }
}

/// A count that is odd during a piece of work, and moves whenever the work does.
#[derive(Clone, Default)]
pub struct Pulse(Arc<AtomicU64>);

pub struct Busy(Pulse);

impl Pulse {
    pub fn busy(&self) -> Busy {
        self.0.fetch_add(1, Relaxed);
        Busy(self.clone())
    }

    fn progress(&self) {
        self.0.fetch_add(2, Relaxed);
    }

    /// Counts its own wake-ups rather than the time, so that a paused machine does not trip it.
    async fn stuck_for(&self, seconds: u32) {
        let (mut last, mut stuck) = (0, 0);
        while stuck < seconds {
            tokio::time::sleep(Duration::from_secs(1)).await;
            let count = self.0.load(Relaxed);
            stuck = if count % 2 == 1 && count == last { stuck + 1 } else { 0 };
            last = count;
        }
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.0.fetch_add(1, Relaxed);
    }
}

#[derive(Clone, Default)]
pub struct Watchdog {
    pub commit: Pulse,
    fold: Pulse,
}

impl Watchdog {
    /// Returns only if the disk hangs. Await it on another thread than the writer's.
    pub async fn tripped(&self) -> Error {
        let (action, seconds) = tokio::select! {
            () = self.commit.stuck_for(COMMIT_LIMIT_SECONDS) => ("commit", COMMIT_LIMIT_SECONDS),
            () = self.fold.stuck_for(FOLD_STEP_LIMIT_SECONDS) => ("fold", FOLD_STEP_LIMIT_SECONDS),
        };
        failed(action, &format!("the disk has not answered for {seconds} s"))
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::timeout;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn watchdog_trips_on_a_stuck_commit_and_not_on_idleness() {
        let watchdog = Watchdog::default();
        drop(watchdog.commit.busy());
        assert!(timeout(Duration::from_secs(3600), watchdog.tripped()).await.is_err());
        let _stuck = watchdog.commit.busy();
        let error = timeout(Duration::from_secs(35), watchdog.tripped()).await.unwrap();
        assert_eq!(error.to_string(), "cannot commit: the disk has not answered for 30 s");
    }
}
