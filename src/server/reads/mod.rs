//! The calls that change nothing. Each reads the state between two batches.

mod listings;
pub mod streams;
mod tokens;
mod watch;

use std::sync::Arc;

use tokio::sync::Semaphore;
use tonic::Status;

use self::streams::Streams;
use super::{
    access::Caller,
    messages::{fields, replies},
};
use crate::{
    engine::{Failure, Origin, Queue},
    extent::{Generation, Handle},
    ledger::{Ledger, LedgerTime, Selection, State},
    proto::*,
};

const OWNERS_PER_PAGE: usize = 1024;
/// What it costs to describe a ledger, an owner or an export, in extents.
const RECORD_COST: usize = 4;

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
    pub origin: Origin,
}

impl Reads {
    /// Reads a little of one ledger.
    async fn ledger<T: Send + 'static>(
        &self,
        name: String,
        read: impl FnOnce(&Arc<Ledger>, LedgerTime) -> Result<T, Failure> + Send + 'static,
    ) -> Reply<T> {
        self.weighed(name, (0, ()), |_, ()| 0, |ledger, (), now| read(ledger, now)).await
    }

    /// Reads one ledger, for an `input` that takes `size` extents. `cost` is its work, in extents.
    async fn weighed<I: Send + 'static, T: Send + 'static>(
        &self,
        name: String,
        (size, input): (usize, I),
        cost: fn(&Ledger, &I) -> usize,
        read: impl FnOnce(&Arc<Ledger>, I, LedgerTime) -> Result<T, Failure> + Send + 'static,
    ) -> Reply<T> {
        let name = fields::ledger_name(name, &self.caller)?;
        let reply = self.sources.queue.weighed_read(
            (&self.origin, &name),
            ((name.clone(), input, cost), size),
            |(name, input, cost), state| state.ledger(name).map_or(0, |it| cost(it, input)),
            |(name, input, _), store| {
                read(store.state().ledger(&name)?, input, store.state().now())
            },
        );
        Ok(reply.await?)
    }

    pub async fn resolve(&self, request: ResolveRequest) -> Reply<ResolveResponse> {
        let ResolveRequest { ledger, handle } = request;
        self.ledger(ledger, move |ledger, _| {
            let place = Handle::new(handle).and_then(|handle| ledger.resolve(handle));
            Ok(ResolveResponse {
                state: place.map_or(HandleState::OutOfRange, |(list, _)| list.into()).into(),
                generation: place.and_then(|(_, generation)| generation).map_or(0, Generation::get),
                owner: replies::owner_of(ledger, handle),
                reserved: ledger.reserved().tag_of(handle).is_some(),
            })
        })
        .await
    }

    pub async fn peek(&self, request: PeekRequest) -> Reply<PeekResponse> {
        let PeekRequest { ledger, count, within, partial, contiguous, align } = request;
        let selection =
            fields::selection(count, &within, fields::shape(partial, contiguous, align)?)?;
        let cost =
            |ledger: &Ledger, it: &Selection| it.within.len() + ledger.selection_cost(it) as usize;
        self.weighed(ledger, (selection.within.len(), selection), cost, |ledger, selection, now| {
            Ok(PeekResponse { grants: messages(&ledger.peek(&selection, now)?) })
        })
        .await
    }

    pub async fn get_stats(&self, request: GetStatsRequest) -> Reply<GetStatsResponse> {
        self.ledger(request.ledger, |ledger, now| Ok(replies::stats(&ledger.stats(now)))).await
    }

    pub async fn get_ledger(&self, request: GetLedgerRequest) -> Reply<GetLedgerResponse> {
        let cost = |ledger: &Ledger, (): &()| {
            (ledger.range_count() + ledger.reserved().extents()) as usize
        };
        self.weighed(request.ledger, (0, ()), cost, |ledger, (), now| {
            let ranges = ledger.ranges().map(Into::into).collect();
            let reserved = ledger.reserved().untagged().map(Into::into).collect();
            Ok(GetLedgerResponse { summary: Some(replies::summary(ledger, now)), ranges, reserved })
        })
        .await
    }

    pub async fn list_ledgers(&self, _: ListLedgersRequest) -> Reply<ListLedgersResponse> {
        let (queue, caller) = (&self.sources.queue, self.caller.clone());
        let cost = |_: &_, state: &State| RECORD_COST * state.ledger_count();
        let ledgers =
            queue.weighed_read((&self.origin, ""), (caller, 0), cost, |caller, engine| {
                let state = engine.state();
                let seen = state.ledgers().filter(|ledger| caller.sees(ledger.name()));
                Ok(seen.map(|ledger| replies::summary(ledger, state.now())).collect())
            });
        Ok(ListLedgersResponse { ledgers: ledgers.await? })
    }

    pub async fn get_store_info(&self, _: GetStoreInfoRequest) -> Reply<GetStoreInfoResponse> {
        Ok(self
            .sources
            .queue
            .read(&self.origin, "", |engine| Ok(replies::store_info(engine)))
            .await?)
    }

    pub async fn get_owner(&self, request: GetOwnerRequest) -> Reply<GetOwnerResponse> {
        let name = fields::name("owner", &request.owner)?.unwrap_or_default();
        self.ledger(request.ledger, move |ledger, now| {
            Ok(GetOwnerResponse { owner: Some(replies::owner(ledger.owner(&name)?, now)) })
        })
        .await
    }

    pub async fn list_owners(&self, request: ListOwnersRequest) -> Reply<ListOwnersResponse> {
        let after = fields::name("after", &request.after)?.unwrap_or_default();
        let cost = |ledger: &Ledger, _: &String| {
            RECORD_COST * ledger.owners().count().min(OWNERS_PER_PAGE)
        };
        self.weighed(request.ledger, (0, after), cost, |ledger, after, now| {
            let mut rest = ledger.owners().after(&after);
            let page = rest.by_ref().take(OWNERS_PER_PAGE);
            let owners = page.map(|owner| replies::owner(owner, now)).collect();
            Ok(ListOwnersResponse { owners, more: rest.next().is_some() })
        })
        .await
    }

    pub async fn get_binding(&self, request: GetBindingRequest) -> Reply<GetBindingResponse> {
        let named = fields::one("handle", request.handle, request.generation)?;
        self.ledger(request.ledger, move |ledger, _| {
            let handle = ledger.object(named)?.handle.get();
            Ok(GetBindingResponse { binding: Some(replies::binding(ledger, handle)) })
        })
        .await
    }

    pub async fn look_up(&self, request: LookUpRequest) -> Reply<LookUpResponse> {
        let LookUpRequest { ledger, key } = request;
        self.ledger(ledger, move |ledger, _| {
            let handle = ledger.look_up(&key)?.map(|object| object.handle.get());
            Ok(LookUpResponse { binding: handle.map(|handle| replies::binding(ledger, handle)) })
        })
        .await
    }

    pub async fn list_exports(&self, request: ListExportsRequest) -> Reply<ListExportsResponse> {
        let cost = |ledger: &Ledger, (): &()| {
            ledger.exports().iter().map(|export| RECORD_COST + export.networks.len()).sum()
        };
        self.weighed(request.ledger, (0, ()), cost, |ledger, (), _| {
            Ok(ListExportsResponse {
                exports: ledger.exports().iter().map(replies::export).collect(),
            })
        })
        .await
    }
}
