//! Opening and closing sessions at random, and giving requests their places in them.

use itertools::Itertools;
use rand::{RngExt, seq::IndexedRandom};

use super::Traffic;
use crate::{
    extent::Extent,
    ledger::{
        Action, CallerId, Request, Sequence, SessionAction, SessionId,
        model::{Model, NAMES},
    },
};

impl Traffic {
    pub(super) fn caller(&mut self) -> CallerId {
        self.pick(&[CallerId::default(), CallerId::default(), CallerId::new("other")])
    }

    /// Mostly one that lives, as its own caller.
    fn session(&mut self, model: &Model) -> Option<(SessionId, CallerId)> {
        if self.rng.random_ratio(1, 20) {
            let id = *self.numbers.keys().collect_vec().choose(&mut self.rng)?;
            return Some((*id, self.caller()));
        }
        let live = model.retries.sessions.iter().map(|(&id, it)| (id, it.caller)).collect_vec();
        live.choose(&mut self.rng).copied()
    }

    pub(super) fn session_request(&mut self, model: &Model) -> Request {
        if let Some((id, caller)) = self.sometimes(2, |this| this.session(model)).flatten() {
            return Request {
                caller,
                ..Request::plain("", Action::Session(SessionAction::Close(id)))
            };
        }
        let (id, which) = (SessionId(self.rng.random()), self.rng.random_range(0..NAMES.len()));
        let owner = self.sometimes(3, |this| this.actor(&model.books[which], &model.shared));
        let open = Request::plain(NAMES[which], Action::Session(SessionAction::Open(id)));
        Request { owner, caller: self.caller(), ..open }
    }

    /// Some sessions acknowledge promptly, some late, and some with gaps or hardly ever.
    pub(super) fn number(&mut self, request: &mut Request, model: &Model) {
        let Some((session, caller)) = self.session(model) else { return };
        let last = self.numbers.entry(session).or_default();
        *last += 1;
        let number = *last;
        let lag = self.rng.random_range(1..=[1, 3, 8, 40][session.0 as usize % 4]);
        let mut received = Extent::new(1, number.saturating_sub(lag)).into_iter().collect_vec();
        for _ in 0..self.pick(&[0, 0, 1, 3]) {
            let last = number.saturating_sub(self.rng.random_range(1..10));
            received.extend(Extent::new(last.saturating_sub(self.pick(&[0, 0, 2])), last));
        }
        let (fingerprint, received) = (self.rng.random(), received.into());
        (request.caller, request.sequence) =
            (caller, Some(Sequence { session, number, fingerprint, received }));
    }
}
