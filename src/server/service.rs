//! The table of `LedgerService`'s calls. Each goes to the writer as a change or a read.

use tokio::sync::watch;
use tonic::{Request, Response, Status, Streaming};

use super::{
    pipeline::{self, Pipeline},
    reads::Reads,
    requests::ChangeMessage,
    status::refusal,
    streams::Stream,
};
use crate::{
    engine::Queue,
    ledger::Outcome,
    proto::{ledger_service_server::LedgerService, *},
};

type Reply<T> = Result<Response<T>, Status>;

pub struct Service {
    queue: Queue,
    reads: Reads,
    draining: watch::Receiver<()>,
}

impl Service {
    /// `draining` is closed when the server starts to stop.
    pub fn new(queue: Queue, draining: watch::Receiver<()>) -> Self {
        Self { reads: Reads::new(queue.clone()), queue, draining }
    }

    async fn change<T: From<Outcome>>(&self, request: Request<impl ChangeMessage>) -> Reply<T> {
        let (request, id) = request.into_inner().into_request()?;
        let outcome = self.queue.change(request).await.map_err(|failure| refusal(failure, &id))?;
        Ok(Response::new(outcome.into()))
    }
}

/// A change needs nothing but its two conversions. A read is the method of that name of `Reads`.
macro_rules! calls {
    (
        changes { $($change:ident($change_request:ty) -> $change_reply:ty;)* }
        reads { $($read:ident($read_request:ty) -> $read_reply:ty;)* }
        $($others:tt)*
    ) => {
        #[tonic::async_trait]
        impl LedgerService for Service {
            $(async fn $change(&self, request: Request<$change_request>) -> Reply<$change_reply> {
                self.change(request).await
            })*
            $(async fn $read(&self, request: Request<$read_request>) -> Reply<$read_reply> {
                self.reads.$read(request.into_inner()).await.map(Response::new)
            })*
            $($others)*
        }
    };
}

calls! {
    changes {
        allocate(AllocateRequest) -> AllocateResponse;
        free(FreeRequest) -> FreeResponse;
        claim(ClaimRequest) -> ClaimResponse;
        create_ledger(CreateLedgerRequest) -> CreateLedgerResponse;
        add_ranges(AddRangesRequest) -> AddRangesResponse;
        remove_ranges(RemoveRangesRequest) -> RemoveRangesResponse;
        update_ledger(UpdateLedgerRequest) -> UpdateLedgerResponse;
        delete_ledger(DeleteLedgerRequest) -> DeleteLedgerResponse;
        resume_ledger(ResumeLedgerRequest) -> ResumeLedgerResponse;
        start_owner(StartOwnerRequest) -> StartOwnerResponse;
        renew_lease(RenewLeaseRequest) -> RenewLeaseResponse;
        transfer(TransferRequest) -> TransferResponse;
        release_all(ReleaseAllRequest) -> ReleaseAllResponse;
        set_quota(SetQuotaRequest) -> SetQuotaResponse;
        delete_owner(DeleteOwnerRequest) -> DeleteOwnerResponse;
        get_or_allocate(GetOrAllocateRequest) -> GetOrAllocateResponse;
        bind(BindRequest) -> BindResponse;
        acquire(AcquireRequest) -> AcquireResponse;
        release(ReleaseRequest) -> ReleaseResponse;
        rotate_key(RotateKeyRequest) -> RotateKeyResponse;
        retire_key(RetireKeyRequest) -> RetireKeyResponse;
        create_export(CreateExportRequest) -> CreateExportResponse;
        update_export(UpdateExportRequest) -> UpdateExportResponse;
        delete_export(DeleteExportRequest) -> DeleteExportResponse;
    }
    reads {
        resolve(ResolveRequest) -> ResolveResponse;
        peek(PeekRequest) -> PeekResponse;
        get_stats(GetStatsRequest) -> GetStatsResponse;
        get_ledger(GetLedgerRequest) -> GetLedgerResponse;
        list_ledgers(ListLedgersRequest) -> ListLedgersResponse;
        get_store_info(GetStoreInfoRequest) -> GetStoreInfoResponse;
        get_owner(GetOwnerRequest) -> GetOwnerResponse;
        list_owners(ListOwnersRequest) -> ListOwnersResponse;
        get_binding(GetBindingRequest) -> GetBindingResponse;
        look_up(LookUpRequest) -> LookUpResponse;
        issue_token(IssueTokenRequest) -> IssueTokenResponse;
        issue_tokens(IssueTokensRequest) -> IssueTokensResponse;
        verify_token(VerifyTokenRequest) -> VerifyTokenResponse;
        verify_tokens(VerifyTokensRequest) -> VerifyTokensResponse;
        get_keys(GetKeysRequest) -> GetKeysResponse;
        list_exports(ListExportsRequest) -> ListExportsResponse;
        list_extents(ListExtentsRequest) -> Self::ListExtentsStream;
        list_bindings(ListBindingsRequest) -> Self::ListBindingsStream;
        backup(BackupRequest) -> Self::BackupStream;
    }

    type ListExtentsStream = Stream<ListExtentsResponse>;
    type ListBindingsStream = Stream<ListBindingsResponse>;
    type BackupStream = Stream<BackupResponse>;
    type PipelineStream = pipeline::Replies;

    async fn reconcile(&self, request: Request<ReconcileRequest>) -> Reply<ReconcileResponse> {
        if request.get_ref().dry_run {
            return self.reads.preview(request.into_inner()).await.map(Response::new);
        }
        self.change(request).await
    }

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
}
