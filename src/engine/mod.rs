//! The single writer: it applies a batch of requests, commits them together, and only then replies.
//!
//! Calls wait in a fair [`Queue`]. The [`Writer`] is the loop, and its [`Committer`] makes each
//! batch durable.

mod admission;
mod background;
mod batch;
mod clock;
mod committer;
mod draft;
mod leases;
mod local;
mod queue;
mod scheduler;
mod shared_store;
mod writer;

#[cfg(test)]
pub mod simulator;

pub use {
    background::{Background, Pulse, Watchdog, lower_priority},
    batch::BatchMetrics,
    clock::Clock,
    committer::{Committed, Committer, Durable},
    leases::let_sockets_catch_up,
    local::Local,
    queue::{Origin, Queue, Recipient},
    shared_store::SharedStore,
    writer::Writer,
};
use {batch::Batch, clock::TICK, draft::Draft, scheduler::Jobs};

use crate::{
    ledger::{Outcome, Refusal},
    store,
};

/// Why a call got no answer from the rules, or a refusal from them.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(
        "the server's disk is full (under {} MiB free), so it takes no changes; free some space",
        store::MIN_FREE_BYTES >> 20
    )]
    DiskFull,
    #[error("the server is overloaded: {0}; try again shortly")]
    Overloaded(&'static str),
    #[error("the server is stopping; try again with the same request id")]
    Stopping,
    #[error(
        "the cluster has no leader, or this member cannot reach it; try again shortly, and see `trove-ledger cluster status`"
    )]
    NoLeader,
    #[error("the cluster lost its leader during the call; try again with the same request id")]
    LeaderLost,
    #[error("the call's deadline passed; try again with the same request id, and allow more time")]
    Expired,
}

impl Failure {
    pub const UNREAD: Self = Self::Overloaded("this connection has too much unread or unsent");
}

pub type Reply = Result<Outcome, Failure>;
