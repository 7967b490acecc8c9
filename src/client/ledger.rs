//! The calls that a node makes on one ledger.

use std::{sync::Arc, time::Duration};

use super::{
    Allocation, Error, ExtentStream, Resolution, Result, Stats,
    connection::{Connection, new_request_id},
    reports::read_grants,
};
use crate::{
    extent::{Extent, Grant, Handle, List},
    proto::{self, messages},
};

/// One ledger of a store. It is cheap to clone, and many tasks can use it at once.
#[derive(Clone, Debug)]
pub struct Ledger {
    pub(super) connection: Connection,
    name: Arc<str>,
    request_id: Option<Arc<str>>,
}

impl Ledger {
    pub(super) fn new(connection: Connection, name: &str) -> Self {
        Self { connection, name: name.into(), request_id: None }
    }

    /// The ledger's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The same ledger, with another deadline for each call.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        let mut ledger = self.clone();
        ledger.connection.timeout = timeout;
        ledger
    }

    /// The same ledger, for one change under an id of your own instead of a random one.
    ///
    /// A node that stores the id first can repeat the change after its own crash, within 10
    /// minutes, and get the first reply.
    #[must_use]
    pub fn with_request_id(&self, id: &str) -> Self {
        Self { request_id: (!id.is_empty()).then(|| id.into()), ..self.clone() }
    }

    /// The `ledger` and `request_id` fields of a change.
    pub(super) fn envelope(&self) -> (String, String) {
        (self.name().into(), self.request_id.as_deref().map_or_else(new_request_id, Into::into))
    }

    /// Allocates one handle.
    pub async fn allocate_one(&self) -> Result<Grant> {
        self.allocate(1).await?.pop().ok_or_else(|| Error::malformed_reply("it grants nothing"))
    }

    /// Allocates a number of handles, or an [`Allocation`]. The grants are in the order taken.
    pub async fn allocate(&self, allocation: impl Into<Allocation>) -> Result<Vec<Grant>> {
        let Allocation { count, within, partial } = allocation.into();
        let ((ledger, request_id), within) = (self.envelope(), messages(&within));
        let request = proto::AllocateRequest { ledger, count, within, request_id, partial };
        read_grants(self.connection.change(request).await?.grants)
    }

    /// What [`allocate`](Self::allocate) would give now. Takes nothing.
    pub async fn peek(&self, allocation: impl Into<Allocation>) -> Result<Vec<Grant>> {
        let Allocation { count, within, partial } = allocation.into();
        let (ledger, within) = (self.name().into(), messages(&within));
        let request = proto::PeekRequest { ledger, count, within, partial };
        read_grants(self.connection.read(request).await?.grants)
    }

    /// Frees all of these handles or none, and returns how many there were.
    pub async fn free(&self, grants: &[Grant]) -> Result<u64> {
        self.send_free(messages(grants)).await
    }

    /// Like [`free`](Self::free), but whatever their generations. If one of the handles has been
    /// allocated again since you held it, this takes it from its new holder.
    pub async fn free_any_generation(&self, extents: &[Extent]) -> Result<u64> {
        self.send_free(extents.iter().map(|&extent| proto::Grant::new(extent, None)).collect())
            .await
    }

    async fn send_free(&self, grants: Vec<proto::Grant>) -> Result<u64> {
        let (ledger, request_id) = self.envelope();
        Ok(self.connection.change(proto::FreeRequest { ledger, grants, request_id }).await?.freed)
    }

    /// Allocates exactly these handles, all of which must be free.
    pub async fn claim(&self, extents: &[Extent]) -> Result<Vec<Grant>> {
        self.send_claim(extents, false).await
    }

    /// Tells a restored, paused ledger that these handles are in use, whichever list they are on.
    /// Those that it has as allocated keep their generation, and the others get a new one.
    pub async fn adopt(&self, extents: &[Extent]) -> Result<Vec<Grant>> {
        self.send_claim(extents, true).await
    }

    async fn send_claim(&self, extents: &[Extent], adopt: bool) -> Result<Vec<Grant>> {
        let (ledger, request_id) = self.envelope();
        let request = proto::ClaimRequest { ledger, extents: messages(extents), request_id, adopt };
        read_grants(self.connection.change(request).await?.grants)
    }

    /// Where a handle is now.
    pub async fn resolve(&self, handle: Handle) -> Result<Resolution> {
        let request = proto::ResolveRequest { ledger: self.name().into(), handle: handle.get() };
        Resolution::read(self.connection.read(request).await?)
    }

    /// One list as it stands now, lowest handle first.
    pub async fn extents(&self, list: List) -> Result<ExtentStream> {
        let (ledger, state) = (self.name().into(), proto::HandleState::from(list).into());
        let messages = self.connection.read(proto::ListExtentsRequest { ledger, state }).await?;
        Ok(ExtentStream::new(self.connection.clone(), messages))
    }

    /// The ledger's statistics.
    pub async fn stats(&self) -> Result<Stats> {
        let request = proto::GetStatsRequest { ledger: self.name().into() };
        Stats::read(self.connection.read(request).await?)
    }
}
