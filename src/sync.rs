//! Taking a lock whether or not its last holder panicked.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// A poisoned lock still holds a sound value. No caller's code runs under the client's locks, a panic
/// under a node's aborts its transaction, and one under a member's ends the server anyway.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
