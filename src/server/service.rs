//! The table of `LedgerService`'s calls: who may make each, and whether it is a change or a read.

use std::sync::Arc;

use tokio::sync::watch;
use tonic::{Request, Response, Status, Streaming};

use super::{
    Edge,
    access::{Need, Pass},
    members::Standing,
    pipeline::{self, Pipeline},
    reads::{Reads, Sources, Watch},
    requests::ChangeMessage,
    status::refusal,
    streams::Stream,
};
use crate::{
    engine::Queue,
    ledger::{self, Action, ImportStep, Outcome, OwnerAction},
    proto::{ledger_service_server::LedgerService, *},
};

type Reply<T> = Result<Response<T>, Status>;

pub struct Service {
    queue: Queue,
    sources: Arc<Sources>,
    standing: Standing,
    edge: Edge,
    draining: watch::Receiver<()>,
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

impl Service {
    /// `draining` is closed when the server starts to stop.
    pub fn new(
        queue: Queue,
        standing: Standing,
        edge: Edge,
        draining: watch::Receiver<()>,
    ) -> Self {
        Self { sources: Arc::new(Sources::new(queue.clone())), queue, standing, edge, draining }
    }

    /// A request that somehow lacks its credential counts as having shown none.
    fn pass<T>(&self, request: &Request<T>) -> Pass {
        Pass(self.edge.guard.clone(), request.extensions().get().cloned().unwrap_or_default())
    }

    fn reads<T>(&self, need: Need, request: &Request<T>) -> Result<Reads, Status> {
        Ok(Reads { caller: self.pass(request).show(need)?, sources: self.sources.clone() })
    }

    async fn change<M: ChangeMessage, T: From<Outcome>>(
        &self,
        need: Need,
        request: Request<M>,
    ) -> Reply<T> {
        let caller = self.pass(&request).show(need)?;
        let (request, id) = request.into_inner().into_request(&caller)?;
        let notable = is_notable(&request).then(|| {
            let is_on_keys = matches!(request.action, Action::RotateKey(_) | Action::RetireKey(_));
            (
                (!is_on_keys).then(|| request.ledger.clone()),
                request.owner.as_ref().map(|it| it.name.clone()),
            )
        });
        let outcome = self.queue.change(request).await.map_err(|failure| refusal(failure, &id))?;
        if let Some((ledger, owner)) = notable {
            let call = M::NAME.trim_end_matches("Request");
            tracing::info!(call, caller = caller.name, ledger, owner, "changed");
        }
        Ok(Response::new(outcome.into()))
    }

    /// A change that may ask to be only tried.
    async fn change_or_preview<M: ChangeMessage, T: From<Outcome>>(
        &self,
        need: Need,
        request: Request<M>,
        is_dry: fn(&M) -> bool,
    ) -> Reply<T> {
        if is_dry(request.get_ref()) {
            return self
                .reads(need, &request)?
                .preview(request.into_inner())
                .await
                .map(Response::new);
        }
        self.change(need, request).await
    }
}

/// A change needs nothing but its two conversions. A read is the method of that name of `Reads`.
/// `Caller::admit` asks more of a few changes than their rows do.
macro_rules! calls {
    (
        changes { $($to_change:ident: $change:ident($change_request:ty) -> $change_reply:ty;)* }
        reads { $($to_read:ident: $read:ident($read_request:ty) -> $read_reply:ty;)* }
        $($others:tt)*
    ) => {
        #[tonic::async_trait]
        impl LedgerService for Service {
            $(async fn $change(&self, request: Request<$change_request>) -> Reply<$change_reply> {
                self.change(Need::$to_change, request).await
            })*
            $(async fn $read(&self, request: Request<$read_request>) -> Reply<$read_reply> {
                let reads = self.reads(Need::$to_read, &request)?;
                reads.$read(request.into_inner()).await.map(Response::new)
            })*
            $($others)*
        }
    };
}

calls! {
    changes {
        Node: allocate(AllocateRequest) -> AllocateResponse;
        Node: free(FreeRequest) -> FreeResponse;
        Node: claim(ClaimRequest) -> ClaimResponse;
        Admin: create_ledger(CreateLedgerRequest) -> CreateLedgerResponse;
        Admin: add_ranges(AddRangesRequest) -> AddRangesResponse;
        Admin: remove_ranges(RemoveRangesRequest) -> RemoveRangesResponse;
        Admin: update_ledger(UpdateLedgerRequest) -> UpdateLedgerResponse;
        Admin: delete_ledger(DeleteLedgerRequest) -> DeleteLedgerResponse;
        Admin: resume_ledger(ResumeLedgerRequest) -> ResumeLedgerResponse;
        Node: start_owner(StartOwnerRequest) -> StartOwnerResponse;
        Node: renew_lease(RenewLeaseRequest) -> RenewLeaseResponse;
        Node: transfer(TransferRequest) -> TransferResponse;
        Node: release_all(ReleaseAllRequest) -> ReleaseAllResponse;
        Admin: set_quota(SetQuotaRequest) -> SetQuotaResponse;
        Admin: delete_owner(DeleteOwnerRequest) -> DeleteOwnerResponse;
        Node: get_or_allocate(GetOrAllocateRequest) -> GetOrAllocateResponse;
        Node: bind(BindRequest) -> BindResponse;
        Node: acquire(AcquireRequest) -> AcquireResponse;
        Node: release(ReleaseRequest) -> ReleaseResponse;
        Admin: rotate_key(RotateKeyRequest) -> RotateKeyResponse;
        Admin: retire_key(RetireKeyRequest) -> RetireKeyResponse;
        Admin: create_export(CreateExportRequest) -> CreateExportResponse;
        Admin: update_export(UpdateExportRequest) -> UpdateExportResponse;
        Admin: delete_export(DeleteExportRequest) -> DeleteExportResponse;
    }
    reads {
        Reader: resolve(ResolveRequest) -> ResolveResponse;
        Reader: peek(PeekRequest) -> PeekResponse;
        Reader: get_stats(GetStatsRequest) -> GetStatsResponse;
        Reader: get_ledger(GetLedgerRequest) -> GetLedgerResponse;
        Reader: list_ledgers(ListLedgersRequest) -> ListLedgersResponse;
        Reader: get_store_info(GetStoreInfoRequest) -> GetStoreInfoResponse;
        Reader: get_owner(GetOwnerRequest) -> GetOwnerResponse;
        Reader: list_owners(ListOwnersRequest) -> ListOwnersResponse;
        Reader: get_binding(GetBindingRequest) -> GetBindingResponse;
        Reader: look_up(LookUpRequest) -> LookUpResponse;
        Node: issue_token(IssueTokenRequest) -> IssueTokenResponse;
        Node: issue_tokens(IssueTokensRequest) -> IssueTokensResponse;
        Reader: verify_token(VerifyTokenRequest) -> VerifyTokenResponse;
        Reader: verify_tokens(VerifyTokensRequest) -> VerifyTokensResponse;
        Keys: get_keys(GetKeysRequest) -> GetKeysResponse;
        Reader: list_exports(ListExportsRequest) -> ListExportsResponse;
        Reader: list_extents(ListExtentsRequest) -> Self::ListExtentsStream;
        Reader: list_bindings(ListBindingsRequest) -> Self::ListBindingsStream;
        Admin: backup(BackupRequest) -> Self::BackupStream;
    }

    type ListExtentsStream = Stream<ListExtentsResponse>;
    type ListBindingsStream = Stream<ListBindingsResponse>;
    type BackupStream = Stream<BackupResponse>;
    type WatchStatsStream = Watch;
    type PipelineStream = pipeline::Replies;

    async fn reconcile(&self, request: Request<ReconcileRequest>) -> Reply<ReconcileResponse> {
        self.change_or_preview(Need::Node, request, |it| it.dry_run).await
    }

    async fn import(&self, request: Request<ImportRequest>) -> Reply<ImportResponse> {
        use import_request::{Begin, Step};
        let is_dry =
            |it: &ImportRequest| matches!(it.step, Some(Step::Begin(Begin { check_only: true, .. })));
        self.change_or_preview(Need::Admin, request, is_dry).await
    }

    async fn watch_stats(&self, request: Request<WatchStatsRequest>) -> Reply<Watch> {
        let (reads, pass) = (self.reads(Need::Reader, &request)?, self.pass(&request));
        let watch = reads.watch_stats(request.into_inner(), pass, self.draining.clone());
        watch.await.map(Response::new)
    }

    async fn get_cluster(&self, request: Request<GetClusterRequest>) -> Reply<GetClusterResponse> {
        self.pass(&request).show(Need::Reader)?;
        Ok(Response::new(self.standing.status(request.get_ref().only_self).await))
    }

    async fn add_member(&self, request: Request<AddMemberRequest>) -> Reply<AddMemberResponse> {
        let caller = self.pass(&request).show(Need::Admin)?;
        let AddMemberRequest { node_id, address } = request.into_inner();
        self.standing.require_cluster()?.add(node_id, address).await?;
        tracing::info!(call = "AddMember", caller = caller.name, member = node_id, "changed");
        Ok(Response::new(AddMemberResponse {}))
    }

    async fn remove_member(&self, request: Request<RemoveMemberRequest>) -> Reply<RemoveMemberResponse> {
        let (caller, node_id) = (self.pass(&request).show(Need::Admin)?, request.get_ref().node_id);
        self.standing.require_cluster()?.remove(node_id).await?;
        tracing::info!(call = "RemoveMember", caller = caller.name, member = node_id, "changed");
        Ok(Response::new(RemoveMemberResponse {}))
    }

    async fn pipeline(
        &self,
        request: Request<Streaming<PipelineRequest>>,
    ) -> Reply<Self::PipelineStream> {
        let (pass, meters) = (self.pass(&request), self.edge.meters.clone());
        pass.show(Need::Node)?;
        let (_, mut extensions, changes) = request.into_parts();
        let inflow =
            extensions.remove().ok_or_else(|| Status::internal("the gate was bypassed"))?;
        let (queue, draining) = (self.queue.clone(), self.draining.clone());
        Ok(Response::new(Pipeline { changes, inflow, queue, pass, meters, draining }.replies()))
    }
}
