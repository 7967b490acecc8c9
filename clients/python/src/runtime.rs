//! The tokio runtime behind a client, its shutdown, and the guard against use in a forked child.

use std::{
    mem,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    thread,
    time::{Duration, Instant},
};

use pyo3::prelude::*;
use tokio::runtime::{self, Handle};

use crate::errors::error;

/// How long a shutdown waits for the session to be closed and unused handles to be given back.
const DRAIN_LIMIT: Duration = Duration::from_secs(1);

/// How many forks lie between this process and the one that imported the package.
static FORKS: AtomicU64 = AtomicU64::new(0);
/// How many runtimes there are, and how many of them are shutting down.
static RUNNING: AtomicU64 = AtomicU64::new(0);
static DRAINING: AtomicU64 = AtomicU64::new(0);

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// To be called in a child, before anything else.
#[pyfunction]
pub fn forked() {
    FORKS.fetch_add(1, SeqCst);
    RUNNING.store(0, SeqCst);
    DRAINING.store(0, SeqCst);
}

/// Waits up to a second for closed clients to shut down. At the exit it also waits for those that
/// another thread's call still keeps alive.
#[pyfunction]
pub fn drain(py: Python<'_>, is_exit: bool) {
    let unfinished = if is_exit { &RUNNING } else { &DRAINING };
    py.detach(|| wait_briefly(|| unfinished.load(SeqCst) == 0));
}

fn wait_briefly(is_done: impl Fn() -> bool) {
    let start = Instant::now();
    while !is_done() && start.elapsed() < DRAIN_LIMIT {
        thread::sleep(Duration::from_millis(1));
    }
}

pub struct Runtime {
    pub handle: Handle,
    owned: Option<runtime::Runtime>,
}

impl Runtime {
    pub fn start() -> PyResult<Arc<Self>> {
        let mut builder = runtime::Builder::new_multi_thread();
        let owned = builder.worker_threads(1).thread_name("trove-ledger").enable_all().build()?;
        RUNNING.fetch_add(1, SeqCst);
        Ok(Arc::new(Self { handle: owned.handle().clone(), owned: Some(owned) }))
    }
}

impl Drop for Runtime {
    /// The garbage collector may be the caller, so one of the runtime's own threads does the waiting.
    fn drop(&mut self) {
        let Some(owned) = self.owned.take() else { return };
        DRAINING.fetch_add(1, SeqCst);
        self.handle.spawn_blocking(move || {
            wait_briefly(|| owned.metrics().num_alive_tasks() == 0);
            owned.shutdown_background();
            DRAINING.fetch_sub(1, SeqCst);
            RUNNING.fetch_sub(1, SeqCst);
        });
    }
}

/// A value of the Rust client and its runtime, until it is closed.
///
/// A forked child has none of the runtime's threads, and may have its locks held for ever. So there
/// the value is neither used nor dropped, and no handle of the parent's is given out or back.
pub struct Held<T> {
    /// The value is first, so that what its drop spawns finds the runtime.
    parts: Mutex<Option<(T, Arc<Runtime>)>>,
    /// The value of `FORKS` in the process that made it.
    made_in: u64,
}

impl<T> Held<T> {
    pub fn new(value: T, runtime: Arc<Runtime>) -> Self {
        Self { parts: Mutex::new(Some((value, runtime))), made_in: FORKS.load(SeqCst) }
    }

    fn is_inherited(&self) -> bool {
        self.made_in != FORKS.load(SeqCst)
    }

    /// `work` must not call Python, which could let in another thread that waits for this lock.
    pub fn with<R>(&self, work: impl FnOnce(&mut T, &Arc<Runtime>) -> R) -> PyResult<R> {
        if self.is_inherited() {
            return Err(error(
                "Forked",
                "this was made before a fork, and only the parent can use it; connect anew",
            ));
        }
        let done = lock(&self.parts).as_mut().map(|(value, runtime)| work(value, runtime));
        done.ok_or_else(|| error("Closed", "this, or its client, has been closed"))
    }

    pub fn close(&self) {
        if !self.is_inherited() {
            lock(&self.parts).take();
        }
    }
}

impl<T> Drop for Held<T> {
    fn drop(&mut self) {
        if self.is_inherited() {
            mem::forget(mem::take(&mut self.parts));
        }
    }
}
