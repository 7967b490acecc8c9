//! The thread that frees the handles of deleted objects, and keeps the pool stocked.

use std::{
    io::{self, ErrorKind},
    sync::{
        Arc, Mutex, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc::{self, Receiver, RecvTimeoutError, SyncSender},
    },
    thread,
    time::{Duration, Instant},
};

use redb::ReadableTable;

use crate::{
    Grant,
    client::{
        self, Standing,
        blocking::{Ledger, Owner, Pool},
    },
    node::{
        About, damaged, lock,
        storage::{
            records::{self, DELETED},
            store::{Store, Stored, Sync},
        },
    },
};

const GRANTS_PER_CALL: usize = 4096;
/// So that a run of deletes makes few calls.
const GATHER_FOR: Duration = Duration::from_millis(50);
/// How soon a volume learns that another copy of it has been started.
const CHECK_EVERY: Duration = Duration::from_secs(1);
const RETRY_EVERY: Duration = Duration::from_millis(500);
/// What is not done by then is left to the next reconciliation.
const STOP_LIMIT: Duration = Duration::from_secs(2);

pub fn from_ledger(error: client::Error) -> io::Error {
    let kind = match error.kind() {
        client::ErrorKind::Exhausted | client::ErrorKind::QuotaExceeded => ErrorKind::QuotaExceeded,
        client::ErrorKind::InvalidRequest => ErrorKind::InvalidInput,
        _ => ErrorKind::NotConnected,
    };
    io::Error::new(kind, error)
}

/// The ledger's error within one of the volume's.
pub fn cause(error: &io::Error) -> Option<&client::Error> {
    let inner = error.get_ref()?;
    inner.downcast_ref().or_else(|| cause(&inner.downcast_ref::<About>()?.1))
}

pub fn is_outage(error: &io::Error) -> bool {
    use client::ErrorKind::{Timeout, Unavailable};
    cause(error).is_some_and(|cause| matches!(cause.kind(), Unavailable | Timeout))
}

pub struct Keeper {
    pub owner: Owner,
    /// What the ledger's size and the owner's quota allowed at the start.
    pub most_handles: u64,
    /// Before `thread`, so that it is the thread that closes the pool, which may take long.
    pub pool: Arc<Pool>,
    thread: Thread,
    /// Until the thread next reaches the ledger.
    is_failing: Arc<AtomicBool>,
}

struct Thread {
    /// It stops when this is dropped.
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
        let (mut is_failing, mut checked) = (false, Instant::now());
        loop {
            let until_check = CHECK_EVERY.saturating_sub(checked.elapsed());
            match wakes.recv_timeout(if is_failing { RETRY_EVERY } else { until_check }) {
                Err(RecvTimeoutError::Disconnected) => return drop(self.free_deleted()),
                _ if self.owner.standing() == Standing::Lost && is_failing => continue,
                Ok(()) => thread::sleep(GATHER_FOR),
                Err(RecvTimeoutError::Timeout) => {}
            }
            let mut outcome = self.free_deleted();
            if outcome.is_ok()
                && (self.is_failing.load(Relaxed) || checked.elapsed() >= CHECK_EVERY)
            {
                checked = Instant::now();
                outcome = self.owner.renew().map(drop).map_err(from_ledger);
                // Whoever needs a handle is told if there are none.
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
                Err(cause) if !is_failing && !outcome.as_ref().is_err_and(is_outage) => {
                    tracing::warn!(cause, "cannot keep the ledger up to date");
                }
                Err(cause) if !is_failing => tracing::warn!(cause, "the ledger is out of reach"),
                Ok(()) if is_failing => tracing::info!("the ledger is back"),
                _ => {}
            }
            is_failing = outcome.is_err();
            self.is_failing.store(is_failing, Relaxed);
        }
    }

    fn free_deleted(&self) -> io::Result<()> {
        drain(|| self.store.upgrade(), &self.owner.ledger())
    }
}

pub fn free_deleted(store: &Store, ledger: &Ledger) -> io::Result<()> {
    drain(|| Some(store), ledger)
}

/// An entry goes only after its handle, so a crash in between repeats a free, which is skipped.
fn drain<S: std::ops::Deref<Target = Store>>(
    store: impl Fn() -> Option<S>,
    ledger: &Ledger,
) -> io::Result<()> {
    loop {
        let grants = store().map_or(Ok(Vec::new()), |store| first_deleted(&store))?;
        if grants.is_empty() {
            return Ok(());
        }
        ledger.free_if_held(&grants).map_err(from_ledger)?;
        store().map_or(Ok(()), |store| forget(&store, &grants))?;
    }
}

fn first_deleted(store: &Store) -> io::Result<Vec<Grant>> {
    let (table, mut grants) = (store.read()?.open_table(DELETED).stored()?, Vec::new());
    for entry in table.iter().stored()?.take(GRANTS_PER_CALL) {
        let grant = match records::split(entry.stored()?.0.value())? {
            (handle, generation, []) => records::grant(handle, generation),
            _ => None,
        };
        grants.push(grant.ok_or_else(|| damaged("a deleted object has no handle"))?);
    }
    Ok(grants)
}

fn forget(store: &Store, grants: &[Grant]) -> io::Result<()> {
    store.write(Sync::Now, |write, _| {
        let mut table = write.open_table(DELETED).stored()?;
        grants.iter().try_for_each(|id| {
            let key = records::pair(id.first().get(), id.generation().get());
            table.remove(&key[..]).stored().map(drop)
        })
    })
}
