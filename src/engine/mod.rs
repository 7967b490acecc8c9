//! The single writer: it applies a batch of requests, commits them together, and only then replies.
//!
//! Changes wait in a fair [`Queue`]. The [`Writer`] is the loop, and its [`Committer`] makes each
//! batch durable. Reads take the [`View`] that it has last published.

mod admission;
mod background;
mod batch;
mod clock;
mod committer;
mod draft;
mod leases;
mod local;
mod long_reads;
mod placement;
mod queue;
mod rehearser;
mod scheduler;
mod shared_store;
mod sockets;
mod thread;
mod view;
mod watchdog;
mod writer;

#[cfg(test)]
pub mod simulator;

pub use {
    background::Background,
    batch::BatchMetrics,
    clock::Clock,
    committer::{Committed, Committer, Prepared},
    local::Local,
    long_reads::LongReads,
    placement::SLOW_COMMIT,
    queue::{Origin, Queue, Recipient},
    scheduler::MAX_SMALL_COST,
    shared_store::SharedStore,
    sockets::{Mailbox, Sockets},
    thread::{Thread, lower_priority},
    view::{View, Views},
    watchdog::Watchdog,
    writer::Writer,
};
use {batch::Batch, clock::TICK, draft::Draft, scheduler::Jobs};

use crate::{
    ledger::{Outcome, Refusal},
    store,
};

/// How the gRPC and HTTP ports reach a running writer.
#[derive(Clone)]
pub struct Engine {
    pub queue: Queue,
    pub views: Views,
    pub store: SharedStore,
}

/// Why a call failed: the ledger's rules refused it, or the server could not serve it.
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
    const QUEUE_FULL: Self = Self::Overloaded("too many of this caller's calls are waiting");
    pub const UNREAD: Self = Self::Overloaded("this connection has too much unread or unsent");
}

pub type Reply = Result<Outcome, Failure>;
