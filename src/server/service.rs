//! The table of `LedgerService`'s calls: who may make each, and whether it is a change or a read.

use std::{collections::HashMap, sync::Arc};

use bytes::Bytes;
use futures_util::{
    Stream, StreamExt,
    future::BoxFuture,
    stream::{self, BoxStream},
};
use prost::Message;
use tokio::sync::watch;
use tonic::{
    Request, Response, Status, Streaming,
    body::Body,
    server::{Grpc, ServerStreamingService, StreamingService},
};
use tonic_prost::ProstCodec;

use super::{
    Edge,
    access::{Caller, Need, Pass},
    members::Standing,
    pipeline::{self, Pipeline},
    reads::{Reads, Sources},
    requests::ChangeMessage,
    status::{no_such_call, refusal},
};
use crate::{
    engine::Queue,
    ledger::{self, Action, ImportStep, Outcome, OwnerAction},
    proto::*,
};

/// The messages of a reply. Most have one.
type Replies = BoxStream<'static, Result<Bytes, Status>>;
type Handler = fn(Call, Bytes) -> BoxFuture<'static, Result<Replies, Status>>;

pub struct Service {
    queue: Queue,
    sources: Arc<Sources>,
    standing: Standing,
    edge: Edge,
    draining: watch::Receiver<()>,
    calls: HashMap<&'static str, (Need, Handler)>,
}

/// A call whose caller has the role that it needs.
struct Call {
    service: Arc<Service>,
    name: &'static str,
    pass: Pass,
    caller: Arc<Caller>,
}

/// A change needs nothing but its two conversions. `Caller::admit` asks more of a few changes than
/// their rows do. A read is the method of that name of `Reads`.
macro_rules! calls {
    (
        changes { $($to_change:ident: $change:ident($request:ty) -> $reply:ty;)* }
        reads { $($to_read:ident: $read:ident by $method:ident;)* }
        others { $($need:ident: $other:ident = |$call:ident, $it:ident| $body:expr;)* }
    ) => {
        fn calls() -> HashMap<&'static str, (Need, Handler)> {
            let rows: [(&str, Need, Handler); _] = [
                $((stringify!($change), Need::$to_change, |call, bytes| call.change::<$request, $reply>(decode(bytes))),)*
                $((stringify!($read), Need::$to_read, |call, bytes| {
                    Box::pin(async move { Ok(one(call.reads().$method(decode(bytes)?).await?)) })
                }),)*
                $((stringify!($other), Need::$need, |$call, $it| Box::pin(async move { $body })),)*
            ];
            rows.into_iter().map(|(name, need, handler)| (name, (need, handler))).collect()
        }
    };
}

calls! {
    changes {
        Node: Allocate(AllocateRequest) -> AllocateResponse;
        Node: Free(FreeRequest) -> FreeResponse;
        Node: Claim(ClaimRequest) -> ClaimResponse;
        Admin: CreateLedger(CreateLedgerRequest) -> CreateLedgerResponse;
        Admin: AddRanges(AddRangesRequest) -> AddRangesResponse;
        Admin: RemoveRanges(RemoveRangesRequest) -> RemoveRangesResponse;
        Admin: UpdateLedger(UpdateLedgerRequest) -> UpdateLedgerResponse;
        Admin: DeleteLedger(DeleteLedgerRequest) -> DeleteLedgerResponse;
        Admin: ResumeLedger(ResumeLedgerRequest) -> ResumeLedgerResponse;
        Node: StartOwner(StartOwnerRequest) -> StartOwnerResponse;
        Node: RenewLease(RenewLeaseRequest) -> RenewLeaseResponse;
        Node: Transfer(TransferRequest) -> TransferResponse;
        Node: ReleaseAll(ReleaseAllRequest) -> ReleaseAllResponse;
        Admin: SetQuota(SetQuotaRequest) -> SetQuotaResponse;
        Admin: DeleteOwner(DeleteOwnerRequest) -> DeleteOwnerResponse;
        Node: GetOrAllocate(GetOrAllocateRequest) -> GetOrAllocateResponse;
        Node: Bind(BindRequest) -> BindResponse;
        Node: Acquire(AcquireRequest) -> AcquireResponse;
        Node: Release(ReleaseRequest) -> ReleaseResponse;
        Admin: RotateKey(RotateKeyRequest) -> RotateKeyResponse;
        Admin: RetireKey(RetireKeyRequest) -> RetireKeyResponse;
        Admin: CreateExport(CreateExportRequest) -> CreateExportResponse;
        Admin: UpdateExport(UpdateExportRequest) -> UpdateExportResponse;
        Admin: DeleteExport(DeleteExportRequest) -> DeleteExportResponse;
    }
    reads {
        Reader: Resolve by resolve;
        Reader: Peek by peek;
        Reader: GetStats by get_stats;
        Reader: GetLedger by get_ledger;
        Reader: ListLedgers by list_ledgers;
        Reader: GetStoreInfo by get_store_info;
        Reader: GetOwner by get_owner;
        Reader: ListOwners by list_owners;
        Reader: GetBinding by get_binding;
        Reader: LookUp by look_up;
        Node: IssueToken by issue_token;
        Node: IssueTokens by issue_tokens;
        Reader: VerifyToken by verify_token;
        Reader: VerifyTokens by verify_tokens;
        Keys: GetKeys by get_keys;
        Reader: ListExports by list_exports;
    }
    others {
        Reader: ListExtents = |call, it| call.reads().list_extents(decode(it)?).await.map(many);
        Reader: ListBindings = |call, it| call.reads().list_bindings(decode(it)?).await.map(many);
        Admin: Backup = |call, it| call.reads().backup(decode(it)?).await.map(many);
        Reader: WatchStats = |call, it| call.watch_stats(decode(it)?).await;
        Node: Reconcile = |call, it| call.reconcile(decode(it)?).await;
        Admin: Import = |call, it| call.import(decode(it)?).await;
        Reader: GetCluster = |call, it| call.get_cluster(decode(it)?).await;
        Admin: AddMember = |call, it| call.add_member(decode(it)?).await;
        Admin: RemoveMember = |call, it| call.remove_member(decode(it)?).await;
    }
}

fn decode<M: Message + Default>(bytes: Bytes) -> Result<M, Status> {
    M::decode(bytes).map_err(|error| Status::internal(error.to_string()))
}

fn one(message: impl Message) -> Replies {
    stream::iter([Ok(message.encode_to_vec().into())]).boxed()
}

fn many(messages: impl Stream<Item = Result<impl Message, Status>> + Send + 'static) -> Replies {
    messages.map(|message| Ok(message?.encode_to_vec().into())).boxed()
}

/// Whether a change is rare and far-reaching enough to be logged.
fn is_notable(request: &ledger::Request) -> bool {
    use OwnerAction::{Reconcile, Renew, Transfer};
    !matches!(
        request.action,
        Action::Allocate(..)
            | Action::Free(_)
            | Action::Claim { .. }
            | Action::Binding(_)
            | Action::Owner(Renew | Reconcile { .. } | Transfer { handles: Some(_), .. })
            | Action::Import(_, ImportStep::Claim(_))
    )
}

impl Call {
    fn reads(&self) -> Reads {
        Reads { caller: self.caller.clone(), sources: self.service.sources.clone() }
    }

    fn change<M: ChangeMessage, T: From<Outcome> + Message>(
        self,
        message: Result<M, Status>,
    ) -> BoxFuture<'static, Result<Replies, Status>> {
        let request = message.and_then(|message| message.into_request(&self.caller));
        Box::pin(self.commit(request, |outcome| one(T::from(outcome))))
    }

    async fn commit(
        self,
        request: Result<(ledger::Request, String), Status>,
        reply: fn(Outcome) -> Replies,
    ) -> Result<Replies, Status> {
        let (request, id) = request?;
        let notable = is_notable(&request).then(|| {
            let is_on_keys = matches!(request.action, Action::RotateKey(_) | Action::RetireKey(_));
            (
                (!is_on_keys).then(|| request.ledger.clone()),
                request.owner.as_ref().map(|it| it.name.clone()),
            )
        });
        let outcome =
            self.service.queue.change(request).await.map_err(|failure| refusal(failure, &id))?;
        if let Some((ledger, owner)) = notable {
            tracing::info!(call = self.name, caller = self.caller.name, ledger, owner, "changed");
        }
        Ok(reply(outcome))
    }

    async fn reconcile(self, request: ReconcileRequest) -> Result<Replies, Status> {
        match request.dry_run {
            true => self.reads().preview::<ReconcileResponse>(request).await.map(one),
            false => self.change::<_, ReconcileResponse>(Ok(request)).await,
        }
    }

    async fn import(self, request: ImportRequest) -> Result<Replies, Status> {
        use import_request::{Begin, Step};
        match request.step {
            Some(Step::Begin(Begin { check_only: true, .. })) => {
                self.reads().preview::<ImportResponse>(request).await.map(one)
            }
            _ => self.change::<_, ImportResponse>(Ok(request)).await,
        }
    }

    async fn watch_stats(self, request: WatchStatsRequest) -> Result<Replies, Status> {
        self.reads().watch_stats(request, self.pass, self.service.draining.clone()).await.map(many)
    }

    async fn get_cluster(self, request: GetClusterRequest) -> Result<Replies, Status> {
        Ok(one(self.service.standing.status(request.only_self).await))
    }

    async fn add_member(self, request: AddMemberRequest) -> Result<Replies, Status> {
        self.service.standing.require_cluster()?.add(request.node_id, request.address).await?;
        tracing::info!(
            call = self.name,
            caller = self.caller.name,
            member = request.node_id,
            "changed"
        );
        Ok(one(AddMemberResponse {}))
    }

    async fn remove_member(self, request: RemoveMemberRequest) -> Result<Replies, Status> {
        self.service.standing.require_cluster()?.remove(request.node_id).await?;
        tracing::info!(
            call = self.name,
            caller = self.caller.name,
            member = request.node_id,
            "changed"
        );
        Ok(one(RemoveMemberResponse {}))
    }
}

impl Service {
    /// `draining` is closed when the server starts to stop.
    pub(super) fn new(
        queue: Queue,
        standing: Standing,
        edge: Edge,
        draining: watch::Receiver<()>,
    ) -> Self {
        Self {
            sources: Arc::new(Sources::new(queue.clone())),
            queue,
            standing,
            edge,
            draining,
            calls: calls(),
        }
    }

    pub async fn call(self: &Arc<Self>, request: http::Request<Body>) -> http::Response<Body> {
        let name = request.uri().path().splitn(3, '/').nth(2).unwrap_or_default();
        match self.calls.get_key_value(name) {
            Some((name, &row)) => {
                Grpc::new(Verbatim).server_streaming(Row(self.clone(), name, row), request).await
            }
            None if name == "Pipeline" => {
                Grpc::new(ProstCodec::default()).streaming(&**self, request).await
            }
            None => no_such_call().into_http(),
        }
    }

    fn pipeline(
        &self,
        request: Request<Streaming<PipelineRequest>>,
    ) -> Result<pipeline::Replies, Status> {
        let (pass, meters) =
            (Pass::of(&self.edge.guard, request.extensions()), self.edge.meters.clone());
        pass.show(Need::Node)?;
        let (_, mut extensions, changes) = request.into_parts();
        let inflow =
            extensions.remove().ok_or_else(|| Status::internal("the gate was bypassed"))?;
        let (queue, draining) = (self.queue.clone(), self.draining.clone());
        Ok(Pipeline { changes, inflow, queue, pass, meters, draining }.replies())
    }
}

struct Row(Arc<Service>, &'static str, (Need, Handler));

impl ServerStreamingService<Bytes> for Row {
    type Response = Bytes;
    type ResponseStream = Replies;
    type Future = BoxFuture<'static, Result<Response<Replies>, Status>>;

    fn call(&mut self, request: Request<Bytes>) -> Self::Future {
        let &mut Self(ref service, name, (need, handler)) = self;
        let (service, pass) =
            (service.clone(), Pass::of(&service.edge.guard, request.extensions()));
        Box::pin(async move {
            let call = Call { caller: pass.show(need)?, service, name, pass };
            handler(call, request.into_inner()).await.map(Response::new)
        })
    }
}

impl StreamingService<PipelineRequest> for &Service {
    type Response = PipelineResponse;
    type ResponseStream = pipeline::Replies;
    type Future = std::future::Ready<Result<Response<pipeline::Replies>, Status>>;

    fn call(&mut self, request: Request<Streaming<PipelineRequest>>) -> Self::Future {
        std::future::ready(self.pipeline(request).map(Response::new))
    }
}
