//! The thread that frees the handles of deleted objects, and keeps the pool stocked.

use std::{
    io,
    sync::{
        Arc, Mutex, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc::{self, Receiver, RecvTimeoutError, SyncSender},
    },
    thread,
    time::{Duration, Instant},
};

use super::{
    deleted,
    errors::{from_ledger, is_outage},
};
use crate::{
    client::{
        Standing,
        blocking::{Owner, Pool},
    },
    node::{lock, storage::store::Store},
};

/// So that a run of deletes makes few calls.
const GATHER_FOR: Duration = Duration::from_millis(50);
/// How soon a volume learns that another copy of it has been started.
const CHECK_EVERY: Duration = Duration::from_secs(1);
const RETRY_EVERY: Duration = Duration::from_millis(500);
/// What is not done by then is left to the next reconciliation.
const STOP_LIMIT: Duration = Duration::from_secs(2);

pub struct Keeper {
    pub owner: Owner,
    /// What the ledger's size and the owner's quota allowed at the start.
    pub most_handles: u64,
    /// Declared before `thread`, so that the thread has the last reference and closes the pool, which
    /// may take long.
    pub pool: Arc<Pool>,
    thread: Thread,
    /// Set from a failed call until the thread next reaches the ledger.
    is_failing: Arc<AtomicBool>,
}

struct Thread {
    /// The thread stops when this is dropped.
    wake: Option<SyncSender<()>>,
    stopped: Mutex<Receiver<()>>,
}

impl Keeper {
    pub fn start(
        store: &Arc<Store>,
        owner: Owner,
        pool: Pool,
        low_stock: u64,
        most_handles: u64,
    ) -> io::Result<Self> {
        let ((wake, wakes), (running, stopped)) = (mpsc::sync_channel(1), mpsc::channel());
        let (pool, is_failing) = (Arc::new(pool), Arc::<AtomicBool>::default());
        let work = Work {
            store: Arc::downgrade(store),
            owner: owner.clone(),
            pool: pool.clone(),
            is_failing: is_failing.clone(),
            low_stock,
        };
        thread::Builder::new().name("volume-keeper".into()).spawn(move || {
            work.run(&wakes);
            drop(running);
        })?;
        Ok(Self {
            owner,
            most_handles,
            pool,
            is_failing,
            thread: Thread { wake: Some(wake), stopped: Mutex::new(stopped) },
        })
    }

    /// Whether a create would only wait for a ledger that is out of reach.
    pub fn is_stranded(&self) -> bool {
        self.is_failing.load(Relaxed)
            && self.pool.in_stock() == 0
            && self.owner.standing() == Standing::Good
    }

    pub fn is_shut_out(&self) -> bool {
        self.owner.standing() == Standing::Lost
    }

    pub fn note_outage(&self) {
        self.is_failing.store(true, Relaxed);
        self.wake();
    }

    /// Says that something has been deleted.
    pub fn wake(&self) {
        if let Some(wake) = &self.thread.wake {
            // If the queue is full, the thread has been told.
            let _ = wake.try_send(());
        }
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        self.wake = None;
        let _ = lock(&self.stopped).recv_timeout(STOP_LIMIT);
    }
}

struct Work {
    /// Not kept during a call, so that a silent ledger cannot keep the volume open.
    store: Weak<Store>,
    owner: Owner,
    pool: Arc<Pool>,
    is_failing: Arc<AtomicBool>,
    low_stock: u64,
}

impl Work {
    fn run(self, wakes: &Receiver<()>) {
        let (mut was_failing, mut checked) = (false, Instant::now());
        loop {
            let until_check = CHECK_EVERY.saturating_sub(checked.elapsed());
            match wakes.recv_timeout(if was_failing { RETRY_EVERY } else { until_check }) {
                Err(RecvTimeoutError::Disconnected) => return drop(self.free_deleted()),
                _ if self.owner.standing() == Standing::Lost && was_failing => continue,
                Ok(()) => thread::sleep(GATHER_FOR),
                Err(RecvTimeoutError::Timeout) => {}
            }
            let mut outcome = self.free_deleted();
            if outcome.is_ok()
                && (self.is_failing.load(Relaxed) || checked.elapsed() >= CHECK_EVERY)
            {
                checked = Instant::now();
                outcome = self.owner.renew().map(drop).map_err(from_ledger);
                // A failure to restock is left for the next create to report.
                if outcome.is_ok() {
                    drop(self.pool.reserve(self.low_stock));
                }
            }
            match outcome.as_ref().map_err(ToString::to_string) {
                Err(cause) if self.owner.standing() == Standing::Lost => {
                    tracing::error!(
                        cause,
                        "the ledger refuses this node, so it takes no more changes"
                    );
                }
                Err(cause) if !was_failing && !outcome.as_ref().is_err_and(is_outage) => {
                    tracing::warn!(cause, "cannot keep the ledger up to date");
                }
                Err(cause) if !was_failing => tracing::warn!(cause, "the ledger is out of reach"),
                Ok(()) if was_failing => tracing::info!("the ledger is back"),
                _ => {}
            }
            was_failing = outcome.is_err();
            self.is_failing.store(was_failing, Relaxed);
        }
    }

    fn free_deleted(&self) -> io::Result<()> {
        deleted::free_all(|| self.store.upgrade(), &self.owner.ledger())
    }
}
