//! A single server's way to commit: one synced record of its own journal.

use super::{Background, Clock, Committed, Committer, Prepared, SharedStore, Sockets, View};
use crate::{
    ledger::{Change, LedgerTime, State},
    store::{Error, Fold, Folded},
};

pub struct Local {
    state: State,
    store: SharedStore,
    background: Background,
    stored_time: LedgerTime,
    clock: Clock,
    sockets: Sockets,
}

impl Local {
    /// Ledger time starts to run here.
    pub fn new(
        mut state: State,
        store: SharedStore,
        background: Background,
        sockets: Sockets,
    ) -> Result<Self, Error> {
        // A crash may have come between the witness's upgrade and the commit's.
        store.write(|store| store.set_format(state.format()))?;
        let stored_time = state.now();
        // Owners need a while to find the server again.
        state.excuse_leases(stored_time);
        Ok(Self { state, store, background, stored_time, clock: stored_time.into(), sockets })
    }
}

fn begin_fold(store: &SharedStore, state: &State) -> Result<Fold, Error> {
    store.write(|store| store.begin_fold(state.snapshot(), Vec::new()))
}

impl Committer for Local {
    type Event = Result<Folded, Error>;
    const HAS_FOLLOWERS: bool = false;

    fn state(&self) -> &State {
        &self.state
    }

    fn store(&self) -> &SharedStore {
        &self.store
    }

    fn stored_time(&self) -> LedgerTime {
        self.stored_time
    }

    fn view(&self) -> View {
        let store = self.store.lock();
        View {
            state: self.state.snapshot(),
            store_id: store.id(),
            commits: store.commits(),
            stored_time: self.stored_time,
            clock: Some(self.clock),
            term: None,
        }
    }

    async fn prepare(&mut self) -> Result<Prepared, Error> {
        if self.store.lock().fold_is_due(&self.state) {
            self.background.fold(begin_fold(&self.store, &self.state)?);
        }
        Ok(Prepared::Unchanged)
    }

    fn clock(&self) -> Option<Clock> {
        Some(self.clock)
    }

    async fn next_event(&mut self) -> Self::Event {
        self.background.next().await
    }

    async fn handle(&mut self, folded: Self::Event) -> Result<(), Error> {
        self.store.end_fold(folded)
    }

    fn hear_all(&self) -> impl Future<Output = bool> + Send + use<> {
        self.sockets.clone().catch_up()
    }

    fn draft(&mut self) -> (&mut State, &SharedStore) {
        (&mut self.state, &self.store)
    }

    async fn commit(&mut self, changes: &[Change]) -> Committed {
        self.store.write(|store| {
            store.allow_format(self.state.format())?;
            store.commit(&(self.state.now(), changes))
        })?;
        self.stored_time = self.state.now();
        Ok(Ok(()))
    }

    async fn confirm(&mut self) -> Committed {
        Ok(Ok(()))
    }

    async fn close(self) -> Result<(), Error> {
        self.background.close(&self.store, || begin_fold(&self.store, &self.state).map(Some)).await
    }
}
