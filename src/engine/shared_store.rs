//! The open store, for the threads that write to it, under the watchdog.

use std::sync::{
    Arc, Mutex, MutexGuard, OnceLock,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use super::watchdog::Pulse;
use crate::{
    store::{Error, Folded, Room, Space, Store},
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
    /// As `room` last found it.
    room: Mutex<Room>,
    space: Space,
    unfolded_bytes: AtomicU64,
}

impl SharedStore {
    pub fn new(store: Store, pulse: Pulse) -> Self {
        let (space, unfolded_bytes) = (store.space().clone(), store.unfolded_bytes().into());
        let (store, room) = (Mutex::new(store), Mutex::new(Room::Enough));
        Self(Arc::new(Shared {
            store,
            pulse,
            failure: OnceLock::new(),
            room,
            space,
            unfolded_bytes,
        }))
    }

    /// For reading. Writes go through [`write`](Self::write), which the watchdog sees.
    pub fn lock(&self) -> MutexGuard<'_, Store> {
        // A panic under this lock ends the server anyway.
        lock(&self.0.store)
    }

    /// An error once any write has failed.
    pub fn check(&self) -> Result<(), Error> {
        self.0.failure.get().map_or(Ok(()), |why| Err(Error::Failed(why.clone())))
    }

    pub fn write<T>(&self, write: impl FnOnce(&mut Store) -> Result<T, Error>) -> Result<T, Error> {
        self.write_to(&mut self.lock(), write)
    }

    fn write_to<T>(
        &self,
        store: &mut Store,
        write: impl FnOnce(&mut Store) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.check()?;
        let _busy = self.0.pulse.busy();
        let written = write(store);
        if let Err(error) = &written {
            drop(self.0.failure.set(error.to_string()));
        }
        self.0.unfolded_bytes.store(store.unfolded_bytes(), Relaxed);
        written
    }

    /// A fold that has failed counts as a failed write.
    pub fn end_fold(&self, folded: Result<Folded, Error>) -> Result<(), Error> {
        self.write(|store| store.end_fold(folded?))
    }

    /// The disk's free bytes, and the journal's that are not folded. It never waits for a write.
    pub fn usage(&self) -> (Option<u64>, u64) {
        ((self.0.space)().ok(), self.0.unfolded_bytes.load(Relaxed))
    }

    /// Sets space aside for callers' changes. A disk that cannot even be asked has none.
    pub fn reserve(&self, bytes: u64) -> Room {
        self.write(|store| store.reserve(bytes)).unwrap_or(Room::DiskFull)
    }

    /// Whether the store takes changes. It never waits for a write: during one, it repeats its last
    /// answer.
    pub fn room(&self) -> Room {
        if let Ok(mut store) = self.0.store.try_lock() {
            let room = self.write_to(&mut store, |store| store.reserve(0));
            *lock(&self.0.room) = room.unwrap_or(Room::DiskFull);
        }
        *lock(&self.0.room)
    }
}
