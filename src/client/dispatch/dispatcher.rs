//! Sending changes on tasks that outlive their callers, and giving back the handles that no caller
//! received, because it was cancelled or timed out.

use std::{
    mem,
    sync::{Arc, Mutex},
};

use smallvec::SmallVec;
use tokio::{
    sync::{Semaphore, oneshot},
    time::Instant,
};

use super::sweep::{Sweep, free_patiently};
use crate::{
    client::{
        Error, ErrorKind, LOG_TARGET, Result,
        api::reports::read_grants,
        lock,
        transport::{
            calls::{Call, Change},
            change::Stamped,
            connection::{Attempt, Connection, RETRY_SPAN},
        },
    },
    extent::{Grant, MAX_EXTENTS},
    proto,
};

/// Beyond these limits, which only a long outage reaches, handles are leaked rather than tracked.
const MAX_CALLS_IN_DOUBT: usize = 1024;
const MAX_UNWANTED_GRANTS: usize = 1 << 20;

/// One caller's grants. Mostly there is one, which then needs no allocation.
pub type Share = SmallVec<[Grant; 1]>;

/// Sends one ledger's changes, as one owner or as none, on tasks that outlive their callers.
pub struct Dispatcher {
    pub connection: Connection,
    pub ledger: String,
    pub owner: Option<String>,
    /// 0 for none.
    pub incarnation: u64,
    /// A permit for each change whose outcome is still being asked for in the background.
    in_doubt: Arc<Semaphore>,
    /// The grants that wait to be given back. `Some` while a task is freeing them.
    unwanted: Mutex<Option<Vec<Grant>>>,
}

/// Handles on their way to a caller. They are freed if this is dropped before it is accepted.
pub struct GrantGuard {
    grants: Share,
    dispatcher: Arc<Dispatcher>,
}

impl GrantGuard {
    pub fn accept(mut self) -> Share {
        mem::take(&mut self.grants)
    }
}

impl Drop for GrantGuard {
    fn drop(&mut self) {
        if !self.grants.is_empty() {
            self.dispatcher.give_back(self.grants.to_vec());
        }
    }
}

/// From before a request is first sent to its deadline.
pub type Span = std::ops::Range<Instant>;

/// A reply that brings handles.
pub trait Granting: Send + 'static {
    fn grants(&self) -> &[proto::Grant];
}

impl Granting for proto::AllocateResponse {
    fn grants(&self) -> &[proto::Grant] {
        &self.grants
    }
}

impl Granting for proto::ClaimResponse {
    fn grants(&self) -> &[proto::Grant] {
        &self.grants
    }
}

/// The handles, and the reply that they came in.
pub type Taken<C> = (Vec<Grant>, <C as Call>::Reply);

pub fn read_taken<R: Granting>(reply: R) -> Result<(Vec<Grant>, R)> {
    Ok((read_grants(reply.grants())?, reply))
}

impl Dispatcher {
    pub fn new(
        connection: Connection,
        ledger: &str,
        owner: Option<&str>,
        incarnation: u64,
    ) -> Self {
        Self {
            connection,
            ledger: ledger.into(),
            owner: owner.map(Into::into),
            incarnation,
            in_doubt: Arc::new(Semaphore::new(MAX_CALLS_IN_DOUBT)),
            unwanted: Mutex::default(),
        }
    }

    /// The `owner` and `incarnation` fields of a change.
    pub fn actor(&self) -> (String, u64) {
        (self.owner.clone().unwrap_or_default(), self.incarnation)
    }

    pub fn guard(self: &Arc<Self>, grants: impl Into<Share>) -> GrantGuard {
        GrantGuard { grants: grants.into(), dispatcher: self.clone() }
    }

    /// Sends a call that takes handles. If the deadline passes with the outcome unknown, goes on
    /// asking for the same change in the background, and frees whatever that yields.
    pub async fn take<C: Change<Reply: Granting>>(
        self: &Arc<Self>,
        mut request: Stamped<C>,
        first: Attempt<C::Reply>,
        span: Span,
    ) -> Result<Taken<C>> {
        let reply = self.connection.make(&mut request, first, span.end).await;
        if reply.as_ref().is_err_and(Error::may_have_applied)
            && let Ok(permit) = self.in_doubt.clone().try_acquire_owned()
        {
            let this = self.clone();
            self.connection.spawn(async move {
                let reply = this.connection.make(&mut request, None, span.start + RETRY_SPAN).await;
                this.give_back(reply.and_then(|it| read_grants(it.grants())).unwrap_or_default());
                drop(permit);
            });
        }
        reply.and_then(read_taken)
    }

    /// Like `take`, for a change that has not been stamped yet.
    pub async fn take_new<C: Change<Reply: Granting>>(
        self: &Arc<Self>,
        request: C,
        deadline: Instant,
    ) -> Result<Taken<C>> {
        let start = Instant::now();
        self.take(self.connection.stamp(request, deadline).await?, None, start..deadline).await
    }

    /// Like `take_new`, for a caller that may be cancelled.
    pub async fn take_for_caller<C: Change<Reply: Granting>>(
        self: &Arc<Self>,
        request: C,
        deadline: Instant,
    ) -> Result<Taken<C>> {
        let ((reply, replied), this) = (oneshot::channel(), self.clone());
        self.connection.spawn(async move {
            let taken = this.take_new(request, deadline).await;
            drop(reply.send(taken.map(|(grants, reply)| (this.guard(grants), reply))));
        });
        replied
            .await
            .unwrap_or_else(|_| Err(Error::runtime_gone()))
            .map(|(guard, reply)| (guard.accept().into_vec(), reply))
    }

    pub fn free_request<'a>(
        &self,
        grants: impl IntoIterator<Item = &'a Grant>,
    ) -> proto::FreeRequest {
        let grants = grants.into_iter().map(|&grant| grant.into()).collect();
        let (ledger, (owner, incarnation)) = (self.ledger.clone(), self.actor());
        proto::FreeRequest { ledger, grants, owner, incarnation, ..Default::default() }
    }

    pub fn next_free(&self, sweep: &Sweep) -> Option<proto::FreeRequest> {
        let (id, grants) = sweep.next_part()?;
        Some(proto::FreeRequest { request_id: id.clone(), ..self.free_request(grants) })
    }

    /// Frees `grants` in the background. They carry generations, so this cannot hit a later holder.
    pub fn give_back(self: &Arc<Self>, mut grants: Vec<Grant>) {
        if grants.is_empty() {
            return;
        }
        let mut unwanted = lock(&self.unwanted);
        if let Some(queue) = &mut *unwanted {
            grants.truncate(MAX_UNWANTED_GRANTS.saturating_sub(queue.len()));
            return queue.append(&mut grants);
        }
        *unwanted = Some(grants);
        drop(unwanted);
        let this = self.clone();
        self.connection.spawn(async move {
            while let Some(grants) = this.next_unwanted() {
                if let Err(error) = this.free_held(&grants).await {
                    log::warn!(target: LOG_TARGET, "unused handles were not given back: {error}");
                }
            }
        });
    }

    async fn free_held(&self, grants: &[Grant]) -> Result<()> {
        // These can pass: space may be made, and credentials replaced.
        let passing = [ErrorKind::DiskFull, ErrorKind::Unauthenticated];
        let mut sweep = Sweep::of_handles(grants);
        while let Some(request) = self.next_free(&sweep) {
            let deadline = Instant::now() + RETRY_SPAN;
            let reply = free_patiently(&self.connection, &request, &passing, deadline).await;
            sweep.record(&request, reply)?;
        }
        Ok(())
    }

    fn next_unwanted(&self) -> Option<Vec<Grant>> {
        let mut unwanted = lock(&self.unwanted);
        if unwanted.as_ref().is_some_and(Vec::is_empty) {
            *unwanted = None;
        }
        unwanted.as_mut().map(|queue| queue.split_off(queue.len().saturating_sub(MAX_EXTENTS)))
    }
}
