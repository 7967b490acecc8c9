//! `MemberService`, and the calls of `LedgerService` that are about members.

use std::sync::Arc;

use tonic::{Request, Response, Status, Streaming};

use crate::{
    cluster::{
        Cluster, Refused,
        wire::{
            GetReportRequest, RaftRequest, RaftResponse, Report,
            member_service_server::{MemberService, MemberServiceServer},
        },
    },
    ledger::FormatVersion,
    proto::{ErrorReason, GetClusterResponse},
    server::messages::{fields::invalid, status::refuse},
    store::{StoreId, Witness, codec::MAX_RECORD_BYTES},
};

/// What a server is to its clients.
#[derive(Clone)]
pub enum Mode {
    Single(StoreId, Arc<Witness>),
    Member(Arc<Cluster>),
}

impl Mode {
    /// `None` for a member that has not joined yet.
    pub fn store_id(&self) -> Option<StoreId> {
        match self {
            Self::Single(store, _) => Some(*store),
            Self::Member(cluster) => cluster.id(),
        }
    }

    pub fn cluster(&self) -> Option<&Arc<Cluster>> {
        match self {
            Self::Single(..) => None,
            Self::Member(cluster) => Some(cluster),
        }
    }

    pub fn require_cluster(&self) -> Result<&Arc<Cluster>, Status> {
        let message = "this is a single server; to make a cluster of it, restart it with --node-id and --peers";
        self.cluster().ok_or_else(|| refuse(ErrorReason::MembershipRefused, message))
    }

    pub async fn status(&self, only_self: bool) -> GetClusterResponse {
        match self {
            Self::Single(store, witness) => GetClusterResponse {
                store_id: store.to_string(),
                format_version: witness.format().0,
                upgrade_available: witness.format() < FormatVersion::NEWEST,
                ..Default::default()
            },
            Self::Member(cluster) if only_self => cluster.status.own(),
            Self::Member(cluster) => cluster.status.whole().await,
        }
    }
}

impl From<Refused> for Status {
    fn from(refused: Refused) -> Self {
        match refused {
            Refused::Invalid(message) => invalid(message),
            Refused::AsThingsStand(message) => refuse(ErrorReason::MembershipRefused, message),
            Refused::Upgrade(why) => refuse(
                ErrorReason::UpgradeRefused,
                format!(
                    "the format cannot be raised until every member is up and runs this release \
                     ({why}); start, replace or remove those first"
                ),
            ),
            Refused::NeedsUpgrade => refuse(
                ErrorReason::UpgradeNeeded,
                "learners need format version 2; run `trove-ledger upgrade` first",
            ),
            Refused::Failed(failure) => failure.into(),
        }
    }
}

/// The router lets only members through to it.
pub struct Members(Arc<Cluster>);

pub fn service(cluster: Arc<Cluster>) -> MemberServiceServer<Members> {
    // What it takes has to fit one record of the journal.
    MemberServiceServer::new(Members(cluster)).max_decoding_message_size(MAX_RECORD_BYTES)
}

#[tonic::async_trait]
impl MemberService for Members {
    async fn get_report(&self, _: Request<GetReportRequest>) -> Result<Response<Report>, Status> {
        Ok(Response::new(self.0.raft_server.report()))
    }

    async fn append(
        &self,
        request: Request<RaftRequest>,
    ) -> Result<Response<RaftResponse>, Status> {
        self.0.raft_server.append(request.into_inner()).await.map(Response::new)
    }

    async fn vote(&self, request: Request<RaftRequest>) -> Result<Response<RaftResponse>, Status> {
        self.0.raft_server.vote(request.into_inner()).await.map(Response::new)
    }

    async fn take_over(
        &self,
        request: Request<RaftRequest>,
    ) -> Result<Response<RaftResponse>, Status> {
        self.0.raft_server.take_over(request.into_inner()).await.map(Response::new)
    }

    async fn install(
        &self,
        request: Request<Streaming<RaftRequest>>,
    ) -> Result<Response<RaftResponse>, Status> {
        self.0.raft_server.install(request.into_inner()).await.map(Response::new)
    }
}
