//! Whether an incarnation may still use its handles.

use std::time::Duration;

use tokio::{sync::watch, time::Instant};

use super::{Error, ErrorKind, LOG_TARGET};

/// The shortest lease that a server gives, which is assumed until the real one is known.
const MIN_TERM: Duration = Duration::from_secs(1);
/// The longest that it gives. A reply with more would overflow the clock.
const MAX_TERM: Duration = Duration::from_secs(3650 * 24 * 60 * 60);

/// Whether an [`Owner`](super::Owner) may use its handles, as far as this client knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Standing {
    /// Its lease is running, or it has none and no call has been refused.
    Good,
    /// The lease is not known to be running, as when no renewal has been answered for a whole term.
    /// A lease does not run out while the server is down, so this can turn to `Good` again.
    InDoubt,
    /// The server has refused this incarnation: its lease ran out, a newer one was started, or
    /// its handles were released. This is final.
    Lost,
}

/// What decides when a call about a lease is late.
#[derive(Clone, Copy, Debug)]
pub struct LeaseTiming {
    pub term: Duration,
    /// How long the last such call took.
    pub latency: Duration,
}

#[derive(Debug, Default)]
struct LivenessState {
    /// The lease lasts at least until then, since the server starts a term after it is asked to.
    leased_until: Option<Instant>,
    /// `None` if it has no lease.
    timing: Option<LeaseTiming>,
    /// It was started elsewhere, and the server has not yet said what lease it has.
    is_assumed: bool,
    refusal: Option<Error>,
}

/// What this client knows of one incarnation: its lease, and whether it has been refused.
#[derive(Debug, Default)]
pub struct Liveness(watch::Sender<LivenessState>);

impl Liveness {
    /// Until the server says otherwise, takes it to have the shortest lease from now.
    pub fn assume_lease(&self) {
        self.0.send_modify(|state| {
            state.leased_until = Some(Instant::now() + MIN_TERM);
            // The server may be far away.
            state.timing = Some(LeaseTiming { term: MIN_TERM, latency: MIN_TERM });
            state.is_assumed = true;
        });
    }

    /// Whether the server has yet to say anything about it.
    pub fn is_assumed(&self) -> bool {
        let state = self.0.borrow();
        state.is_assumed && state.refusal.is_none()
    }

    pub fn timing(&self) -> Option<LeaseTiming> {
        self.0.borrow().timing
    }

    /// Waits until it is refused or dropped.
    pub fn ended(&self) -> impl Future<Output = ()> + use<> {
        let mut changes = self.0.subscribe();
        async move { drop(changes.wait_for(|state| state.refusal.is_some()).await) }
    }

    /// Why its handles must not be used now, if they must not.
    pub fn objection(&self) -> Option<Error> {
        let state = self.0.borrow();
        let doubt = state.leased_until.is_some_and(|until| until <= Instant::now()).then(|| {
            let message = "the owner's lease could not be renewed in time, so its handles may \
                           have been freed; stop using them until it is";
            Error::new(ErrorKind::LeaseInDoubt, message)
        });
        state.refusal.clone().or(doubt)
    }

    pub fn standing(&self) -> Standing {
        match self.objection() {
            None => Standing::Good,
            Some(error) if error.kind() == ErrorKind::LeaseInDoubt => Standing::InDoubt,
            Some(_) => Standing::Lost,
        }
    }

    /// Waits until the standing is other than `from`.
    pub async fn changed(&self, from: Standing) -> Standing {
        let mut changes = self.0.subscribe();
        loop {
            let until = changes.borrow_and_update().leased_until.filter(|_| from == Standing::Good);
            match (self.standing(), until) {
                (standing, _) if standing != from => return standing,
                (_, Some(until)) => drop(tokio::time::timeout_at(until, changes.changed()).await),
                (_, None) => drop(changes.changed().await),
            }
        }
    }

    /// Learns from the failure of any call that was made as this incarnation.
    pub fn note_failure(&self, error: &Error) {
        use ErrorKind::*;
        if matches!(error.kind(), StaleIncarnation | LeaseLost | LedgerNotFound | WrongStore) {
            let refuse = |state: &mut LivenessState| {
                let is_news = state.refusal.is_none();
                state.refusal.get_or_insert_with(|| error.clone());
                is_news
            };
            if self.0.send_if_modified(refuse) {
                log::error!(target: LOG_TARGET, "an owner has lost its incarnation: {error}");
            }
        }
    }

    /// Records an answer that says how much of the lease is `left`. `asked` is from before its
    /// request was sent, so the lease lasts at least until their sum.
    pub fn leased(&self, asked: Instant, left: Duration, term: Duration) {
        self.0.send_modify(|state| {
            let earlier = state.leased_until.filter(|_| !state.is_assumed);
            state.leased_until = earlier.max(Some(asked + left.min(MAX_TERM)));
            let term = term.clamp(MIN_TERM, MAX_TERM);
            state.timing = Some(LeaseTiming { term, latency: asked.elapsed() });
            state.is_assumed = false;
        });
    }

    /// The server has said that it has no lease.
    pub fn unleased(&self) {
        self.0.send_modify(|state| {
            *state = LivenessState { refusal: state.refusal.take(), ..LivenessState::default() }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn an_assumed_lease_gives_way_to_a_shorter_real_one() {
        let liveness = Liveness::default();
        liveness.assume_lease();
        liveness.leased(Instant::now(), MIN_TERM / 10, MIN_TERM);
        tokio::time::sleep(MIN_TERM / 5).await;
        assert_eq!(liveness.standing(), Standing::InDoubt);
    }
}
