//! The disk work that no reply waits for: folding the journal into sled, and syncing the witness.

use std::{
    io,
    panic::{self, AssertUnwindSafe},
    sync::{
        Arc, Mutex, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc::{self, RecvTimeoutError},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use super::{SharedStore, Watchdog, lower_priority, watchdog::Pulse};
use crate::{
    store::{Checkpointer, Error, Fold, Folded, Store},
    sync::lock,
};

const WITNESS_SYNC_EVERY: Duration = Duration::from_secs(1);
const RETRY_FULL_DISK_EVERY: Duration = Duration::from_millis(200);

pub type FoldReports = tokio::sync::mpsc::UnboundedSender<Result<Option<Folded>, Error>>;

/// One thread that folds, and one that syncs the witness.
pub struct Background {
    /// The fold thread owns it, and so is the one to close sled, which on a failing disk panics or
    /// hangs.
    worker: Weak<Mutex<FoldWorker>>,
    folds: mpsc::Sender<Fold>,
    /// The end of each fold (`None` if it gave up), or an error from either thread.
    events: UnboundedReceiver<Result<Option<Folded>, Error>>,
    folding: bool,
    /// Tells a fold not to wait for disk space.
    closing: Arc<AtomicBool>,
    stop_witness: mpsc::Sender<()>,
    threads: Vec<JoinHandle<()>>,
}

/// Stores folds, and reports how each has ended.
struct FoldWorker {
    checkpointer: Checkpointer,
    pulse: Pulse,
    closing: Arc<AtomicBool>,
    reports: FoldReports,
}

impl FoldWorker {
    fn fold(&mut self, fold: &Fold) {
        let go_on = |has_room: bool| {
            self.pulse.progress();
            if has_room || self.closing.load(Relaxed) || self.reports.is_closed() {
                return has_room;
            }
            thread::sleep(RETRY_FULL_DISK_EVERY);
            true
        };
        let _busy = self.pulse.busy();
        let checkpointer = &mut self.checkpointer;
        let folded = panic::catch_unwind(AssertUnwindSafe(|| checkpointer.fold(fold, go_on)));
        drop(self.reports.send(folded.unwrap_or_else(|_| Err(fold_failed("sled panicked")))));
    }
}

impl Background {
    pub fn start(
        checkpointer: Checkpointer,
        store: &Store,
        watchdog: &Watchdog,
    ) -> Result<Self, Error> {
        let witness = store.witness().clone();
        let (report, events) = unbounded_channel();
        let (folds, fold_queue) = mpsc::channel::<Fold>();
        let (stop_witness, stopped) = mpsc::channel();
        let closing = Arc::new(AtomicBool::new(false));

        let owned = Arc::new(Mutex::new(FoldWorker {
            checkpointer,
            pulse: watchdog.fold.clone(),
            closing: closing.clone(),
            reports: report.clone(),
        }));
        let (worker, pulse) = (Arc::downgrade(&owned), watchdog.fold.clone());
        let fold_thread = spawn("fold", move || {
            lower_priority();
            for fold in fold_queue {
                lock(&owned).fold(&fold);
            }
            let _busy = pulse.busy();
            drop(owned);
        })?;
        let witness_thread = spawn("witness", move || {
            while stopped.recv_timeout(WITNESS_SYNC_EVERY) == Err(RecvTimeoutError::Timeout) {
                if let Err(error) = witness.sync() {
                    return drop(report.send(Err(error)));
                }
            }
        })?;
        let threads = vec![fold_thread, witness_thread];
        Ok(Self { worker, folds, events, folding: false, closing, stop_witness, threads })
    }

    /// With no threads. The simulator takes the folds and reports their ends itself.
    #[cfg(test)]
    pub fn simulated() -> (Self, mpsc::Receiver<Fold>, FoldReports) {
        let ((report, events), (folds, begun)) = (unbounded_channel(), mpsc::channel());
        let ((worker, closing, threads), stop_witness) = (Default::default(), mpsc::channel().0);
        (
            Self { worker, folds, events, folding: false, closing, stop_witness, threads },
            begun,
            report,
        )
    }

    pub fn fold(&mut self, fold: Fold) {
        self.folding = self.folds.send(fold).is_ok();
    }

    /// Waits for a fold to end or a thread to fail.
    pub async fn next(&mut self) -> Result<Folded, Error> {
        self.event().await?.ok_or_else(|| fold_failed("it gave up"))
    }

    pub fn is_folding(&self) -> bool {
        self.folding
    }

    /// Before closing: ends the running fold, and returns whether there is more for a last one.
    async fn settle(&mut self, store: &SharedStore) -> Result<bool, Error> {
        let folded = self.finish().await?;
        store.write(|store| {
            if let Some(folded) = folded {
                store.end_fold(folded)?;
            }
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
        event.unwrap_or_else(|| Err(fold_failed("its thread has ended")))
    }

    /// Folds what is left, if `begin_fold` gives a fold for it. Returns once the threads have let go
    /// of the store's files.
    pub async fn close(
        mut self,
        store: &SharedStore,
        begin_fold: impl FnOnce() -> Result<Option<Fold>, Error>,
    ) -> Result<(), Error> {
        if self.settle(store).await?
            && let Some(fold) = begin_fold()?
        {
            match self.worker.upgrade() {
                // The fold thread cannot raise its priority again, and on a busy machine would
                // delay the stop.
                Some(worker) => {
                    lock(&worker).fold(&fold);
                    self.folding = true;
                }
                None => self.fold(fold),
            }
        }
        self.finish().await?;
        drop((self.folds, self.stop_witness));
        let panics = self.threads.into_iter().filter_map(|thread| thread.join().err()).count();
        if panics > 0 {
            let cause = io::Error::other("sled panicked, as it does when a sync fails");
            return Err(Error::Io { action: "close db".into(), cause });
        }
        Ok(())
    }
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>, Error> {
    let thread = thread::Builder::new().name(name.into()).spawn(work);
    thread.map_err(|cause| Error::Io { action: format!("start the {name} thread"), cause })
}

fn fold_failed(why: &str) -> Error {
    Error::Io { action: "fold".into(), cause: io::Error::other(why) }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;
    use crate::{
        engine::{Committer, Local, simulator::Process},
        store::Recovered,
    };

    #[tokio::test]
    async fn the_last_fold_does_not_wait_for_the_thread_of_low_priority() {
        let disk = Process::<Local>::blank_disk(0);
        let open = || Store::resume(Recovered::read(disk.disk()).unwrap()).unwrap();
        let (store, checkpointer, state) = open();
        let background = Background::start(checkpointer, &store, &Watchdog::default()).unwrap();
        let store = SharedStore::new(store, Pulse::default());
        let mut local = Local::new(state, store, background, Default::default()).unwrap();
        assert!(local.store().write(|store| store.reserve_tick(64)).unwrap());
        local.commit(&[]).await.unwrap().unwrap();
        assert!(local.store().lock().has_more_to_fold());

        local.close().now_or_never().expect("it folds on this thread").unwrap();
        assert!(!open().0.has_more_to_fold());
    }
}
