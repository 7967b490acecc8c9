//! Timeouts and cancellation.

use std::{
    future::pending,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::Duration,
};

use tokio::sync::Notify;

use crate::{
    arguments::duration,
    process::Process,
    status::{Failure, TROVE_LEDGER_CANCELLED, TROVE_LEDGER_TIMEOUT},
};

/// Limits the calls that it is passed to. Any number of them may share it, on any threads.
///
/// The handles of an allocation or claim that it cuts short are freed in the background.
pub struct trove_ledger_context {
    pub(crate) timeout: Option<Duration>,
    pub(crate) made_in: Process,
    is_cancelled: AtomicBool,
    cancelled: Notify,
}

impl trove_ledger_context {
    pub(crate) fn cancellation(&self) -> Option<Failure> {
        let failure = || Failure::new(TROVE_LEDGER_CANCELLED, "the call was cancelled");
        self.is_cancelled.load(SeqCst).then(failure)
    }

    /// Waits until a call that begins now has to end.
    pub(crate) async fn end(&self) -> Failure {
        let timed_out = async {
            let Some(timeout) = self.timeout else { return pending().await };
            tokio::time::sleep(timeout).await;
            Failure::new(TROVE_LEDGER_TIMEOUT, &format!("the call did not end within {timeout:?}"))
        };
        let cancelled = async {
            loop {
                let notified = self.cancelled.notified();
                match self.cancellation() {
                    Some(failure) => return failure,
                    None => notified.await,
                }
            }
        };
        tokio::select! {
            failure = timed_out => failure,
            failure = cancelled => failure,
        }
    }
}

/// Makes a context that ends each call `timeout_ms` after it began. With 0, only the client's timeout
/// applies. For calls on a `trove_ledger`, this replaces the client's timeout, up to 9 minutes.
/// Starting an owner, and all other calls, end at the shorter of the two.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_context_new(timeout_ms: u64) -> Box<trove_ledger_context> {
    Box::new(trove_ledger_context {
        timeout: duration(timeout_ms),
        made_in: Process::current(),
        is_cancelled: AtomicBool::new(false),
        cancelled: Notify::new(),
    })
}

/// Ends its calls at once, and all later ones, with `TROVE_LEDGER_CANCELLED`. It is not for a signal
/// handler.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_context_cancel(context: Option<&trove_ledger_context>) {
    if let Some(context) = context.filter(|context| context.made_in.is_current()) {
        context.is_cancelled.store(true, SeqCst);
        context.cancelled.notify_waiters();
    }
}

/// Destroys a context.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_context_destroy(context: Option<Box<trove_ledger_context>>) {
    drop(context);
}
