//! The disk work that no reply waits for: folding the journal into sled, and syncing the witness.

use std::{
    io,
    panic::{self, AssertUnwindSafe},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc::{self, RecvTimeoutError},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use super::{SharedStore, Watchdog, lower_priority};
use crate::store::{Checkpointer, Error, Fold, Folded, Store};

const WITNESS_SYNC_EVERY: Duration = Duration::from_secs(1);
const RETRY_FULL_DISK_EVERY: Duration = Duration::from_millis(200);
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
                let _ =
                    report_fold.send(folded.unwrap_or_else(|_| Err(fold_failed("sled panicked"))));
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
            self.fold(fold);
        }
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

fn fold_failed(why: &str) -> Error {
    Error::Io { action: "fold".into(), cause: io::Error::other(why) }
}
