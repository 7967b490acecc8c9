//! Whether a server is single or a cluster's member, and what it tells its clients of that.

use std::sync::Arc;

use tonic::Status;

use super::messages::status::refuse;
use crate::{
    cluster::Cluster,
    ledger::FormatVersion,
    proto::{ErrorReason, GetClusterResponse},
    store::{StoreId, Witness},
};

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
