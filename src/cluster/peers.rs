//! The other members, as this one calls them.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use tokio::{sync::Semaphore, time::timeout};
use tonic::{Response, Status, transport::Channel};

use super::{
    Vote,
    line::{Dial, Line, Open, cause},
    lock,
    wire::{GetReportRequest, Report, member_service_client::MemberServiceClient},
};

/// How long a member may take to say who it is. An election waits this long for a silent leader.
pub const REPORT_LIMIT: Duration = Duration::from_millis(250);
/// Calls without entries that may await one member at once. Each batch of reads makes one.
const MAX_EMPTY_CALLS: usize = 64;
/// A follower that has been silent this long no longer holds back the trimming of the log.
const FOLLOWER_PATIENCE: Duration = Duration::from_secs(5);

pub type Stub = MemberServiceClient<Channel>;
/// Each member's report, or why there is none.
pub type Survey = BTreeMap<u64, Result<Report, String>>;

pub struct Peer {
    pub id: u64,
    pub line: Line,
    pub empty_calls: Semaphore,
    pub progress: Mutex<Progress>,
    is_reached: Mutex<Option<bool>>,
}

/// What a follower has told this member as its leader.
#[derive(Default)]
pub struct Progress {
    /// The last index that it has, under this vote.
    acknowledged: Option<(Vote, u64, Instant)>,
    /// The last index of a snapshot that is on its way.
    pub installing: Option<u64>,
}

impl Progress {
    pub fn acknowledged(&self, vote: Vote) -> Option<u64> {
        self.acknowledged.filter(|it| it.0 == vote).map(|it| it.1)
    }

    pub fn acknowledge(&mut self, vote: Vote, index: u64) {
        if self.acknowledged.is_none_or(|it| it.0 <= vote) {
            let index = index.max(self.acknowledged(vote).unwrap_or(0));
            self.acknowledged = Some((vote, index, Instant::now()));
        }
    }

    /// The entries after this one are still wanted.
    fn reached(&self) -> Option<u64> {
        let recent = self.acknowledged.filter(|it| it.2.elapsed() < FOLLOWER_PATIENCE);
        self.installing.or(recent.map(|it| it.1))
    }
}

impl Peer {
    pub fn new(id: u64, address: String, dial: Dial) -> Self {
        Self {
            id,
            line: Line::new(address, dial),
            empty_calls: Semaphore::new(MAX_EMPTY_CALLS),
            progress: Mutex::default(),
            is_reached: Mutex::default(),
        }
    }

    pub async fn call<T, F: Future<Output = Result<Response<T>, Status>>>(
        &self,
        limit: Duration,
        call: impl FnOnce(Stub, Open) -> F,
    ) -> Result<T, String> {
        let open = self.line.open()?;
        let reply = match timeout(limit, call(Stub::new(open.channel.clone()), open)).await {
            Ok(reply) => reply.map(Response::into_inner).map_err(|status| cause(&status)),
            Err(_) => Err(format!("no answer within {limit:?}")),
        };
        reply.inspect_err(|_| self.line.failed())
    }

    pub async fn report(&self, limit: Duration) -> Result<Report, String> {
        let ask = async |mut stub: Stub, open: Open| {
            stub.get_report(open.request(GetReportRequest {})).await
        };
        match self.call(limit, ask).await? {
            report if report.node_id == self.id => Ok(report),
            other => Err(format!("the server there has node id {}", other.node_id)),
        }
    }

    /// Logs only when the member is lost or found.
    pub fn note<T>(&self, outcome: &Result<T, String>) {
        let was_reached = lock(&self.is_reached).replace(outcome.is_ok());
        let (member, address) = (self.id, &self.line.address);
        match outcome {
            Ok(_) if was_reached == Some(false) => {
                tracing::info!(member, address, "replicating again")
            }
            Err(cause) if was_reached != Some(false) => {
                tracing::warn!(member, address, cause, "cannot replicate")
            }
            _ => {}
        }
    }
}

pub struct Peers {
    /// From the options. They come before the roster's, so that a member can be moved.
    pub addresses: BTreeMap<u64, String>,
    pub dial: Dial,
    known: Mutex<BTreeMap<u64, Arc<Peer>>>,
}

impl Peers {
    pub fn new(addresses: BTreeMap<u64, String>, dial: Dial) -> Self {
        Self { addresses, dial, known: Mutex::default() }
    }

    /// `address` is the roster's.
    pub fn get(&self, id: u64, address: &str) -> Arc<Peer> {
        let address = self.addresses.get(&id).map_or(address, String::as_str);
        let new = || Arc::new(Peer::new(id, address.into(), self.dial.clone()));
        lock(&self.known).entry(id).or_insert_with(new).clone()
    }

    pub fn forget(&self, is_gone: impl Fn(u64) -> bool) {
        lock(&self.known).retain(|&id, _| !is_gone(id));
    }

    /// The log has to keep what comes after this index, for a follower that is catching up.
    pub fn slowest(&self) -> Option<u64> {
        lock(&self.known).values().filter_map(|peer| lock(&peer.progress).reached()).min()
    }

    pub async fn survey(&self, members: Vec<(u64, String)>, limit: Duration) -> Survey {
        let ask =
            async |(id, address): (u64, String)| (id, self.get(id, &address).report(limit).await);
        join_all(members.into_iter().map(ask)).await.into_iter().collect()
    }
}
