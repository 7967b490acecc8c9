//! Whether an incarnation may still use its handles, and the task that renews its lease.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use tokio::{
    sync::watch,
    time::{Instant, sleep_until},
};

use super::{Error, ErrorKind, connection::Connection};
use crate::proto::RenewLeaseRequest;

/// So that one or two renewals can fail without harm.
const RENEWALS_PER_TERM: u32 = 3;
/// After a renewal that the server refused for now, as on a full disk.
const RETRY_PAUSE: Duration = Duration::from_millis(25);

/// Whether an [`Owner`](super::Owner) may use its handles, as far as this client knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Standing {
    /// Its lease is running, or it has none and no call has been refused.
    Good,
    /// No renewal has been answered for a whole term, so the lease may have run out. It has not
    /// if the server was down, and then this turns to `Good` again.
    InDoubt,
    /// The server has refused this incarnation: its lease ran out, a newer one was started, or
    /// its handles were released. This is final.
    Lost,
}

#[derive(Debug, Default)]
struct Known {
    /// The lease lasts at least until then, since the server starts a term after it is asked to.
    leased_until: Option<Instant>,
    refusal: Option<Error>,
}

/// What is known of one incarnation.
#[derive(Debug, Default)]
pub struct Tenure(watch::Sender<Known>);

impl Tenure {
    /// Why its handles must not be used now, if they must not.
    pub fn objection(&self) -> Option<Error> {
        let known = self.0.borrow();
        let doubt = known.leased_until.filter(|&until| until <= Instant::now()).map(|_| {
            let message = "the owner's lease could not be renewed in time, so its handles may \
                           have been freed; stop using them until it is";
            Error::new(ErrorKind::LeaseInDoubt, message)
        });
        known.refusal.clone().or(doubt)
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
    pub fn note(&self, error: &Error) {
        use ErrorKind::*;
        if matches!(error.kind(), StaleIncarnation | LeaseLost | LedgerNotFound | WrongStore) {
            self.0
                .send_modify(|known| known.refusal = known.refusal.take().or(Some(error.clone())));
        }
    }

    /// `asked` is from before the request that started this term was first sent.
    pub fn leased(&self, asked: Instant, term: Duration) {
        self.0.send_modify(|known| known.leased_until = known.leased_until.max(Some(asked + term)));
    }
}

/// Renews until the incarnation is refused, or nothing is left that could use its handles.
pub async fn keep_renewing(
    tenure: Weak<Tenure>,
    connection: Connection,
    request: RenewLeaseRequest,
    (started, term): (Instant, Duration),
) {
    let mut next = started + term / RENEWALS_PER_TERM;
    loop {
        sleep_until(next).await;
        let is_wanted = |tenure: Arc<Tenure>| tenure.standing() != Standing::Lost;
        if !tenure.upgrade().is_some_and(is_wanted) {
            return;
        }
        // A short deadline keeps `asked` near the try that succeeds.
        let asked = Instant::now();
        let reply = connection.call(&request, None, asked + term / RENEWALS_PER_TERM).await;
        let Some(tenure) = tenure.upgrade() else { return };
        next = match reply {
            Ok(_) => {
                tenure.leased(asked, term);
                asked + term / RENEWALS_PER_TERM
            }
            Err(error) => {
                tenure.note(&error);
                Instant::now() + RETRY_PAUSE.max(term / 30)
            }
        };
    }
}
