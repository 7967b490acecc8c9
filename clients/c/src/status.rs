//! How a call ends: its status, and the thread's last error.

use std::{
    cell::RefCell,
    ffi::{CString, c_char},
    mem::ManuallyDrop,
    panic::{AssertUnwindSafe, catch_unwind},
    ptr,
};

use trove_ledger::{Error, ErrorKind};

pub(crate) use self::trove_ledger_status::*;
use crate::results::{c_text, millis};

/// How a call ended. The numbers never change, and later releases may add more.
#[repr(i32)]
#[derive(Clone, Copy, PartialEq)]
pub enum trove_ledger_status {
    /// It succeeded.
    TROVE_LEDGER_OK = 0,
    /// Anything not listed, such as a refusal that is newer than this library, or a fault in it.
    TROVE_LEDGER_OTHER = 1,
    /// An argument, a setting or the request is not valid, whatever the state of the ledger.
    TROVE_LEDGER_INVALID_REQUEST = 2,
    /// The server could not be reached, or is overloaded or stopping, or its cluster has no leader.
    TROVE_LEDGER_UNAVAILABLE = 3,
    /// No answer came in time.
    TROVE_LEDGER_TIMEOUT = 4,
    /// The context was cancelled.
    TROVE_LEDGER_CANCELLED = 5,
    /// The object was made before a fork, and this is the child. Connect anew.
    TROVE_LEDGER_FORKED = 6,
    /// The server does not know the caller, or it needs TLS.
    TROVE_LEDGER_UNAUTHENTICATED = 7,
    /// The caller's role or limits do not allow the call.
    TROVE_LEDGER_PERMISSION_DENIED = 8,
    /// The address leads to another store than the one that this client knows.
    TROVE_LEDGER_WRONG_STORE = 9,
    /// The session ended while the change was unanswered, so its outcome cannot be learned.
    TROVE_LEDGER_SESSION_ENDED = 10,
    /// The store's format, or the server's release, is too old for this.
    TROVE_LEDGER_UPGRADE_NEEDED = 11,
    /// The request or its result would be over one of the server's limits.
    TROVE_LEDGER_LIMIT_REACHED = 12,
    /// The server's disk is full. Reads still work.
    TROVE_LEDGER_DISK_FULL = 13,
    /// There is no ledger of that name.
    TROVE_LEDGER_LEDGER_NOT_FOUND = 14,
    /// The ledger allocates nothing until it is resumed after a restore, or its import is whole.
    TROVE_LEDGER_PAUSED = 15,
    /// A range cannot be added to the ledger.
    TROVE_LEDGER_RANGE_CONFLICT = 16,
    /// Too few handles are free.
    TROVE_LEDGER_EXHAUSTED = 17,
    /// A handle that the call names is not allocated.
    TROVE_LEDGER_NOT_ALLOCATED = 18,
    /// A handle that the call names has been allocated again since.
    TROVE_LEDGER_STALE_GENERATION = 19,
    /// A handle to be claimed is not free.
    TROVE_LEDGER_NOT_FREE = 20,
    /// The pool has nothing to give without waiting.
    TROVE_LEDGER_POOL_EMPTY = 21,
    /// The pool has been closed.
    TROVE_LEDGER_POOL_CLOSED = 22,
    /// There is no owner of that name.
    TROVE_LEDGER_OWNER_NOT_FOUND = 23,
    /// A handle is not held by the owner that the call was made as.
    TROVE_LEDGER_NOT_OWNER = 24,
    /// The owner would hold more handles than its quota.
    TROVE_LEDGER_QUOTA_EXCEEDED = 25,
    /// The call was not made as the owner's running incarnation.
    TROVE_LEDGER_STALE_INCARNATION = 26,
    /// The owner's lease ran out, and its handles were freed.
    TROVE_LEDGER_LEASE_LOST = 27,
    /// The owner's lease could not be renewed in time, and may have run out.
    TROVE_LEDGER_LEASE_IN_DOUBT = 28,
    /// The owner that handles were to be given to has lost its lease.
    TROVE_LEDGER_RECEIVER_LAPSED = 29,
    /// Another handle has the key.
    TROVE_LEDGER_KEY_EXISTS = 30,
    /// No handle has the key.
    TROVE_LEDGER_KEY_NOT_FOUND = 31,
    /// The handle would be its own ancestor.
    TROVE_LEDGER_CYCLE = 32,
    /// There is no export of that name.
    TROVE_LEDGER_EXPORT_NOT_FOUND = 33,
    /// The store or the keyring has no signing key with that id.
    TROVE_LEDGER_SIGNING_KEY_NOT_FOUND = 34,
    /// The token is malformed or altered, or the server has no key that signed it.
    TROVE_LEDGER_TOKEN_FORGED = 35,
    /// The token's handle has been freed since.
    TROVE_LEDGER_TOKEN_STALE = 36,
    /// The token is outside its export's rules.
    TROVE_LEDGER_TOKEN_DENIED = 37,
}

/// Why a call failed. Later releases may add fields at the end.
#[repr(C)]
pub struct trove_ledger_error {
    /// What the call returned.
    pub status: trove_ledger_status,
    /// Whether the change may have been made although no reply came. If not, nothing changed.
    pub may_have_applied: bool,
    /// What was refused and what to do next, as one line of UTF-8.
    pub message: *const c_char,
    /// When a retry may succeed, as when freed handles come back. 0 if that is not known.
    pub retry_after_ms: u64,
    /// For a contiguous allocation that found no block: the longest one that is free.
    pub largest_free_block: u64,
}

impl trove_ledger_error {
    const NONE: Self = Self {
        status: TROVE_LEDGER_OK,
        may_have_applied: false,
        message: c"".as_ptr(),
        retry_after_ms: 0,
        largest_free_block: 0,
    };
}

/// An error, and the text that it points to.
pub(crate) struct Failure(trove_ledger_error, #[expect(dead_code)] CString);

pub(crate) type Result<T = ()> = std::result::Result<T, Failure>;

impl Failure {
    pub(crate) fn new(status: trove_ledger_status, message: &str) -> Self {
        let text = c_text(message);
        Self(
            trove_ledger_error { status, message: text.as_ptr(), ..trove_ledger_error::NONE },
            text,
        )
    }

    pub(crate) fn invalid(message: &str) -> Self {
        Self::new(TROVE_LEDGER_INVALID_REQUEST, message)
    }

    pub(crate) fn in_doubt(mut self, may_have_applied: bool) -> Self {
        self.0.may_have_applied = may_have_applied;
        self
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let status = match error.kind() {
            ErrorKind::InvalidRequest => TROVE_LEDGER_INVALID_REQUEST,
            ErrorKind::Unavailable => TROVE_LEDGER_UNAVAILABLE,
            ErrorKind::Timeout => TROVE_LEDGER_TIMEOUT,
            ErrorKind::Unauthenticated => TROVE_LEDGER_UNAUTHENTICATED,
            ErrorKind::PermissionDenied => TROVE_LEDGER_PERMISSION_DENIED,
            ErrorKind::WrongStore => TROVE_LEDGER_WRONG_STORE,
            ErrorKind::SessionEnded => TROVE_LEDGER_SESSION_ENDED,
            ErrorKind::UpgradeNeeded => TROVE_LEDGER_UPGRADE_NEEDED,
            ErrorKind::LimitReached => TROVE_LEDGER_LIMIT_REACHED,
            ErrorKind::DiskFull => TROVE_LEDGER_DISK_FULL,
            ErrorKind::LedgerNotFound => TROVE_LEDGER_LEDGER_NOT_FOUND,
            ErrorKind::Paused => TROVE_LEDGER_PAUSED,
            ErrorKind::RangeConflict => TROVE_LEDGER_RANGE_CONFLICT,
            ErrorKind::Exhausted => TROVE_LEDGER_EXHAUSTED,
            ErrorKind::NotAllocated => TROVE_LEDGER_NOT_ALLOCATED,
            ErrorKind::StaleGeneration => TROVE_LEDGER_STALE_GENERATION,
            ErrorKind::NotFree => TROVE_LEDGER_NOT_FREE,
            ErrorKind::PoolClosed => TROVE_LEDGER_POOL_CLOSED,
            ErrorKind::OwnerNotFound => TROVE_LEDGER_OWNER_NOT_FOUND,
            ErrorKind::NotOwner => TROVE_LEDGER_NOT_OWNER,
            ErrorKind::QuotaExceeded => TROVE_LEDGER_QUOTA_EXCEEDED,
            ErrorKind::StaleIncarnation => TROVE_LEDGER_STALE_INCARNATION,
            ErrorKind::LeaseLost => TROVE_LEDGER_LEASE_LOST,
            ErrorKind::LeaseInDoubt => TROVE_LEDGER_LEASE_IN_DOUBT,
            ErrorKind::ReceiverLapsed => TROVE_LEDGER_RECEIVER_LAPSED,
            ErrorKind::KeyExists => TROVE_LEDGER_KEY_EXISTS,
            ErrorKind::Cycle => TROVE_LEDGER_CYCLE,
            ErrorKind::ExportNotFound => TROVE_LEDGER_EXPORT_NOT_FOUND,
            ErrorKind::SigningKeyNotFound => TROVE_LEDGER_SIGNING_KEY_NOT_FOUND,
            _ => TROVE_LEDGER_OTHER,
        };
        let mut failure = Self::new(status, &error.to_string()).in_doubt(error.may_have_applied());
        failure.0.retry_after_ms = error.retry_after().map_or(0, |wait| millis(wait).max(1));
        failure.0.largest_free_block = error.largest_free_block().unwrap_or(0);
        failure
    }
}

thread_local! {
    /// It has no destructor, so that an exit handler can still use it. `SWEEPER` empties it.
    static LAST: ManuallyDrop<RefCell<Option<Failure>>> = const { ManuallyDrop::new(RefCell::new(None)) };
    static SWEEPER: Sweeper = const { Sweeper };
}

struct Sweeper;

impl Drop for Sweeper {
    fn drop(&mut self) {
        LAST.with(|last| last.take());
    }
}

/// The body of every function that can fail. No panic gets past it.
#[inline]
pub(crate) fn status_of(body: impl FnOnce() -> Result) -> trove_ledger_status {
    match catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(())) => TROVE_LEDGER_OK,
        Ok(Err(failure)) => keep(failure),
        Err(_) => {
            let message = "libtrove_ledger met a fault of its own, and has logged where";
            keep(Failure::new(TROVE_LEDGER_OTHER, message).in_doubt(true))
        }
    }
}

#[cold]
fn keep(failure: Failure) -> trove_ledger_status {
    let status = failure.0.status;
    let _ = SWEEPER.try_with(|_| ());
    LAST.with(|last| last.replace(Some(failure)));
    status
}

/// The last failure of this thread. It is never NULL, and lasts until the thread's next failure.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_last_error() -> *const trove_ledger_error {
    let kept = LAST.with(|last| last.borrow().as_ref().map(|it| ptr::from_ref(&it.0)));
    kept.unwrap_or(&trove_ledger_error::NONE)
}

#[cfg(test)]
mod tests {
    use std::{
        ffi::{CStr, c_void},
        panic,
        sync::Mutex,
    };

    use super::*;
    use crate::logging::{self, trove_ledger_log_level, trove_ledger_set_log};

    static LOG: Mutex<String> = Mutex::new(String::new());

    unsafe extern "C" fn record(_: *mut c_void, _: trove_ledger_log_level, line: *const c_char) {
        LOG.lock().unwrap().push_str(&unsafe { CStr::from_ptr(line) }.to_string_lossy());
    }

    /// A panic that left this would abort the process.
    extern "C" fn faulty_call() -> trove_ledger_status {
        status_of(|| panic!("on purpose"))
    }

    #[test]
    fn a_panic_is_logged_and_fails_the_call_which_may_have_applied() {
        logging::install();
        unsafe { trove_ledger_set_log(Some(record), ptr::null_mut()) };
        let status = faulty_call();
        // The library's hook would hide why an assertion failed.
        drop(panic::take_hook());

        let error = unsafe { &*trove_ledger_last_error() };
        assert!(status == TROVE_LEDGER_OTHER && error.status == status && error.may_have_applied);
        let message = unsafe { CStr::from_ptr(error.message) }.to_string_lossy();
        assert!(message.contains("a fault of its own"), "{message}");
        let log = LOG.lock().unwrap();
        assert!(log.contains("status.rs") && log.contains("on purpose"), "{log}");
    }
}
