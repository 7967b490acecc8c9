//! Taking a lock whether or not its last holder panicked.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Ignores poisoning, which is sound for each of its users. The client runs no caller's code while
/// it holds a lock. In the storage node, a panic aborts the transaction. In the server, a panic
/// in a batch, a fold or Raft ends the process, and the other locks guard values that are whole
/// after every step.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
