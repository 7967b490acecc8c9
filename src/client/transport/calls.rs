//! The table of calls, and making one of them once.

use std::marker::PhantomData;

use prost::{Message, bytes::Bytes};
use tonic::{
    Request, Response, Status, Streaming, client::Grpc, codegen::http::uri::PathAndQuery,
    transport::Channel,
};

use crate::{
    client::{Error, Result},
    proto::*,
};

/// A request message, and the call that it belongs to.
pub trait Call: Message + 'static {
    type Reply: Reply;
    const PATH: &str;
}

/// A change that the server can recognize when it is sent again.
pub trait Identified: Send + Sync {
    /// Its `request_id` and `sequence`.
    fn identity(&mut self) -> (&mut String, &mut Option<Sequence>);
    /// The request for a session, naming this change's sender, against whom the server counts it.
    fn opening(&self) -> OpenSessionRequest;
}

pub trait Change: Call<Reply: Message> + Identified {}

impl<T: Call<Reply: Message> + Identified> Change for T {}

/// A call with its types erased.
pub struct Encoded {
    path: &'static str,
    is_stream: bool,
    message: Bytes,
}

pub enum Received {
    Whole(Bytes),
    Stream(Box<Streaming<Bytes>>),
}

pub trait Reply: Send + Sized {
    const IS_STREAM: bool;

    fn read(received: Received) -> Result<Self>;
}

/// A reply of many messages, which are still to be [decoded](decode).
#[derive(Debug)]
pub struct Many<T>(pub Box<Streaming<Bytes>>, PhantomData<fn() -> T>);

pub fn decode<T: Message + Default>(message: Bytes) -> Result<T> {
    T::decode(message).map_err(|error| Error::malformed_reply(&error.to_string()).caused_by(error))
}

impl<T: Message + Default> Reply for T {
    const IS_STREAM: bool = false;

    fn read(received: Received) -> Result<Self> {
        let Received::Whole(message) = received else { unreachable!("`IS_STREAM` chose its kind") };
        decode(message)
    }
}

impl<T: Send> Reply for Many<T> {
    const IS_STREAM: bool = true;

    fn read(received: Received) -> Result<Self> {
        let Received::Stream(messages) = received else {
            unreachable!("`IS_STREAM` chose its kind")
        };
        Ok(Self(messages, PhantomData))
    }
}

impl Encoded {
    pub fn new<C: Call>(message: &C) -> Self {
        Self {
            path: C::PATH,
            is_stream: C::Reply::IS_STREAM,
            message: message.encode_to_vec().into(),
        }
    }

    pub fn size(&self) -> usize {
        self.message.len()
    }

    /// `envelope` has the metadata.
    pub async fn send(
        &self,
        channel: Channel,
        envelope: Request<()>,
    ) -> std::result::Result<Response<Received>, Status> {
        let (mut grpc, path) = (Grpc::new(channel), PathAndQuery::from_static(self.path));
        let request = envelope.map(|()| self.message.clone());
        grpc.ready().await.map_err(|error| Status::from_error(error.into()))?;
        Ok(match self.is_stream {
            true => grpc
                .server_streaming(request, path, Verbatim)
                .await?
                .map(|it| Received::Stream(Box::new(it))),
            false => grpc.unary(request, path, Verbatim).await?.map(Received::Whole),
        })
    }
}

macro_rules! calls {
    ($($name:ident($request:ty) -> $reply:ty;)*) => {$(
        impl Call for $request {
            type Reply = $reply;
            const PATH: &str = concat!("/trove.ledger.v1.LedgerService/", stringify!($name));
        }
    )*};
}

calls! {
    Allocate(AllocateRequest) -> AllocateResponse;
    Free(FreeRequest) -> FreeResponse;
    Claim(ClaimRequest) -> ClaimResponse;
    Resolve(ResolveRequest) -> ResolveResponse;
    Peek(PeekRequest) -> PeekResponse;
    ListExtents(ListExtentsRequest) -> Many<ListExtentsResponse>;
    GetStats(GetStatsRequest) -> GetStatsResponse;
    CreateLedger(CreateLedgerRequest) -> CreateLedgerResponse;
    ListLedgers(ListLedgersRequest) -> ListLedgersResponse;
    GetLedger(GetLedgerRequest) -> GetLedgerResponse;
    AddRanges(AddRangesRequest) -> AddRangesResponse;
    RemoveRanges(RemoveRangesRequest) -> RemoveRangesResponse;
    Reserve(ReserveRequest) -> ReserveResponse;
    Unreserve(UnreserveRequest) -> UnreserveResponse;
    UpdateLedger(UpdateLedgerRequest) -> UpdateLedgerResponse;
    DeleteLedger(DeleteLedgerRequest) -> DeleteLedgerResponse;
    ResumeLedger(ResumeLedgerRequest) -> ResumeLedgerResponse;
    GetStoreInfo(GetStoreInfoRequest) -> GetStoreInfoResponse;
    WatchStats(WatchStatsRequest) -> Many<WatchStatsResponse>;
    Import(ImportRequest) -> ImportResponse;
    GetCluster(GetClusterRequest) -> GetClusterResponse;
    AddMember(AddMemberRequest) -> AddMemberResponse;
    AddLearner(AddLearnerRequest) -> AddLearnerResponse;
    PromoteLearner(PromoteLearnerRequest) -> PromoteLearnerResponse;
    TransferLeader(TransferLeaderRequest) -> TransferLeaderResponse;
    RemoveMember(RemoveMemberRequest) -> RemoveMemberResponse;
    Upgrade(UpgradeRequest) -> UpgradeResponse;
    Backup(BackupRequest) -> Many<BackupResponse>;
    OpenSession(OpenSessionRequest) -> OpenSessionResponse;
    CloseSession(CloseSessionRequest) -> CloseSessionResponse;
    StartOwner(StartOwnerRequest) -> StartOwnerResponse;
    Reconcile(ReconcileRequest) -> ReconcileResponse;
    RenewLease(RenewLeaseRequest) -> RenewLeaseResponse;
    Transfer(TransferRequest) -> TransferResponse;
    ReleaseAll(ReleaseAllRequest) -> ReleaseAllResponse;
    SetQuota(SetQuotaRequest) -> SetQuotaResponse;
    DeleteOwner(DeleteOwnerRequest) -> DeleteOwnerResponse;
    GetOwner(GetOwnerRequest) -> GetOwnerResponse;
    ListOwners(ListOwnersRequest) -> ListOwnersResponse;
    GetOrAllocate(GetOrAllocateRequest) -> GetOrAllocateResponse;
    Bind(BindRequest) -> BindResponse;
    GetBinding(GetBindingRequest) -> GetBindingResponse;
    LookUp(LookUpRequest) -> LookUpResponse;
    Acquire(AcquireRequest) -> AcquireResponse;
    Release(ReleaseRequest) -> ReleaseResponse;
    IssueToken(IssueTokenRequest) -> IssueTokenResponse;
    IssueTokens(IssueTokensRequest) -> IssueTokensResponse;
    VerifyToken(VerifyTokenRequest) -> VerifyTokenResponse;
    VerifyTokens(VerifyTokensRequest) -> VerifyTokensResponse;
    RotateKey(RotateKeyRequest) -> RotateKeyResponse;
    RetireKey(RetireKeyRequest) -> RetireKeyResponse;
    GetKeys(GetKeysRequest) -> GetKeysResponse;
    CreateExport(CreateExportRequest) -> CreateExportResponse;
    UpdateExport(UpdateExportRequest) -> UpdateExportResponse;
    DeleteExport(DeleteExportRequest) -> DeleteExportResponse;
    ListExports(ListExportsRequest) -> ListExportsResponse;
    ListBindings(ListBindingsRequest) -> Many<ListBindingsResponse>;
}

/// Each group is the fields that name a change's sender, and the messages that have them.
macro_rules! changes {
    (@one $request:ty, [$($field:ident),*]) => {
        impl Identified for $request {
            fn identity(&mut self) -> (&mut String, &mut Option<Sequence>) {
                (&mut self.request_id, &mut self.sequence)
            }

            #[allow(clippy::needless_update)]
            fn opening(&self) -> OpenSessionRequest {
                OpenSessionRequest { $($field: self.$field.clone(),)* ..Default::default() }
            }
        }
    };
    ($($fields:tt: $($request:ty),*;)*) => {$($(changes!(@one $request, $fields);)*)*};
}

changes! {
    [ledger, owner]: AllocateRequest, FreeRequest, ClaimRequest, StartOwnerRequest, ReconcileRequest,
        TransferRequest, ReleaseAllRequest, GetOrAllocateRequest, BindRequest, AcquireRequest,
        ReleaseRequest;
    [ledger]: CreateLedgerRequest, AddRangesRequest, RemoveRangesRequest, ReserveRequest,
        UnreserveRequest, UpdateLedgerRequest, DeleteLedgerRequest, ResumeLedgerRequest,
        SetQuotaRequest, DeleteOwnerRequest, CreateExportRequest, UpdateExportRequest,
        DeleteExportRequest;
    []: RotateKeyRequest, RetireKeyRequest;
}
