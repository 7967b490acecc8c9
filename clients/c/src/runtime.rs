//! The tokio runtime behind a client, on which each call blocks.
//!
//! Its threads take none of the program's signals, and it lasts until the client's last object is
//! destroyed.

use std::{
    mem::{self, MaybeUninit},
    ptr,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use tokio::runtime::{self, Handle};

use crate::{
    arguments::required,
    context::trove_ledger_context,
    process::Process,
    status::{Failure, Result, TROVE_LEDGER_OTHER, status_of},
};

/// How long a shutdown waits for the session to be closed and unused handles to be given back.
const DRAIN_LIMIT: Duration = Duration::from_secs(1);
/// A name look-up cannot be interrupted, so its thread is left to end by itself after this.
const JOIN_LIMIT: Duration = Duration::from_millis(100);

/// Whether a call that is cut short may have changed something.
#[derive(Clone, Copy, PartialEq)]
pub enum Effect {
    None,
    Change,
}

pub struct Runtime {
    handle: Handle,
    owned: Option<runtime::Runtime>,
    made_in: Process,
    drain_limit: Duration,
}

/// `None` blocks every signal. Returns the previous mask.
fn set_signal_mask(mask: Option<&libc::sigset_t>) -> libc::sigset_t {
    let (mut all, mut before) = (MaybeUninit::zeroed(), MaybeUninit::zeroed());
    unsafe {
        libc::sigfillset(all.as_mut_ptr());
        let mask = mask.map_or(all.as_ptr(), ptr::from_ref);
        libc::pthread_sigmask(libc::SIG_SETMASK, mask, before.as_mut_ptr());
        before.assume_init()
    }
}

/// Runs `work` on a new thread that blocks every signal, as do the threads that it starts.
fn on_helper<T>(work: impl FnOnce() -> T) -> Result<T> {
    /// Sound to send, since the caller waits meanwhile, and nothing in a call is tied to a thread.
    struct Lent<T>(T);
    unsafe impl<T> Send for Lent<T> {}

    let (work, caller_mask) = (Lent(work), set_signal_mask(None));
    let done = thread::scope(|scope| {
        let helper = thread::Builder::new().spawn_scoped(scope, || Lent({ work }.0()));
        set_signal_mask(Some(&caller_mask));
        helper.ok()?.join().ok()
    });
    // tokio panics if the system gives it no thread.
    done.map(|it| it.0).ok_or_else(|| Failure::new(TROVE_LEDGER_OTHER, "no thread can be started"))
}

/// Whether this is an exit handler or a destructor, where tokio has lost its thread-local state.
fn is_thread_ending() -> bool {
    Handle::try_current().is_err_and(|why| why.is_thread_local_destroyed())
}

impl Runtime {
    /// Its threads block every signal. So the program's handlers never run on them, and since they
    /// do all the writing, a broken connection raises no SIGPIPE.
    pub fn start() -> Result<Self> {
        let (made_in, mut builder) = (Process::current(), runtime::Builder::new_multi_thread());
        builder.worker_threads(1).thread_name("trove-ledger").enable_all();
        builder.on_thread_start(|| {
            set_signal_mask(None);
        });
        let owned = on_helper(|| builder.build())?.map_err(|error| {
            Failure::new(TROVE_LEDGER_OTHER, &format!("cannot start the client: {error}"))
        })?;
        Ok(Self {
            handle: owned.handle().clone(),
            owned: Some(owned),
            made_in,
            drain_limit: Duration::ZERO,
        })
    }

    /// Only after a connection was made does the shutdown wait for tasks.
    pub fn connected(mut self) -> Arc<Self> {
        self.drain_limit = DRAIN_LIMIT;
        Arc::new(self)
    }

    /// Blocks until the call ends, or its context ends it.
    pub fn run<T>(
        &self,
        context: Option<&trove_ledger_context>,
        effect: Effect,
        call: impl Future<Output = trove_ledger::client::Result<T>>,
    ) -> Result<T> {
        if Handle::try_current().is_ok() {
            return Err(Failure::invalid("a log callback cannot make a call that waits"));
        }
        if let Some(context) = context {
            context.made_in.check_current()?;
            if let Some(cancelled) = context.cancellation() {
                return Err(cancelled);
            }
        }
        let limited = Box::pin(async {
            let Some(context) = context else { return Ok(call.await?) };
            tokio::select! {
                // The call's own timeout comes first, since it knows more of what went wrong.
                biased;
                reply = call => Ok(reply?),
                failure = context.end() => Err(failure.in_doubt(effect == Effect::Change)),
            }
        });
        let wait = || self.handle.block_on(limited);
        if is_thread_ending() { on_helper(wait)? } else { wait() }
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        let Some(owned) = self.owned.take() else { return };
        if Handle::try_current().is_ok() {
            return owned.shutdown_background();
        }
        let start = Instant::now();
        while self.handle.metrics().num_alive_tasks() > 0 && start.elapsed() < self.drain_limit {
            thread::sleep(Duration::from_millis(1));
        }
        let end = || owned.shutdown_timeout(JOIN_LIMIT);
        if is_thread_ending() { drop(on_helper(end)) } else { end() }
    }
}

/// A value of the Rust client, with the runtime that it needs.
pub struct Hosted<T> {
    /// First, so that what its drop spawns finds the runtime.
    pub inner: T,
    pub runtime: Arc<Runtime>,
}

impl<T> Hosted<T> {
    /// Refuses NULL, and an object of a parent process.
    #[inline]
    pub fn of<'a>(name: &str, argument: Option<&'a Self>) -> Result<&'a Self> {
        let hosted = required(name, argument)?;
        hosted.runtime.made_in.check_current()?;
        Ok(hosted)
    }

    pub fn host<U>(&self, inner: U) -> Hosted<U> {
        Hosted { inner, runtime: self.runtime.clone() }
    }

    /// In a forked child nothing is done, so that it gives back none of its parent's handles.
    pub fn destroy(self) {
        if self.runtime.made_in.is_current() {
            status_of(|| {
                drop(self);
                Ok(())
            });
        } else {
            mem::forget(self);
        }
    }
}
