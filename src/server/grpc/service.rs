//! The table of `LedgerService`'s calls: who may make each, and whether it is a change or a read.

use std::{collections::HashMap, io, sync::Arc};

use bytes::Bytes;
use futures_util::{
    Stream, StreamExt,
    future::BoxFuture,
    stream::{self, BoxStream},
};
use http::{Response, request::Parts};
use prost::Message;
use tokio::sync::watch;
use tonic::{Status, body::Body};
use tonic_prost::ProstEncoder;

use super::{call_context::CallContext, members::Mode, pipeline::Pipeline};
use crate::{
    cluster::MembershipChanges,
    engine::{Failure, Origin, Queue},
    ledger::{self, Action, FormatVersion, ImportStep, Outcome, OwnerAction},
    proto::*,
    server::{
        access::{AuthContext, Caller, Permission},
        messages::{
            requests::ChangeMessage,
            status::{no_such_call, refusal},
        },
        metrics::Metrics,
        reads::{Reads, Sources},
        transport::{
            Budget, Buffered, Decoder, Messages,
            grpc::{self, Encoding},
        },
    },
};

/// The call that nothing but its own flood may keep from the writer.
pub const RENEWAL: &str = "RenewLease";

/// The messages of a reply. Most have one.
type Replies = BoxStream<'static, Result<Bytes, Status>>;
type Handler = fn(Call, Bytes) -> BoxFuture<'static, Result<Replies, Status>>;

pub struct Service {
    pub context: Arc<CallContext>,
    sources: Arc<Sources>,
    mode: Mode,
    calls: HashMap<&'static str, (Permission, Handler)>,
}

/// A call that has passed the router, to be served here or by the leader.
pub struct Incoming<'a> {
    pub name: &'a str,
    pub head: &'a Parts,
    pub payload: Payload,
    pub has_streamed_reply: bool,
    pub origin: Origin,
    /// For a stream of requests.
    pub budget: &'a Arc<Budget>,
}

impl Incoming<'_> {
    pub fn is_renewal(&self) -> bool {
        self.name == RENEWAL
    }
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
type Prepared = ((ledger::Request, String), bool);

/// A change needs nothing but its two conversions. `Caller::admit` asks more of a few changes than
/// their rows do. A read is the method of that name of `Reads`.
macro_rules! calls {
    (
        changes { $($to_change:ident: $change:ident($request:ty) -> $reply:ty;)* }
        reads { $($to_read:ident: $read:ident by $method:ident;)* }
        others { $($permission:ident: $other:ident = |$call:ident, $it:ident| $body:expr;)* }
    ) => {
        fn calls() -> HashMap<&'static str, (Permission, Handler)> {
            let rows: [(&str, Permission, Handler); _] = [
                $((stringify!($change), Permission::$to_change, |call, bytes| Box::pin(call.change(bytes, prepare::<$request>, reply::<$reply>))),)*
                $((stringify!($read), Permission::$to_read, |call, bytes| {
                    Box::pin(async move { Ok(one(call.reads().$method(call.decode(bytes).await?).await?)) })
                }),)*
                $((stringify!($other), Permission::$permission, |$call, $it| Box::pin(async move { $body })),)*
            ];
            rows.into_iter().map(|(name, permission, handler)| (name, (permission, handler))).collect()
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
        Reader: ListExtents = |call, it| call.reads().list_extents(grpc::decode(it)?).await.map(many);
        Reader: ListBindings = |call, it| call.reads().list_bindings(grpc::decode(it)?).await.map(many);
        Admin: Backup = |call, it| call.reads().backup(grpc::decode(it)?).await.map(many);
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

fn prepare<M: ChangeMessage + Default>(bytes: Bytes, caller: &Caller) -> Result<Prepared, Status> {
    let message: M = grpc::decode(bytes)?;
    let is_dry_run = message.is_dry_run();
    Ok((message.into_request(caller)?, is_dry_run))
}

fn reply<T: From<Outcome> + Message>(outcome: Outcome) -> Replies {
    one(T::from(outcome))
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
        prepare: fn(Bytes, &Caller) -> Result<Prepared, Status>,
        reply: fn(Outcome) -> Replies,
    ) -> Result<Replies, Status> {
        let (CallContext { queue, decoder, .. }, caller) =
            (&*self.service.context, self.caller.clone());
        let prepared =
            decoder.decode(self.origin.connection, bytes, move |it| prepare(it, &caller));
        let ((request, id), is_dry_run) = prepared.await?;
        if is_dry_run {
            return Ok(reply(queue.preview(&self.origin, request).await?));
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

    async fn watch_stats(self, request: WatchStatsRequest) -> Result<Replies, Status> {
        self.reads()
            .watch_stats(request, self.auth, self.service.context.draining.clone())
            .await
            .map(many)
    }

    async fn get_cluster(self, request: GetClusterRequest) -> Result<Replies, Status> {
        Ok(one(self.service.mode.status(request.only_self).await))
    }

    async fn upgrade(self, UpgradeRequest {}: UpgradeRequest) -> Result<Replies, Status> {
        let newest = FormatVersion::NEWEST;
        let request = ledger::Request::plain("", Action::Upgrade(newest));
        let raise = self.service.context.queue.change(&self.origin, request);
        let reply = UpgradeResponse::from(match self.service.mode.cluster() {
            Some(cluster) => cluster.membership.upgrade(raise).await?,
            None => raise.await?,
        });
        if reply.previous_format_version < newest.0 {
            tracing::info!(call = self.name, caller = self.caller.name, format = %newest, "changed");
        }
        Ok(one(reply))
    }

    fn membership(&self) -> Result<&MembershipChanges, Status> {
        Ok(&self.service.mode.require_cluster()?.membership)
    }

    fn changed_member(&self, member: u64, reply: impl Message) -> Result<Replies, Status> {
        tracing::info!(call = self.name, caller = self.caller.name, member, "changed");
        Ok(one(reply))
    }

    async fn add_member(self, request: AddMemberRequest) -> Result<Replies, Status> {
        self.membership()?.add(request.node_id, request.address, false).await?;
        self.changed_member(request.node_id, AddMemberResponse {})
    }

    async fn add_learner(self, request: AddLearnerRequest) -> Result<Replies, Status> {
        self.membership()?.add(request.node_id, request.address, true).await?;
        self.changed_member(request.node_id, AddLearnerResponse {})
    }

    async fn promote_learner(self, request: PromoteLearnerRequest) -> Result<Replies, Status> {
        self.membership()?.promote(request.node_id).await?;
        self.changed_member(request.node_id, PromoteLearnerResponse {})
    }

    async fn transfer_leader(self, request: TransferLeaderRequest) -> Result<Replies, Status> {
        let [from, to] = [request.from_node_id, request.node_id].map(|id| (id != 0).then_some(id));
        let leader_id = self.membership()?.transfer(from, to).await?;
        self.changed_member(leader_id, TransferLeaderResponse { leader_id })
    }

    async fn remove_member(self, request: RemoveMemberRequest) -> Result<Replies, Status> {
        self.membership()?.remove(request.node_id).await?;
        self.changed_member(request.node_id, RemoveMemberResponse {})
    }
}

impl Service {
    pub(in crate::server) fn new(
        queue: Queue,
        mode: Mode,
        metrics: Arc<Metrics>,
        draining: watch::Receiver<()>,
    ) -> io::Result<Self> {
        let (sources, decoder) = (Arc::new(Sources::new(queue.clone())), Decoder::start()?);
        let context = Arc::new(CallContext { queue, decoder, metrics, draining });
        Ok(Self { context, sources, mode, calls: calls() })
    }

    pub async fn call(
        self: &Arc<Self>,
        incoming: &mut Incoming<'_>,
        auth: AuthContext,
    ) -> Result<Response<Body>, Status> {
        let origin = incoming.origin.clone();
        match &mut incoming.payload {
            Payload::Whole(message) => {
                let row = self.calls.get_key_value(incoming.name);
                let (&name, &(permission, handler)) = row.ok_or_else(no_such_call)?;
                let call = Call {
                    caller: auth.authorize(permission)?,
                    service: self.clone(),
                    name,
                    origin,
                    auth,
                };
                Ok(grpc::reply(Verbatim, handler(call, message.clone()).await?))
            }
            Payload::Stream(bytes, encoding) => {
                auth.authorize(Permission::Node)?;
                let (bytes, budget) = (bytes.take().ok_or(Failure::NoLeader)?, incoming.budget);
                let messages = Messages::new(bytes, *encoding, budget.charge());
                let pipeline =
                    Pipeline::new(self.context.clone(), (messages, budget.charge()), origin, auth);
                Ok(grpc::reply(ProstEncoder::new(Default::default()), pipeline.replies()))
            }
        }
    }
}
