//! Telling a forked child from the process that made an object.
//!
//! A child has none of its parent's threads, and a lock that one of them held stays locked for ever.
//! So it must neither use nor drop what its parent made.

use std::sync::{
    Once,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use crate::{
    logging,
    status::{Failure, Result, TROVE_LEDGER_FORKED},
};

/// How many forks lie between this process and the one that first used the library.
static FORKS: AtomicU64 = AtomicU64::new(0);

/// A process, identified by its count of forks. Unlike its id, that takes no system call to read.
#[derive(Clone, Copy)]
pub struct Process(u64);

impl Process {
    /// The first call also installs the fork handler and the logger.
    pub fn current() -> Self {
        extern "C" fn in_child() {
            FORKS.fetch_add(1, Relaxed);
        }
        static SET_UP: Once = Once::new();
        SET_UP.call_once(|| {
            logging::install();
            unsafe { libc::pthread_atfork(None, None, Some(in_child)) };
        });
        Self(FORKS.load(Relaxed))
    }

    #[inline]
    pub fn is_current(self) -> bool {
        self.0 == FORKS.load(Relaxed)
    }

    #[inline]
    pub fn check_current(self) -> Result {
        let message = "this was made before a fork, and only the parent can use it; make it anew";
        if self.is_current() { Ok(()) } else { Err(Failure::new(TROVE_LEDGER_FORKED, message)) }
    }
}
