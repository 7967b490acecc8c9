//! The tasks that keep up with a lease: one renews it, and one watches it being renewed elsewhere.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use tokio::time::{Instant, sleep, sleep_until};

use super::{
    Error, ErrorKind, Ledger, OwnerInfo, OwnerState, Result,
    api::reports::read_duration,
    liveness::{LeaseTiming, Liveness},
    transport::{
        connection::{Connection, RETRY_SPAN},
        hedge::Answer,
    },
};
use crate::proto::{GetOwnerRequest, RenewLeaseRequest};

/// So that one or two renewals can fail without harm.
const RENEWALS_PER_TERM: u32 = 3;
/// After a call that the server refused for now, as on a full disk, and between two looks.
const MIN_PAUSE: Duration = Duration::from_millis(25);

/// The lease of one incarnation. It holds the [`Liveness`] weakly, so its task ends with the last
/// user.
pub struct Lease {
    connection: Connection,
    liveness: Weak<Liveness>,
    request: RenewLeaseRequest,
}

impl Lease {
    pub fn of(ledger: &Ledger) -> Result<Self> {
        let (owner, incarnation) = ledger.actor()?;
        Ok(Self {
            connection: ledger.connection.with_liveness(None),
            liveness: ledger.connection.liveness.as_ref().map_or_else(Weak::new, Arc::downgrade),
            request: RenewLeaseRequest { ledger: ledger.name().into(), owner, incarnation },
        })
    }

    fn timing(&self) -> Option<LeaseTiming> {
        self.liveness.upgrade()?.timing()
    }

    fn update(&self, change: impl FnOnce(&Liveness)) {
        if let Some(liveness) = self.liveness.upgrade() {
            change(&liveness);
        }
    }

    /// Returns the term, or `None` if there is no lease.
    pub async fn renew(&self, deadline: Instant) -> Result<Answer<Option<Duration>>> {
        let answer = match self.timing() {
            Some(timing) => self.connection.hedged(&self.request, timing, deadline).await,
            None => {
                let asked = Instant::now();
                let reply = self.connection.call(&self.request, None, deadline).await;
                reply.map(|reply| Answer { reply, asked }).map_err(Error::of_read)
            }
        };
        let Answer { reply, asked } =
            answer.inspect_err(|error| self.update(|it| it.note_failure(error)))?;
        let term = read_duration(reply.lease);
        self.update(|liveness| match term {
            Some(term) => liveness.leased(asked, term, term),
            None => liveness.unleased(),
        });
        Ok(Answer { reply: term, asked })
    }

    /// Asks how much of the lease is left, without renewing it. Returns when to look again, or
    /// `None` if there is no lease.
    pub async fn look(&self, deadline: Instant) -> Result<Option<Instant>> {
        let Some(timing) = self.timing() else { return Ok(None) };
        let RenewLeaseRequest { ledger, owner, .. } = self.request.clone();
        let answer =
            self.connection.hedged(&GetOwnerRequest { ledger, owner }, timing, deadline).await;
        let running = match answer {
            Ok(Answer { reply, asked }) => {
                let info = OwnerInfo::read(reply.owner.unwrap_or_default());
                self.check(&info).map(|()| (info, asked))
            }
            Err(error) if error.kind() == ErrorKind::OwnerNotFound => Err(self.not_running()),
            Err(error) => Err(error),
        };
        let (info, asked) =
            running.inspect_err(|error| self.update(|it| it.note_failure(error)))?;
        let Some(term) = info.lease else {
            self.update(Liveness::unleased);
            return Ok(None);
        };
        let left = info.lease_left.unwrap_or_default();
        self.update(|liveness| liveness.leased(asked, left, term));
        Ok(Some(asked + MIN_PAUSE.max(left / 2)))
    }

    /// Refuses as the server would refuse a change by this incarnation.
    fn check(&self, info: &OwnerInfo) -> Result<()> {
        if info.state == OwnerState::Lapsed {
            let message = format!(
                "the lease of owner {:?} ran out, and its handles were freed; start it again",
                info.name
            );
            return Err(Error::new(ErrorKind::LeaseLost, message));
        }
        if info.incarnation != Some(self.request.incarnation) {
            return Err(self.not_running());
        }
        Ok(())
    }

    fn not_running(&self) -> Error {
        let RenewLeaseRequest { owner, incarnation, .. } = &self.request;
        let message =
            format!("incarnation {incarnation} of owner {owner:?} is not running; start it again");
        Error::new(ErrorKind::StaleIncarnation, message)
    }

    /// Renews a term that was asked for at `started`, and each one after it.
    pub async fn keep_renewing(self, started: Instant, term: Duration) {
        let renewing = async {
            let mut next = started + term / RENEWALS_PER_TERM;
            loop {
                sleep_until(next).await;
                next = match self.renew(Instant::now() + RETRY_SPAN).await {
                    Ok(Answer { asked, .. }) => asked + term / RENEWALS_PER_TERM,
                    Err(_) => Instant::now() + MIN_PAUSE.max(term / 30),
                };
            }
        };
        self.while_wanted(renewing).await;
    }

    /// Looks again whenever half of what was left has passed.
    pub async fn keep_watching(self) {
        let watching = async {
            while let Some(LeaseTiming { term, .. }) = self.timing() {
                match self.look(Instant::now() + RETRY_SPAN).await {
                    Ok(Some(next)) => sleep_until(next).await,
                    Ok(None) => return,
                    Err(error) if error.kind() == ErrorKind::InvalidRequest => return,
                    Err(_) => sleep(term / 6).await,
                }
            }
        };
        self.while_wanted(watching).await;
    }

    /// Stops `work` when the incarnation is refused, or nothing is left that could use its handles.
    async fn while_wanted(&self, work: impl Future<Output = ()>) {
        let Some(ended) = self.liveness.upgrade().map(|liveness| liveness.ended()) else { return };
        tokio::select! {
            biased;
            () = ended => {}
            () = work => {}
        }
    }
}
