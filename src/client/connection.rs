//! One call from start to end: the store check, the deadline, and retries with backoff.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, sleep, timeout_at},
};
use tonic::{
    Request, Response, Status, Streaming, metadata::AsciiMetadataValue, transport::Channel,
};

use super::{Error, ErrorKind, Options, Result, standing::Tenure};
use crate::proto::{ledger_service_client::LedgerServiceClient, *};

const FIRST_BACKOFF: Duration = Duration::from_millis(10);
const MAX_BACKOFF: Duration = Duration::from_millis(500);
/// The server remembers a request id for 10 minutes. A later retry could make the change twice.
pub const RETRY_SPAN: Duration = Duration::from_secs(9 * 60);

/// Well below the server's limit on calls per connection, so that streams cannot crowd calls out.
const MAX_PIPELINES: usize = 256;

type Stub = LedgerServiceClient<Channel>;

/// How a first try by another route ended, if there was one.
pub type Attempt<Reply> = Option<Result<Reply>>;

/// A request message, and the call that it belongs to.
pub trait Call: Clone + Send + Sync + 'static {
    type Reply: Send;

    fn send(
        stub: Stub,
        request: Request<Self>,
    ) -> impl Future<Output = std::result::Result<Response<Self::Reply>, Status>> + Send;
}

macro_rules! calls {
    ($($method:ident($request:ty) -> $reply:ty;)*) => {$(
        impl Call for $request {
            type Reply = $reply;

            async fn send(
                mut stub: Stub,
                request: Request<Self>,
            ) -> std::result::Result<Response<$reply>, Status> {
                stub.$method(request).await
            }
        }
    )*};
}

calls! {
    allocate(AllocateRequest) -> AllocateResponse;
    free(FreeRequest) -> FreeResponse;
    claim(ClaimRequest) -> ClaimResponse;
    resolve(ResolveRequest) -> ResolveResponse;
    peek(PeekRequest) -> PeekResponse;
    list_extents(ListExtentsRequest) -> Streaming<ListExtentsResponse>;
    get_stats(GetStatsRequest) -> GetStatsResponse;
    create_ledger(CreateLedgerRequest) -> CreateLedgerResponse;
    list_ledgers(ListLedgersRequest) -> ListLedgersResponse;
    get_ledger(GetLedgerRequest) -> GetLedgerResponse;
    add_ranges(AddRangesRequest) -> AddRangesResponse;
    remove_ranges(RemoveRangesRequest) -> RemoveRangesResponse;
    update_ledger(UpdateLedgerRequest) -> UpdateLedgerResponse;
    delete_ledger(DeleteLedgerRequest) -> DeleteLedgerResponse;
    resume_ledger(ResumeLedgerRequest) -> ResumeLedgerResponse;
    get_store_info(GetStoreInfoRequest) -> GetStoreInfoResponse;
    watch_stats(WatchStatsRequest) -> Streaming<WatchStatsResponse>;
    import(ImportRequest) -> ImportResponse;
    backup(BackupRequest) -> Streaming<BackupResponse>;
    start_owner(StartOwnerRequest) -> StartOwnerResponse;
    reconcile(ReconcileRequest) -> ReconcileResponse;
    renew_lease(RenewLeaseRequest) -> RenewLeaseResponse;
    transfer(TransferRequest) -> TransferResponse;
    release_all(ReleaseAllRequest) -> ReleaseAllResponse;
    set_quota(SetQuotaRequest) -> SetQuotaResponse;
    delete_owner(DeleteOwnerRequest) -> DeleteOwnerResponse;
    get_owner(GetOwnerRequest) -> GetOwnerResponse;
    list_owners(ListOwnersRequest) -> ListOwnersResponse;
    get_or_allocate(GetOrAllocateRequest) -> GetOrAllocateResponse;
    bind(BindRequest) -> BindResponse;
    get_binding(GetBindingRequest) -> GetBindingResponse;
    look_up(LookUpRequest) -> LookUpResponse;
    acquire(AcquireRequest) -> AcquireResponse;
    release(ReleaseRequest) -> ReleaseResponse;
    issue_token(IssueTokenRequest) -> IssueTokenResponse;
    issue_tokens(IssueTokensRequest) -> IssueTokensResponse;
    verify_token(VerifyTokenRequest) -> VerifyTokenResponse;
    verify_tokens(VerifyTokensRequest) -> VerifyTokensResponse;
    rotate_key(RotateKeyRequest) -> RotateKeyResponse;
    retire_key(RetireKeyRequest) -> RetireKeyResponse;
    get_keys(GetKeysRequest) -> GetKeysResponse;
    create_export(CreateExportRequest) -> CreateExportResponse;
    update_export(UpdateExportRequest) -> UpdateExportResponse;
    delete_export(DeleteExportRequest) -> DeleteExportResponse;
    list_exports(ListExportsRequest) -> ListExportsResponse;
    list_bindings(ListBindingsRequest) -> Streaming<ListBindingsResponse>;
}

#[derive(Clone, Debug)]
pub struct Connection {
    target: Arc<Target>,
    pub timeout: Duration,
    /// The incarnation that its calls are made as, which learns of their refusals.
    pub tenure: Option<Arc<Tenure>>,
}

#[derive(Clone, Debug)]
struct Target {
    address: String,
    stub: Stub,
    store_id: Option<AsciiMetadataValue>,
    /// Marked as sensitive, which keeps it out of `Debug`.
    authorization: Option<AsciiMetadataValue>,
    runtime: tokio::runtime::Handle,
    pipelines: Arc<Semaphore>,
    busy_poll: Duration,
}

/// Random, so that no other client or earlier run can have used it.
pub fn new_request_id() -> String {
    format!("{:032x}", rand::random::<u128>())
}

impl Connection {
    pub async fn open(address: &str, options: Options) -> Result<Self> {
        let store_id = |id: String| {
            id.parse().map_err(|_| {
                Error::invalid(format!("{id:?} is not a store id; it is 32 hex digits"))
            })
        };
        let (endpoint, address) = options.endpoint(address)?;
        let authorization = |token: String| {
            let value = format!("Bearer {}", token.trim()).parse::<AsciiMetadataValue>();
            let mut value = value
                .map_err(|_| Error::invalid("the bearer token has a control character".into()))?;
            value.set_sensitive(true);
            Ok::<_, Error>(value)
        };
        let mut target = Target {
            address: address.into(),
            stub: Stub::new(endpoint.connect_lazy()),
            store_id: options.expected_store.map(store_id).transpose()?,
            authorization: options.bearer_token.map(authorization).transpose()?,
            runtime: tokio::runtime::Handle::current(),
            pipelines: Arc::new(Semaphore::new(MAX_PIPELINES)),
            busy_poll: crate::busy_poll::allowed(options.busy_poll),
        };
        let first =
            Self { target: Arc::new(target.clone()), timeout: options.timeout, tenure: None };
        let (hello, deadline) = (GetStoreInfoRequest {}, first.deadline());
        let info = match first.attempt(&hello, deadline).await {
            failed @ Err(_) if options.wait_for_server => {
                first.call(&hello, Some(failed), deadline).await
            }
            info => info,
        };
        target.store_id = Some(store_id(info.map_err(Error::of_read)?.store_id)?);
        Ok(Self { target: Arc::new(target), ..first })
    }

    pub fn with_tenure(&self, tenure: Option<Arc<Tenure>>) -> Self {
        Self { tenure, ..self.clone() }
    }

    pub fn address(&self) -> &str {
        &self.target.address
    }

    pub fn busy_poll(&self) -> Duration {
        self.target.busy_poll
    }

    pub fn store_id(&self) -> &str {
        self.target.store_id.as_ref().and_then(|id| id.to_str().ok()).unwrap_or_default()
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.target.runtime.spawn(task);
    }

    pub fn deadline(&self) -> Instant {
        Instant::now() + self.timeout.min(RETRY_SPAN)
    }

    pub fn timed_out(&self) -> Error {
        let message = format!("{} did not answer within {:?}", self.address(), self.timeout);
        Error::new(ErrorKind::Timeout, message)
    }

    pub async fn read<C: Call>(&self, message: C) -> Result<C::Reply> {
        self.call(&message, None, self.deadline()).await.map_err(Error::of_read)
    }

    /// `message` must carry a request id.
    pub async fn change<C: Call>(&self, message: C) -> Result<C::Reply> {
        self.call(&message, None, self.deadline()).await
    }

    pub fn stub(&self) -> Stub {
        self.target.stub.clone()
    }

    pub fn stream_place(&self) -> Option<OwnedSemaphorePermit> {
        self.target.pipelines.clone().try_acquire_owned().ok()
    }

    /// A request that only the known store will take.
    pub fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        if let Some(id) = &self.target.store_id {
            request.metadata_mut().insert(STORE_ID_KEY, id.clone());
        }
        if let Some(value) = &self.target.authorization {
            request.metadata_mut().insert("authorization", value.clone());
        }
        request
    }

    async fn attempt<C: Call>(&self, message: &C, deadline: Instant) -> Result<C::Reply> {
        match timeout_at(deadline, C::send(self.stub(), self.request(message.clone()))).await {
            Ok(Ok(reply)) => Ok(reply.into_inner()),
            Ok(Err(status)) => Err(Error::from_status(&status, self.address())),
            Err(_) => Err(self.timed_out().in_doubt(true)),
        }
    }

    /// Tries until the server answers or the deadline passes.
    pub async fn call<C: Call>(
        &self,
        message: &C,
        mut first: Attempt<C::Reply>,
        deadline: Instant,
    ) -> Result<C::Reply> {
        let (mut backoff, mut in_doubt) = (FIRST_BACKOFF, false);
        loop {
            let attempt = match first.take() {
                Some(attempt) => attempt,
                None => Box::pin(self.attempt(message, deadline)).await,
            };
            let Err(mut error) = attempt else { return attempt };
            // Any other refusal by this store shows that it has no reply under the request id.
            use ErrorKind::{PermissionDenied, Unauthenticated, Unavailable, WrongStore};
            if matches!(error.kind(), Unavailable | WrongStore | Unauthenticated | PermissionDenied)
            {
                in_doubt |= error.may_have_applied();
                error = error.in_doubt(in_doubt);
            }
            // Jittered, so that many clients do not all return at the same moment.
            let pause = backoff.mul_f64(rand::random_range(0.5..=1.0));
            if error.kind() != ErrorKind::Unavailable || Instant::now() + pause >= deadline {
                self.tenure.iter().for_each(|tenure| tenure.note(&error));
                return Err(error);
            }
            sleep(pause).await;
            backoff = MAX_BACKOFF.min(backoff * 2);
        }
    }
}
