//! The calls that a node makes on one ledger.

use std::{fmt, sync::Arc, time::Duration};

use super::{
    reports::read_grants,
    requests::{duration_message, required},
};
use crate::{
    client::{
        Allocation, Error, ExtentStream, Resolution, Result, Stats, StatsStream,
        dispatch::{
            coalesce::{Coalescer, MAX_MERGED_SIZE},
            dispatcher::{Dispatcher, Granting, Taken, read_taken},
            sweep::Sweep,
        },
        transport::{calls::Change, connection::Connection},
    },
    extent::{Extent, Grant, Handle, List, count_handles},
    proto::{self, messages},
};

/// One ledger of a store. It is cheap to clone, and many tasks can use it at once.
#[derive(Clone)]
pub struct Ledger {
    pub(in crate::client) connection: Connection,
    pub(in crate::client) coalescer: Arc<Coalescer>,
    pub(in crate::client) request_id: Option<Arc<str>>,
    pub(in crate::client) export: Option<Arc<str>>,
    pub(super) key_id: Option<u8>,
    pub(super) is_forced: bool,
}

impl fmt::Debug for Ledger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ledger")
            .field("name", &self.name())
            .field("server", &self.connection.address())
            .finish()
    }
}

impl Ledger {
    pub(in crate::client) fn new(connection: Connection, coalescer: Arc<Coalescer>) -> Self {
        Self {
            connection,
            coalescer,
            request_id: None,
            export: None,
            key_id: None,
            is_forced: false,
        }
    }

    pub(super) fn acting_as(&self, owner: Option<&str>, incarnation: u64) -> Self {
        let connection = self.connection.with_liveness((incarnation > 0).then(Arc::default));
        let dispatcher = Dispatcher::new(connection.clone(), self.name(), owner, incarnation);
        Self { connection, coalescer: Arc::new(Coalescer::new(dispatcher)), ..self.clone() }
    }

    /// The ledger's name.
    pub fn name(&self) -> &str {
        &self.coalescer.dispatcher.ledger
    }

    /// The same ledger, with another deadline for each call.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        let mut ledger = self.clone();
        ledger.connection.timeout = timeout;
        ledger
    }

    /// The same ledger, with **every** change made under this id, as are those of its clones and
    /// owners. So a second allocation returns the handles of the first. An empty id means none.
    #[must_use]
    #[deprecated(note = "a second change through it gets the reply of the first; use `once`")]
    pub fn with_request_id(&self, id: &str) -> Self {
        self.under_id(Some(id).filter(|id| !id.is_empty()))
    }

    /// With an id, the result is good for one change only. With none, the connection identifies each.
    pub(crate) fn under_id(&self, id: Option<&str>) -> Self {
        Self { request_id: id.map(Into::into), ..self.clone() }
    }

    /// The `ledger` and `request_id` fields of a change.
    pub(in crate::client) fn envelope(&self) -> (String, String) {
        (self.name().into(), self.request_id.as_deref().unwrap_or_default().into())
    }

    /// The `owner` and `incarnation` fields of a change.
    pub(in crate::client) fn actor(&self) -> Result<(String, u64)> {
        let dispatcher = &self.coalescer.dispatcher;
        if let Some(name) = &dispatcher.owner {
            required("owner", name)?;
        }
        Ok(dispatcher.actor())
    }

    fn can_merge(&self, size: u64) -> bool {
        // An empty name has to reach `actor`, which refuses it.
        let is_plain =
            self.request_id.is_none() && self.coalescer.dispatcher.owner.as_deref() != Some("");
        is_plain && (1..=MAX_MERGED_SIZE as u64).contains(&size)
    }

    /// Makes a change that takes handles, unmerged. If it is cancelled they are given back, unless
    /// it has an id of the caller's.
    pub(in crate::client) async fn take<C: Change<Reply: Granting>>(
        &self,
        request: C,
    ) -> Result<Taken<C>> {
        if self.request_id.is_some() {
            return read_taken(self.connection.change(request).await?);
        }
        let taken = self.coalescer.dispatcher.take_for_caller(request, self.connection.deadline());
        taken.await.map_err(|error| self.connection.with_own_timeout(error))
    }

    pub(in crate::client) async fn allocate_request(
        &self,
        allocation: &Allocation,
    ) -> Result<proto::AllocateRequest> {
        if allocation.align.is_some() {
            self.connection.refuse_old_server("contiguous allocation").await?;
        }
        let ((ledger, request_id), (owner, incarnation)) = (self.envelope(), self.actor()?);
        Ok(proto::AllocateRequest {
            ledger,
            count: allocation.count,
            within: messages(&allocation.within),
            partial: allocation.partial,
            contiguous: allocation.align.is_some(),
            align: allocation.checked_align()?,
            request_id,
            owner,
            incarnation,
            ..Default::default()
        })
    }

    /// Passes on an error about handles that were just allocated, and gives those back.
    pub(super) fn give_back_after(&self, grants: &[Grant], error: Error) -> Error {
        // Under an id of the caller's, a repeat would get the same handles again.
        let is_kept = self.request_id.is_some();
        if !is_kept {
            self.coalescer.dispatcher.give_back(grants.into());
        }
        error.in_doubt(is_kept)
    }

    /// Allocates one handle.
    pub async fn allocate_one(&self) -> Result<Grant> {
        let grant = match self.can_merge(1) {
            true => self.coalescer.allocate(1, &self.connection).await?.pop(),
            false => Box::pin(self.allocate(1)).await?.pop(),
        };
        grant.ok_or_else(|| Error::malformed_reply("it grants nothing"))
    }

    /// Allocates a number of handles, or an [`Allocation`]. The grants are in the order taken.
    pub async fn allocate(&self, allocation: impl Into<Allocation>) -> Result<Vec<Grant>> {
        let allocation @ Allocation { count, partial, align, .. } = allocation.into();
        if allocation.within.is_empty() && !partial && align.is_none() && self.can_merge(count) {
            return Ok(self.coalescer.allocate(count as usize, &self.connection).await?.into_vec());
        }
        // Boxed, so that the future of a merged call stays small.
        let (grants, _) =
            Box::pin(async { self.take(self.allocate_request(&allocation).await?).await }).await?;
        allocation.check_block(&grants).map_err(|error| self.give_back_after(&grants, error))?;
        Ok(grants)
    }

    /// What [`allocate`](Self::allocate) would give now. Takes nothing.
    pub async fn peek(&self, allocation: impl Into<Allocation>) -> Result<Vec<Grant>> {
        let allocation = allocation.into();
        let request = proto::PeekRequest {
            ledger: self.name().into(),
            count: allocation.count,
            within: messages(&allocation.within),
            partial: allocation.partial,
            contiguous: allocation.align.is_some(),
            align: allocation.checked_align()?,
        };
        let grants = read_grants(&self.connection.read(request).await?.grants)?;
        allocation.check_block(&grants).map(|()| grants)
    }

    /// Frees all of these handles or none, whatever their references, and returns how many there
    /// were.
    pub async fn free(&self, grants: &[Grant]) -> Result<u64> {
        if !self.can_merge(grants.len() as u64) {
            return Box::pin(self.send_free(messages(grants))).await;
        }
        self.coalescer.free(grants, &self.connection).await?;
        Ok(count_handles(grants.iter().copied().map(Grant::extent)))
    }

    /// Frees those of the grants that are still held whole, with their generations, and skips the
    /// others. Returns how many handles it freed. So it can be repeated at any later time, as for
    /// frees that were queued on a disk. Each grant that it skips costs a few more calls.
    pub async fn free_if_held(&self, grants: &[Grant]) -> Result<u64> {
        // Refuses an empty name, which on the wire would mean any owner's handles.
        self.actor()?;
        let mut sweep = Sweep::of_whole_grants(grants);
        while let Some(request) = self.coalescer.dispatcher.next_free(&sweep) {
            let reply = self.connection.call(&request, None, self.connection.deadline()).await;
            sweep.record(&request, reply)?;
        }
        Ok(sweep.freed())
    }

    /// Like [`free`](Self::free), but whatever their generations. If one of the handles has been
    /// allocated again since you held it, this takes it from its new holder.
    pub async fn free_any_generation(&self, extents: &[Extent]) -> Result<u64> {
        self.send_free(extents.iter().map(|&extent| proto::Grant::new(extent, None)).collect())
            .await
    }

    async fn send_free(&self, grants: Vec<proto::Grant>) -> Result<u64> {
        let ((ledger, request_id), (owner, incarnation)) = (self.envelope(), self.actor()?);
        let request =
            proto::FreeRequest { ledger, grants, request_id, owner, incarnation, sequence: None };
        Ok(self.connection.change(request).await?.freed)
    }

    /// Allocates exactly these handles, all of which must be free.
    pub async fn claim(&self, extents: &[Extent]) -> Result<Vec<Grant>> {
        Ok(self.take(self.claim_request(extents, false)?).await?.0)
    }

    /// Tells a restored, paused ledger that these handles are in use, whichever list they are on.
    /// Those that it has as allocated keep their generation, and the others get a new one.
    pub async fn adopt(&self, extents: &[Extent]) -> Result<Vec<Grant>> {
        // Never given back: the handles are in use, whether or not the caller hears the reply.
        read_grants(&self.connection.change(self.claim_request(extents, true)?).await?.grants)
    }

    pub(super) fn claim_request(
        &self,
        extents: &[Extent],
        adopt: bool,
    ) -> Result<proto::ClaimRequest> {
        let ((ledger, request_id), (owner, incarnation)) = (self.envelope(), self.actor()?);
        Ok(proto::ClaimRequest {
            ledger,
            extents: messages(extents),
            request_id,
            adopt,
            owner,
            incarnation,
            sequence: None,
        })
    }

    /// Where a handle is now.
    pub async fn resolve(&self, handle: Handle) -> Result<Resolution> {
        let request = proto::ResolveRequest { ledger: self.name().into(), handle: handle.get() };
        Resolution::read(self.connection.read(request).await?)
    }

    /// One list as it stands now, lowest handle first.
    pub async fn extents(&self, list: List) -> Result<ExtentStream> {
        self.extents_of(list, String::new()).await
    }

    pub(super) async fn extents_of(&self, list: List, owner: String) -> Result<ExtentStream> {
        let (ledger, state) = (self.name().into(), proto::HandleState::from(list).into());
        let messages =
            self.connection.read(proto::ListExtentsRequest { ledger, state, owner }).await?;
        Ok(ExtentStream::new(self.connection.clone(), messages))
    }

    /// The ledger's statistics.
    pub async fn stats(&self) -> Result<Stats> {
        let request = proto::GetStatsRequest { ledger: self.name().into() };
        Stats::read(self.connection.read(request).await?)
    }

    /// The ledger's statistics now, and then at every `interval` of 100 ms to an hour.
    pub async fn watch_stats(&self, interval: Duration) -> Result<StatsStream> {
        let request = proto::WatchStatsRequest {
            ledger: self.name().into(),
            interval: Some(duration_message(interval)),
        };
        Ok(StatsStream::new(
            self.connection.clone(),
            self.connection.read(request).await?,
            interval,
        ))
    }
}
