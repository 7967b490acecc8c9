//! The calls of `LedgerService`, each passed to the writer as a change or a read.

use std::{mem, sync::Arc};

use itertools::Itertools;
use tokio::sync::watch;
use tonic::{Request, Response, Status, Streaming};

use super::{
    pipeline::{self, Pipeline},
    replies,
    requests::{self, ChangeMessage},
    status::{refusal, refuse},
    streams::{Abandoned, Stream, Streams},
};
use crate::{
    engine::{Failure, Queue},
    extent::{self, Generation, Handle, MAX_EXTENTS},
    ledger::{Ledger, LedgerTime, MAX_LEDGERS, Outcome},
    proto::{ledger_service_server::LedgerService, *},
    store::backup,
};

const EXTENTS_PER_MESSAGE: usize = 2048;
const BACKUP_MESSAGE_BYTES: usize = 48 << 10;

type Reply<T> = Result<Response<T>, Status>;

pub struct Service {
    queue: Queue,
    streams: Streams,
    draining: watch::Receiver<()>,
}

impl Service {
    /// `draining` is closed when the server starts to stop.
    pub fn new(queue: Queue, draining: watch::Receiver<()>) -> Self {
        Self { queue, streams: Streams::new(), draining }
    }

    async fn change<T>(
        &self,
        request: Request<impl ChangeMessage>,
        reply: impl FnOnce(Outcome) -> T,
    ) -> Reply<T> {
        let (request, id) = request.into_inner().into_request()?;
        let outcome = self.queue.change(request).await.map_err(|failure| refusal(failure, &id))?;
        Ok(Response::new(reply(outcome)))
    }

    /// Reads one ledger between two batches. `weight` is the most extents the reply can hold.
    async fn read<T: Send + 'static>(
        &self,
        name: String,
        weight: usize,
        read: impl FnOnce(&Arc<Ledger>, LedgerTime) -> Result<T, Failure> + Send + 'static,
    ) -> Reply<T> {
        let name = requests::ledger_name(name)?;
        let reply = self
            .queue
            .read(weight, move |engine| read(engine.state().ledger(&name)?, engine.state().now()));
        Ok(Response::new(reply.await?))
    }
}

fn no_tokens() -> Status {
    refuse(ErrorReason::NotImplemented, "this server does not sign tokens")
}

#[tonic::async_trait]
impl LedgerService for Service {
    async fn allocate(&self, request: Request<AllocateRequest>) -> Reply<AllocateResponse> {
        self.change(request, Into::into).await
    }

    async fn free(&self, request: Request<FreeRequest>) -> Reply<FreeResponse> {
        self.change(request, Into::into).await
    }

    async fn claim(&self, request: Request<ClaimRequest>) -> Reply<ClaimResponse> {
        self.change(request, Into::into).await
    }

    type PipelineStream = pipeline::Replies;

    async fn pipeline(
        &self,
        request: Request<Streaming<PipelineRequest>>,
    ) -> Reply<Self::PipelineStream> {
        let (_, mut extensions, changes) = request.into_parts();
        let inflow =
            extensions.remove().ok_or_else(|| Status::internal("the gate was bypassed"))?;
        let (queue, draining) = (self.queue.clone(), self.draining.clone());
        Ok(Response::new(Pipeline { changes, inflow, queue, draining }.replies()))
    }

    async fn create_ledger(
        &self,
        request: Request<CreateLedgerRequest>,
    ) -> Reply<CreateLedgerResponse> {
        self.change(request, |_| CreateLedgerResponse {}).await
    }

    async fn add_ranges(&self, request: Request<AddRangesRequest>) -> Reply<AddRangesResponse> {
        self.change(request, |_| AddRangesResponse {}).await
    }

    async fn remove_ranges(
        &self,
        request: Request<RemoveRangesRequest>,
    ) -> Reply<RemoveRangesResponse> {
        self.change(request, |_| RemoveRangesResponse {}).await
    }

    async fn update_ledger(
        &self,
        request: Request<UpdateLedgerRequest>,
    ) -> Reply<UpdateLedgerResponse> {
        self.change(request, |_| UpdateLedgerResponse {}).await
    }

    async fn delete_ledger(
        &self,
        request: Request<DeleteLedgerRequest>,
    ) -> Reply<DeleteLedgerResponse> {
        self.change(request, |_| DeleteLedgerResponse {}).await
    }

    async fn resume_ledger(
        &self,
        request: Request<ResumeLedgerRequest>,
    ) -> Reply<ResumeLedgerResponse> {
        self.change(request, |_| ResumeLedgerResponse {}).await
    }

    async fn resolve(&self, request: Request<ResolveRequest>) -> Reply<ResolveResponse> {
        let ResolveRequest { ledger, handle } = request.into_inner();
        self.read(ledger, 0, move |ledger, _| {
            let place = Handle::new(handle).and_then(|handle| ledger.resolve(handle));
            Ok(ResolveResponse {
                state: place.map_or(HandleState::OutOfRange, |(list, _)| list.into()).into(),
                generation: place.and_then(|(_, generation)| generation).map_or(0, Generation::get),
            })
        })
        .await
    }

    async fn peek(&self, request: Request<PeekRequest>) -> Reply<PeekResponse> {
        let PeekRequest { ledger, count, within, partial } = request.into_inner();
        let selection = requests::selection(count, &within, partial)?;
        self.read(ledger, selection.weight(), move |ledger, now| {
            Ok(PeekResponse { grants: messages(&ledger.peek(&selection, now)?) })
        })
        .await
    }

    async fn get_stats(&self, request: Request<GetStatsRequest>) -> Reply<GetStatsResponse> {
        let name = request.into_inner().ledger;
        self.read(name, 0, |ledger, now| Ok(replies::stats(&ledger.stats(now)))).await
    }

    async fn get_ledger(&self, request: Request<GetLedgerRequest>) -> Reply<GetLedgerResponse> {
        self.read(request.into_inner().ledger, MAX_EXTENTS, |ledger, now| {
            let ranges = ledger.ranges().map(Into::into).collect();
            Ok(GetLedgerResponse { summary: Some(replies::summary(ledger, now)), ranges })
        })
        .await
    }

    async fn list_ledgers(&self, _: Request<ListLedgersRequest>) -> Reply<ListLedgersResponse> {
        let ledgers = self.queue.read(MAX_LEDGERS * 4, |engine| {
            let state = engine.state();
            Ok(state.ledgers().map(|ledger| replies::summary(ledger, state.now())).collect())
        });
        Ok(Response::new(ListLedgersResponse { ledgers: ledgers.await? }))
    }

    async fn get_store_info(&self, _: Request<GetStoreInfoRequest>) -> Reply<GetStoreInfoResponse> {
        Ok(Response::new(self.queue.read(0, |engine| Ok(replies::store_info(engine))).await?))
    }

    type ListExtentsStream = Stream<ListExtentsResponse>;

    async fn list_extents(
        &self,
        request: Request<ListExtentsRequest>,
    ) -> Reply<Self::ListExtentsStream> {
        let ListExtentsRequest { ledger, state } = request.into_inner();
        let list = requests::list(state)?;
        let slot = self.streams.slot().await?;
        let ledger = self.read(ledger, 0, |ledger, _| Ok(ledger.clone())).await?.into_inner();
        Ok(Response::new(slot.stream(move |sink| {
            let runs = ledger.runs(list, extent::Extent::ALL);
            let extents = runs.map(|run| Grant::new(run.extent, Generation::new(run.tag)));
            for chunk in &extents.chunks(EXTENTS_PER_MESSAGE) {
                sink.send(ListExtentsResponse { extents: chunk.collect() })?;
            }
            Ok(())
        })))
    }

    type BackupStream = Stream<BackupResponse>;

    async fn backup(&self, _: Request<BackupRequest>) -> Reply<Self::BackupStream> {
        let slot = self.streams.slot().await?;
        let taken = self.queue.read(0, |engine| Ok(engine.backup(backup::unix_nanos())));
        let (origin, snapshot) = taken.await?;
        Ok(Response::new(slot.stream(move |sink| {
            let mut data = Vec::new();
            backup::write(origin, &snapshot, |bytes| {
                data.extend_from_slice(bytes);
                while data.len() > BACKUP_MESSAGE_BYTES {
                    let rest = data.split_off(BACKUP_MESSAGE_BYTES);
                    sink.send(BackupResponse { data: mem::replace(&mut data, rest) })?;
                }
                Ok::<(), Abandoned>(())
            })?;
            sink.send(BackupResponse { data })
        })))
    }

    async fn issue_token(&self, _: Request<IssueTokenRequest>) -> Reply<IssueTokenResponse> {
        Err(no_tokens())
    }

    async fn verify_token(&self, _: Request<VerifyTokenRequest>) -> Reply<VerifyTokenResponse> {
        Err(no_tokens())
    }
}
