//! The table of `LedgerService`'s calls: who may make each, and whether it is a change or a read.

use std::{io, sync::Arc};

use bytes::Bytes;
use foldhash::HashMap;
use futures_util::future::BoxFuture;
use http::{Response, request::Parts};
use prost::Message;
use prost_types::MethodDescriptorProto;
use tokio::sync::watch;
use tonic::Status;

use super::{call_context::CallContext, pipeline::Pipeline};
use crate::{
    cluster::MembershipChanges,
    engine::{Engine, Failure, Origin},
    ledger::{self, Action, FormatVersion, ImportStep, Outcome, OwnerAction},
    proto::*,
    server::{
        access::{AuthContext, Caller, Permission},
        messages::{
            requests::ChangeMessage,
            status::{no_such_call, refusal},
        },
        metrics::{CallMetrics, Metrics},
        mode::Mode,
        reads::{Reads, Sources},
        transport::{
            Budget, Buffered, Content, Decoder, Messages,
            grpc::{self, Encoding},
        },
    },
};

type Handler = fn(Call, Bytes) -> BoxFuture<'static, Result<Content, Status>>;

/// One of the service's calls.
pub struct Method {
    pub name: &'static str,
    permission: Permission,
    /// `None` for the one whose requests are a stream.
    handler: Option<Handler>,
    pub has_streamed_reply: bool,
    pub metrics: CallMetrics,
}

impl Method {
    /// Renewals are exempt from the limits that other calls can use up.
    pub fn is_renewal(&self) -> bool {
        self.name == "RenewLease"
    }

    pub fn has_streamed_request(&self) -> bool {
        self.handler.is_none()
    }
}

pub struct Service {
    pub context: Arc<CallContext>,
    sources: Arc<Sources>,
    mode: Mode,
    methods: HashMap<&'static str, Method>,
}

/// A call that has passed the router, to be served here or by the leader.
pub struct Incoming<'a> {
    pub method: &'a Method,
    pub head: &'a Parts,
    pub payload: Payload,
    pub origin: Origin,
    /// For a stream of requests.
    pub budget: &'a Arc<Budget>,
}

/// A request's messages. Only a whole one can be sent a second time.
pub enum Payload {
    /// The one message, inflated.
    Whole(Bytes),
    Stream(Option<Buffered>, Encoding),
}

/// A call whose caller has the role that it needs.
struct Call {
    service: Arc<Service>,
    name: &'static str,
    origin: Origin,
    auth: AuthContext,
    caller: Arc<Caller>,
}

/// A change as the ledger takes it, its request id, and whether it is only a dry run.
type DecodedChange = ((ledger::Request, String), bool);

/// Each row begins with the permission that its call needs, and `Caller::admit` asks more of a few
/// changes. A change names its request and reply messages, and a read its method of `Reads`.
macro_rules! calls {
    (
        changes { $($to_change:ident: $change:ident($request:ty) -> $reply:ty;)* }
        reads { $($to_read:ident: $read:ident by $method:ident;)* }
        others { $($permission:ident: $other:ident = |$call:ident, $it:ident| $body:expr;)* }
    ) => {
        fn rows() -> impl Iterator<Item = (&'static str, Permission, Option<Handler>)> {
            let rows: [(&str, Permission, Handler); _] = [
                $((stringify!($change), Permission::$to_change, |call, bytes| Box::pin(call.change(bytes, decode_change::<$request>, reply::<$reply>))),)*
                $((stringify!($read), Permission::$to_read, |call, bytes| {
                    Box::pin(async move { Ok(Content::one(call.reads().$method(call.decode(bytes).await?).await?)) })
                }),)*
                $((stringify!($other), Permission::$permission, |$call, $it| Box::pin(async move { $body })),)*
            ];
            let rows = rows.into_iter().map(|(name, permission, handler)| (name, permission, Some(handler)));
            rows.chain([("Pipeline", Permission::Node, None)])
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
        Admin: Reserve(ReserveRequest) -> ReserveResponse;
        Admin: Unreserve(UnreserveRequest) -> UnreserveResponse;
        Admin: UpdateLedger(UpdateLedgerRequest) -> UpdateLedgerResponse;
        Admin: DeleteLedger(DeleteLedgerRequest) -> DeleteLedgerResponse;
        Admin: ResumeLedger(ResumeLedgerRequest) -> ResumeLedgerResponse;
        Node: OpenSession(OpenSessionRequest) -> OpenSessionResponse;
        Node: CloseSession(CloseSessionRequest) -> CloseSessionResponse;
        Node: StartOwner(StartOwnerRequest) -> StartOwnerResponse;
        Node: Reconcile(ReconcileRequest) -> ReconcileResponse;
        Admin: Import(ImportRequest) -> ImportResponse;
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
        Reader: ListExtents = |call, it| call.reads().list_extents(grpc::decode(it)?).await.map(Content::many);
        Reader: ListBindings = |call, it| call.reads().list_bindings(grpc::decode(it)?).await.map(Content::many);
        Admin: Backup = |call, it| call.reads().backup(grpc::decode(it)?).await.map(Content::many);
        Reader: WatchStats = |call, it| call.watch_stats(grpc::decode(it)?).await;
        Reader: GetCluster = |call, it| call.get_cluster(grpc::decode(it)?).await;
        Admin: Upgrade = |call, it| call.upgrade(grpc::decode(it)?).await;
        Admin: AddMember = |call, it| call.add_member(grpc::decode(it)?).await;
        Admin: AddLearner = |call, it| call.add_learner(grpc::decode(it)?).await;
        Admin: PromoteLearner = |call, it| call.promote_learner(grpc::decode(it)?).await;
        Admin: TransferLeader = |call, it| call.transfer_leader(grpc::decode(it)?).await;
        Admin: RemoveMember = |call, it| call.remove_member(grpc::decode(it)?).await;
    }
}

fn decode_change<M: ChangeMessage + Default>(
    bytes: Bytes,
    caller: &Caller,
) -> Result<DecodedChange, Status> {
    let message: M = grpc::decode(bytes)?;
    let is_dry_run = message.is_dry_run();
    Ok((message.into_request(caller)?, is_dry_run))
}

fn reply<T: From<Outcome> + Message>(outcome: Outcome) -> Content {
    Content::one(T::from(outcome))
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
            | Action::Session(_)
            | Action::Owner(Renew | Reconcile { .. } | Transfer { handles: Some(_), .. })
            | Action::Import(_, ImportStep::Claim(_))
    )
}

impl Call {
    fn reads(&self) -> Reads {
        let (caller, origin) = (self.caller.clone(), self.origin.clone());
        Reads { caller, origin, sources: self.service.sources.clone() }
    }

    async fn decode<M: Message + Default + 'static>(&self, bytes: Bytes) -> Result<M, Status> {
        self.service.context.decoder.decode(self.origin.connection, bytes, grpc::decode).await
    }

    async fn change(
        self,
        bytes: Bytes,
        decode_change: fn(Bytes, &Caller) -> Result<DecodedChange, Status>,
        reply: fn(Outcome) -> Content,
    ) -> Result<Content, Status> {
        let (CallContext { queue, decoder, .. }, caller) =
            (&*self.service.context, self.caller.clone());
        let decoded =
            decoder.decode(self.origin.connection, bytes, move |it| decode_change(it, &caller));
        let ((request, id), is_dry_run) = decoded.await?;
        if is_dry_run {
            return Ok(reply(Box::pin(self.reads().preview(request)).await?));
        }
        let notable = is_notable(&request).then(|| {
            let is_on_keys = matches!(request.action, Action::RotateKey(_) | Action::RetireKey(_));
            (
                (!is_on_keys).then(|| request.ledger.clone()),
                request.owner.as_ref().map(|it| it.name.clone()),
            )
        });
        let outcome =
            queue.change(&self.origin, request).await.map_err(|failure| refusal(failure, &id))?;
        if let Some((ledger, owner)) = notable {
            tracing::info!(call = self.name, caller = self.caller.name, ledger, owner, "changed");
        }
        Ok(reply(outcome))
    }

    async fn watch_stats(self, request: WatchStatsRequest) -> Result<Content, Status> {
        self.reads()
            .watch_stats(request, self.auth, self.service.context.draining.clone())
            .await
            .map(Content::many)
    }

    async fn get_cluster(self, request: GetClusterRequest) -> Result<Content, Status> {
        if let Some((known, cluster)) = request.known_leader_id.zip(self.service.mode.cluster()) {
            let mut draining = self.service.context.draining.clone();
            tokio::select! {
                () = cluster.status.until_leader_is_not(known) => {}
                _ = draining.changed() => {}
            }
        }
        Ok(Content::one(self.service.mode.status(request.only_self).await))
    }

    async fn upgrade(self, UpgradeRequest {}: UpgradeRequest) -> Result<Content, Status> {
        let newest = FormatVersion::NEWEST;
        let request = ledger::Request::plain("", Action::Upgrade(newest));
        let raise = || self.service.context.queue.change(&self.origin, request);
        let reply = UpgradeResponse::from(match self.service.mode.cluster() {
            Some(cluster) => cluster.membership.upgrade(raise).await?,
            None => raise().await?,
        });
        if reply.previous_format_version < newest.0 {
            tracing::info!(call = self.name, caller = self.caller.name, format = %newest, "changed");
        }
        Ok(Content::one(reply))
    }

    fn membership(&self) -> Result<&MembershipChanges, Status> {
        Ok(&self.service.mode.require_cluster()?.membership)
    }

    fn changed_member(&self, member: u64, reply: impl Message) -> Result<Content, Status> {
        tracing::info!(call = self.name, caller = self.caller.name, member, "changed");
        Ok(Content::one(reply))
    }

    async fn add_member(self, request: AddMemberRequest) -> Result<Content, Status> {
        self.membership()?.add(request.node_id, request.address, false).await?;
        self.changed_member(request.node_id, AddMemberResponse {})
    }

    async fn add_learner(self, request: AddLearnerRequest) -> Result<Content, Status> {
        self.membership()?.add(request.node_id, request.address, true).await?;
        self.changed_member(request.node_id, AddLearnerResponse {})
    }

    async fn promote_learner(self, request: PromoteLearnerRequest) -> Result<Content, Status> {
        self.membership()?.promote(request.node_id).await?;
        self.changed_member(request.node_id, PromoteLearnerResponse {})
    }

    async fn transfer_leader(self, request: TransferLeaderRequest) -> Result<Content, Status> {
        let [from, to] = [request.from_node_id, request.node_id].map(|id| (id != 0).then_some(id));
        let leader_id = self.membership()?.transfer(from, to).await?;
        self.changed_member(leader_id, TransferLeaderResponse { leader_id })
    }

    async fn remove_member(self, request: RemoveMemberRequest) -> Result<Content, Status> {
        self.membership()?.remove(request.node_id).await?;
        self.changed_member(request.node_id, RemoveMemberResponse {})
    }
}

impl Service {
    pub(in crate::server) fn new(
        Engine { queue, views, .. }: Engine,
        mode: Mode,
        metrics: Arc<Metrics>,
        draining: watch::Receiver<()>,
    ) -> io::Result<Self> {
        let (sources, decoder) = (Arc::new(Sources::new(views, mode.clone())?), Decoder::start()?);
        let streamed: Vec<_> = methods().filter(MethodDescriptorProto::server_streaming).collect();
        let method = |(name, permission, handler)| {
            let has_streamed_reply = streamed.iter().any(|it| it.name() == name);
            let metrics = metrics.of_call(name);
            (name, Method { name, permission, handler, has_streamed_reply, metrics })
        };
        let methods = rows().map(method).collect();
        let context = Arc::new(CallContext { queue, decoder, metrics, draining });
        Ok(Self { context, sources, mode, methods })
    }

    pub fn method(&self, name: &str) -> Option<&Method> {
        self.methods.get(name)
    }

    pub async fn call(
        self: &Arc<Self>,
        incoming: &mut Incoming<'_>,
        auth: AuthContext,
    ) -> Result<Response<Content>, Status> {
        let Method { name, permission, handler, metrics, .. } = incoming.method;
        let (caller, origin) = (auth.authorize(*permission)?, incoming.origin.clone());
        let content = match &mut incoming.payload {
            Payload::Whole(message) => {
                let call = Call { caller, service: self.clone(), name, origin, auth };
                handler.ok_or_else(no_such_call)?(call, message.clone()).await?
            }
            Payload::Stream(bytes, encoding) => {
                let (bytes, budget) = (bytes.take().ok_or(Failure::NoLeader)?, incoming.budget);
                let messages = (Messages::new(bytes, *encoding, budget.charge()), budget.charge());
                let context = (self.context.clone(), metrics.clone());
                Content::already_framed(Pipeline::new(context, messages, origin, auth).replies())
            }
        };
        Ok(grpc::reply(content))
    }
}
