//! The calls that change nothing. Each reads the state between two batches.

mod listings;
mod tokens;
mod watch;

use std::sync::Arc;

use tokio::sync::Semaphore;
use tonic::Status;

use super::{access::Caller, fields, replies, requests::ChangeMessage, streams::Streams};
use crate::{
    engine::{Failure, Queue},
    extent::{Generation, Handle, MAX_EXTENTS},
    ledger::{Ledger, LedgerTime, MAX_LEDGERS, Outcome},
    proto::*,
};

const OWNERS_PER_PAGE: usize = 1024;

type Reply<T> = Result<T, Status>;

pub struct Sources {
    queue: Queue,
    streams: Streams,
    watches: Arc<Semaphore>,
}

impl Sources {
    pub fn new(queue: Queue) -> Self {
        Self {
            queue,
            streams: Streams::new(),
            watches: Arc::new(Semaphore::new(watch::MAX_WATCHES)),
        }
    }
}

/// The reads of one caller.
pub struct Reads {
    pub sources: Arc<Sources>,
    pub caller: Arc<Caller>,
}

impl Reads {
    /// Reads one ledger. `weight` is the most extents that the reply can hold.
    async fn ledger<T: Send + 'static>(
        &self,
        name: String,
        weight: usize,
        read: impl FnOnce(&Arc<Ledger>, LedgerTime) -> Result<T, Failure> + Send + 'static,
    ) -> Reply<T> {
        let name = fields::ledger_name(name, &self.caller)?;
        let reply = self
            .sources
            .queue
            .read(weight, move |engine| read(engine.state().ledger(&name)?, engine.state().now()));
        Ok(reply.await?)
    }

    pub async fn resolve(&self, request: ResolveRequest) -> Reply<ResolveResponse> {
        let ResolveRequest { ledger, handle } = request;
        self.ledger(ledger, 0, move |ledger, _| {
            let place = Handle::new(handle).and_then(|handle| ledger.resolve(handle));
            Ok(ResolveResponse {
                state: place.map_or(HandleState::OutOfRange, |(list, _)| list.into()).into(),
                generation: place.and_then(|(_, generation)| generation).map_or(0, Generation::get),
                owner: replies::owner_of(ledger, handle),
            })
        })
        .await
    }

    pub async fn peek(&self, request: PeekRequest) -> Reply<PeekResponse> {
        let PeekRequest { ledger, count, within, partial } = request;
        let selection = fields::selection(count, &within, partial)?;
        self.ledger(ledger, selection.weight(), move |ledger, now| {
            Ok(PeekResponse { grants: messages(&ledger.peek(&selection, now)?) })
        })
        .await
    }

    pub async fn get_stats(&self, request: GetStatsRequest) -> Reply<GetStatsResponse> {
        self.ledger(request.ledger, 0, |ledger, now| Ok(replies::stats(&ledger.stats(now)))).await
    }

    pub async fn get_ledger(&self, request: GetLedgerRequest) -> Reply<GetLedgerResponse> {
        self.ledger(request.ledger, MAX_EXTENTS, |ledger, now| {
            let ranges = ledger.ranges().map(Into::into).collect();
            Ok(GetLedgerResponse { summary: Some(replies::summary(ledger, now)), ranges })
        })
        .await
    }

    pub async fn list_ledgers(&self, _: ListLedgersRequest) -> Reply<ListLedgersResponse> {
        let caller = self.caller.clone();
        let ledgers = self.sources.queue.read(MAX_LEDGERS * 4, move |engine| {
            let state = engine.state();
            let seen = state.ledgers().filter(|ledger| caller.sees(ledger.name()));
            Ok(seen.map(|ledger| replies::summary(ledger, state.now())).collect())
        });
        Ok(ListLedgersResponse { ledgers: ledgers.await? })
    }

    pub async fn get_store_info(&self, _: GetStoreInfoRequest) -> Reply<GetStoreInfoResponse> {
        Ok(self.sources.queue.read(0, |engine| Ok(replies::store_info(engine))).await?)
    }

    pub async fn get_owner(&self, request: GetOwnerRequest) -> Reply<GetOwnerResponse> {
        let name = fields::name("owner", &request.owner)?.unwrap_or_default();
        self.ledger(request.ledger, 0, move |ledger, now| {
            Ok(GetOwnerResponse { owner: Some(replies::owner(ledger.owner(&name)?, now)) })
        })
        .await
    }

    pub async fn list_owners(&self, request: ListOwnersRequest) -> Reply<ListOwnersResponse> {
        let after = fields::name("after", &request.after)?.unwrap_or_default();
        self.ledger(request.ledger, OWNERS_PER_PAGE * 8, move |ledger, now| {
            let mut rest = ledger.owners().after(&after);
            let page = rest.by_ref().take(OWNERS_PER_PAGE);
            let owners = page.map(|owner| replies::owner(owner, now)).collect();
            Ok(ListOwnersResponse { owners, more: rest.next().is_some() })
        })
        .await
    }

    /// The dry run of a change.
    pub async fn preview<T: From<Outcome>>(&self, request: impl ChangeMessage) -> Reply<T> {
        let (request, _) = request.into_request(&self.caller)?;
        let outcome = self
            .sources
            .queue
            .read(Queue::weight_of(&request), move |it| Ok(it.state().preview(&request)?));
        Ok(outcome.await?.into())
    }

    pub async fn get_binding(&self, request: GetBindingRequest) -> Reply<GetBindingResponse> {
        let named = fields::one("handle", request.handle, request.generation)?;
        self.ledger(request.ledger, 0, move |ledger, _| {
            let handle = ledger.object(named)?.handle.get();
            Ok(GetBindingResponse { binding: Some(replies::binding(ledger, handle)) })
        })
        .await
    }

    pub async fn look_up(&self, request: LookUpRequest) -> Reply<LookUpResponse> {
        let LookUpRequest { ledger, key } = request;
        self.ledger(ledger, 0, move |ledger, _| {
            let handle = ledger.look_up(&key)?.map(|object| object.handle.get());
            Ok(LookUpResponse { binding: handle.map(|handle| replies::binding(ledger, handle)) })
        })
        .await
    }

    pub async fn list_exports(&self, request: ListExportsRequest) -> Reply<ListExportsResponse> {
        self.ledger(request.ledger, MAX_EXTENTS, |ledger, _| {
            Ok(ListExportsResponse {
                exports: ledger.exports().iter().map(replies::export).collect(),
            })
        })
        .await
    }
}
