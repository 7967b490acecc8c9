//! The last durable state, as the writer publishes it for reads.

use std::{
    mem,
    pin::pin,
    sync::{Arc, Mutex},
};

use tokio::sync::Notify;

use super::{Clock, Failure};
use crate::{
    ledger::{LedgerTime, Snapshot},
    store::{StoreId, backup},
    sync::lock,
};

/// A store between two batches, when all of it is on stable storage.
pub struct View {
    pub state: Snapshot,
    /// The id that clients know.
    pub store_id: StoreId,
    pub commits: u64,
    pub stored_time: LedgerTime,
    /// `None` while time stands still.
    pub clock: Option<Clock>,
    /// Of a member that leads: the term in which it has applied every earlier entry.
    pub term: Option<u64>,
}

impl View {
    pub fn now(&self) -> LedgerTime {
        self.clock.map_or(self.state.now(), |clock| clock.now())
    }

    /// What a backup that is taken now holds.
    pub fn backup(&self) -> (backup::Origin, Snapshot) {
        let (store, commits, unix_nanos) = (self.store_id, self.commits, backup::unix_nanos());
        (backup::Origin { store, commits, unix_nanos }, self.state.clone())
    }
}

#[derive(Clone, Default)]
enum Slot {
    #[default]
    Withdrawn,
    Published(Arc<View>),
    Closed,
}

#[derive(Default)]
struct Shared {
    slot: Mutex<Slot>,
    changes: Notify,
}

/// The readers' end.
#[derive(Clone, Default)]
pub struct Views(Arc<Shared>);

impl Views {
    /// The last one that was published, as soon as that is `wanted`.
    pub async fn when(&self, wanted: impl Fn(&View) -> bool) -> Result<Arc<View>, Failure> {
        let Shared { slot, changes } = &*self.0;
        let found = || match lock(slot).clone() {
            Slot::Published(view) if wanted(&view) => Some(Ok(view)),
            Slot::Closed => Some(Err(Failure::Stopping)),
            _ => None,
        };
        loop {
            if let Some(found) = found() {
                return found;
            }
            let changed = pin!(changes.notified());
            if found().is_none() {
                changed.await;
            }
        }
    }

    pub async fn last(&self) -> Result<Arc<View>, Failure> {
        self.when(|_| true).await
    }
}

/// The writer's end. Reads fail once it is dropped.
#[derive(Default)]
pub struct Publisher(Arc<Shared>);

impl Publisher {
    pub fn views(&self) -> Views {
        Views(self.0.clone())
    }

    pub fn publish(&self, view: View) {
        self.set(Slot::Published(view.into()));
    }

    /// Makes reads wait for the next. A state that no view shares is changed in place, which is quicker.
    pub fn withdraw(&self) {
        self.replace(Slot::Withdrawn);
    }

    fn set(&self, slot: Slot) {
        // Freeing the old view can take a while, so the readers are woken first.
        let _old = self.replace(slot);
        self.0.changes.notify_waiters();
    }

    fn replace(&self, slot: Slot) -> Slot {
        mem::replace(&mut lock(&self.0.slot), slot)
    }
}

impl Drop for Publisher {
    fn drop(&mut self) {
        self.set(Slot::Closed);
    }
}
