//! The calls that change nothing. Each reads the last view that the writer has published.

mod listings;
pub mod streams;
mod tokens;
mod watch;

use std::{io, sync::Arc};

use tokio::sync::Semaphore;
use tonic::Status;

use self::streams::Streams;
use super::{
    access::Caller,
    messages::{fields, replies},
    mode::Mode,
};
use crate::{
    engine::{Failure, LongReads, MAX_SMALL_COST, Origin, View, Views},
    extent::{Generation, Handle},
    ledger::{self, Ledger, LedgerTime, Outcome, Refusal, Selection},
    proto::*,
};

const OWNERS_PER_PAGE: usize = 1024;
/// What it costs to describe a ledger, an owner or an export, in extents.
const RECORD_COST: usize = 4;

type Reply<T> = Result<T, Status>;

/// What the reads of all callers share.
pub struct Sources {
    views: Views,
    mode: Mode,
    long_reads: LongReads,
    streams: Streams,
    watches: Arc<Semaphore>,
}

impl Sources {
    pub fn new(views: Views, mode: Mode) -> io::Result<Self> {
        Ok(Self {
            long_reads: LongReads::start(views.clone())?,
            views,
            mode,
            streams: Streams::new(),
            watches: Arc::new(Semaphore::new(watch::MAX_WATCHES)),
        })
    }

    /// A view that shows every change which was answered before now.
    async fn view(&self) -> Result<Arc<View>, Failure> {
        if let Some(cluster) = self.mode.cluster()
            && !Box::pin(cluster.confirmations.are_current(&self.views)).await
        {
            return Err(Failure::NoLeader);
        }
        self.views.last().await
    }

    /// Like `view`, and with the ledger's lists as they are by now: it waits for a rotation that is due.
    async fn rotated_view(&self, ledger: &str) -> Result<Arc<View>, Failure> {
        let view = self.view().await?;
        let next = view.state.ledgers.named(ledger).ok().and_then(|it| it.next_rotation());
        let (Some(due), term) = (next.filter(|&it| it <= view.now()), view.term) else {
            return Ok(view);
        };
        drop(view);
        self.views.when(|it| it.state.now() >= due || it.clock.is_none() || it.term != term).await
    }
}

fn of_ledger<T>(
    view: &View,
    name: &str,
    read: impl FnOnce(&Arc<Ledger>, LedgerTime) -> Result<T, Refusal>,
) -> Result<T, Failure> {
    Ok(read(view.state.ledgers.named(name)?, view.now())?)
}

/// The reads of one caller.
pub struct Reads {
    pub sources: Arc<Sources>,
    pub caller: Arc<Caller>,
    pub origin: Origin,
}

impl Reads {
    /// Reads a little of one ledger's lists.
    async fn lists<T>(
        &self,
        name: String,
        read: impl FnOnce(&Arc<Ledger>, LedgerTime) -> Result<T, Refusal>,
    ) -> Reply<T> {
        let name = fields::ledger_name(name, &self.caller)?;
        let view = self.sources.rotated_view(&name).await?;
        Ok(of_ledger(&view, &name, read)?)
    }

    /// Reads a little of what is attached to one ledger's allocated handles.
    async fn objects<T>(
        &self,
        name: String,
        read: impl FnOnce(&Arc<Ledger>, LedgerTime) -> Result<T, Refusal>,
    ) -> Reply<T> {
        let name = fields::ledger_name(name, &self.caller)?;
        Ok(of_ledger(&*self.sources.view().await?, &name, read)?)
    }

    /// Reads one ledger, for an `input` that takes `size` extents. `cost` is its work, in extents.
    async fn weighed<I: Send + 'static, T: Send + 'static>(
        &self,
        name: String,
        (size, input): (usize, I),
        cost: fn(&Ledger, &I) -> usize,
        read: impl FnOnce(&Arc<Ledger>, I, LedgerTime) -> Result<T, Refusal> + Send + 'static,
    ) -> Reply<T> {
        let name = fields::ledger_name(name, &self.caller)?;
        let view = self.sources.rotated_view(&name).await?;
        let (cost, own) =
            (view.state.ledgers.named(&name).map_or(0, |it| cost(it, &input)), name.clone());
        let read = move |view: &View| of_ledger(view, &own, |ledger, now| read(ledger, input, now));
        self.by_cost(view, &name, (size, cost), read).await
    }

    /// Makes a read here if that is little work, and else in its turn among the long ones. It takes
    /// `size` extents while it waits. `ledger` is empty if it is about the whole store.
    async fn by_cost<T: Send + 'static>(
        &self,
        view: Arc<View>,
        ledger: &str,
        (size, cost): (usize, usize),
        read: impl FnOnce(&View) -> Result<T, Failure> + Send + 'static,
    ) -> Reply<T> {
        if cost <= MAX_SMALL_COST {
            return Ok(read(&view)?);
        }
        drop(view);
        Ok(Box::pin(self.sources.long_reads.run(&self.origin, ledger, size, read)).await?)
    }

    /// The dry run of a change.
    pub async fn preview(&self, request: ledger::Request) -> Reply<Outcome> {
        let (ledger, size) = (request.ledger.clone(), request.size());
        let view = self.sources.rotated_view(&ledger).await?;
        let cost =
            size + view.state.ledgers.named(&ledger).map_or(0, |it| it.cost(&request) as usize);
        self.by_cost(view, &ledger, (size, cost), move |it| Ok(it.state.preview(&request)?)).await
    }

    pub async fn resolve(&self, request: ResolveRequest) -> Reply<ResolveResponse> {
        let ResolveRequest { ledger, handle } = request;
        self.lists(ledger, move |ledger, _| {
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
        self.lists(request.ledger, |ledger, now| Ok(replies::stats(&ledger.stats(now)))).await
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
        let (view, caller) = (self.sources.view().await?, self.caller.clone());
        let cost = RECORD_COST * view.state.ledgers.count();
        let list = move |view: &View| {
            let seen = view.state.ledgers.by_name().filter(|ledger| caller.sees(ledger.name()));
            Ok(seen.map(|ledger| replies::summary(ledger, view.now())).collect())
        };
        Ok(ListLedgersResponse { ledgers: self.by_cost(view, "", (0, cost), list).await? })
    }

    pub async fn get_store_info(&self, _: GetStoreInfoRequest) -> Reply<GetStoreInfoResponse> {
        Ok(replies::store_info(&*self.sources.view().await?))
    }

    pub async fn get_owner(&self, request: GetOwnerRequest) -> Reply<GetOwnerResponse> {
        let name = fields::name("owner", &request.owner)?.unwrap_or_default();
        self.objects(request.ledger, move |ledger, now| {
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
        self.objects(request.ledger, move |ledger, _| {
            let handle = ledger.object(named)?.handle.get();
            Ok(GetBindingResponse { binding: Some(replies::binding(ledger, handle)) })
        })
        .await
    }

    pub async fn look_up(&self, request: LookUpRequest) -> Reply<LookUpResponse> {
        let LookUpRequest { ledger, key } = request;
        self.objects(ledger, move |ledger, _| {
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
