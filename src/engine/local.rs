//! A single server's way to commit: one synced record of its own journal.

use super::{Background, Clock, Committed, Committer, Prepared, SharedStore, Sockets, View};
use crate::{
    ledger::{Change, LedgerTime, State},
    store::{Error, Folded},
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

    fn begin_fold(&mut self) -> Result<(), Error> {
        let fold = self.store.write(|store| store.begin_fold(self.state.snapshot(), Vec::new()))?;
        self.background.fold(fold);
        Ok(())
    }

    fn fold_if_due(&mut self) -> Result<(), Error> {
        let is_due = self.store.lock().fold_is_due(&self.state);
        if is_due { self.begin_fold() } else { Ok(()) }
    }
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
        self.fold_if_due().map(|()| Prepared::AsItWas)
    }

    fn clock(&self) -> Option<Clock> {
        Some(self.clock)
    }

    async fn next_event(&mut self) -> Self::Event {
        self.background.next().await
    }

    async fn handle(&mut self, folded: Self::Event) -> Result<(), Error> {
        self.store.write(|store| store.end_fold(folded?))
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

    async fn close(mut self) -> Result<(), Error> {
        if self.background.settle(&self.store).await? {
            self.begin_fold()?;
        }
        self.background.close().await
    }
}
