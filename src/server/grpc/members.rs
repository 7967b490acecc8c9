//! `MemberService`, which passes the other members' calls to this one's Raft server.

use std::sync::Arc;

use tonic::{Request, Response, Status, Streaming};

use crate::{
    cluster::{
        Cluster,
        wire::{
            GetReportRequest, RaftRequest, RaftResponse, Report,
            member_service_server::{MemberService, MemberServiceServer},
        },
    },
    store::codec::MAX_RECORD_BYTES,
};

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
