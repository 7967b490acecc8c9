//! The open store, for the threads that write to it, under the watchdog.

use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

use super::Pulse;
use crate::{
    store::{Error, Room, Store},
    sync::lock,
};

/// In a cluster Raft writes to it on one thread, and the writer folds it on another.
#[derive(Clone)]
pub struct SharedStore(Arc<Shared>);

struct Shared {
    store: Mutex<Store>,
    /// Busy during disk work alone, so that a long change is not taken for a hung disk.
    pulse: Pulse,
    /// Why a write failed. Nothing is written after it.
    failure: OnceLock<String>,
}

impl SharedStore {
    pub fn new(store: Store, pulse: Pulse) -> Self {
        Self(Arc::new(Shared { store: Mutex::new(store), pulse, failure: OnceLock::new() }))
    }

    /// For what writes nothing.
    pub fn lock(&self) -> MutexGuard<'_, Store> {
        // A panic under this lock ends the server anyway.
        lock(&self.0.store)
    }

    /// An error once any write has failed.
    pub fn check(&self) -> Result<(), Error> {
        self.0.failure.get().map_or(Ok(()), |why| Err(Error::Failed(why.clone())))
    }

    pub fn write<T>(&self, write: impl FnOnce(&mut Store) -> Result<T, Error>) -> Result<T, Error> {
        let mut store = self.lock();
        self.check()?;
        let _busy = self.0.pulse.busy();
        write(&mut store).inspect_err(|error| drop(self.0.failure.set(error.to_string())))
    }

    /// Sets space aside for callers' changes. A disk that cannot even be asked has none.
    pub fn reserve(&self, bytes: u64) -> Room {
        self.write(|store| store.reserve(bytes)).unwrap_or(Room::DiskFull)
    }
}
