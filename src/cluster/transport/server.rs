//! Raft's calls from the other members.

use std::{io, pin::pin, sync::Arc};

use bytes::{Buf, Bytes};
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, VoteRequest, VoteResponse};
use serde::{Serialize, de::DeserializeOwned};
use tokio::{
    sync::{Mutex, Notify, SetOnce, mpsc},
    time::sleep,
};
use tonic::{Status, Streaming, body::Body};

use super::{
    arrivals::{Arrival, Arrivals},
    wire::{RaftRequest, RaftResponse, Report},
};
use crate::{
    cluster::{
        Raft, Types, Vote, election,
        member::LocalMember,
        storage::{self, Applied, MemberSnapshot, bytes_of},
        timers::HEARTBEAT,
    },
    ledger::{FormatVersion, State},
    store::{Room, backup, codec},
    sync::lock,
};

fn encoded(response: &impl Serialize) -> RaftResponse {
    RaftResponse { body: codec::encoded(response).into() }
}

/// Raft fails a call only when it has stopped.
fn answer(
    response: Result<impl Serialize, impl std::error::Error>,
) -> Result<RaftResponse, Status> {
    Ok(encoded(&response.map_err(|_| Status::unavailable("it is stopping"))?))
}

fn malformed() -> Status {
    Status::invalid_argument("the message is not one that a member would send")
}

pub struct RaftServer {
    member: Arc<LocalMember>,
    called: Notify,
    arrivals: Arrivals,
    installing: Mutex<()>,
    data_loss: SetOnce<String>,
}

impl RaftServer {
    pub(in crate::cluster) fn new(member: Arc<LocalMember>) -> Self {
        let (called, arrivals, installing, data_loss) = Default::default();
        Self { member, called, arrivals, installing, data_loss }
    }

    /// Completes once another member has called this one.
    pub(in crate::cluster) async fn called(&self) {
        self.called.notified().await;
    }

    /// Completes, with what to tell the operator, once a leader has shown that entries were lost.
    pub(in crate::cluster) async fn data_loss(&self) -> String {
        self.data_loss.wait().await.clone()
    }

    /// A request for another store must have no effect: this member has neither that one's log nor
    /// its votes.
    fn open<T: DeserializeOwned>(&self, envelope: &RaftRequest) -> Result<(&Raft, T), Status> {
        self.called.notify_one();
        let refuse = |why: &str| Err(Status::failed_precondition(why));
        match (self.member.raft.get(), self.member.cluster_id()) {
            (_, Some(own)) if envelope.cluster_id != own.0[..] => {
                refuse("it belongs to another cluster")
            }
            _ if envelope.store_id != self.member.store.0[..] => {
                refuse("it has lost the data that it joined with")
            }
            _ if envelope.format_version > FormatVersion::NEWEST.0 => {
                refuse("it is too old a release")
            }
            (None, _) => refuse("it has not joined yet"),
            (Some(raft), _) => {
                Ok((raft, codec::decode(&envelope.body, "").map_err(|_| malformed())?))
            }
        }
    }

    /// Whether another member could have sent it. A term near the end of its range could overflow.
    fn is_plausible(&self, vote: Vote) -> bool {
        vote.leader_id.node_id != self.member.node && vote.leader_id.term <= u64::MAX / 2
    }

    /// Notes a word from a leader, unless a later one is known.
    fn note_leader(&self, raft: &Raft, vote: Vote) -> Result<(), Status> {
        if !vote.is_committed() || !self.is_plausible(vote) {
            return Err(malformed());
        }
        if vote >= raft.server_metrics().borrow().vote {
            self.member.leadership.note_contact();
        }
        Ok(())
    }

    async fn reserve(&self, bytes: u64) -> Result<(), Status> {
        match self.member.log.reserve(bytes).await {
            Room::Enough => Ok(()),
            Room::DiskFull => Err(Status::resource_exhausted("its disk is full")),
            Room::Backlog => Err(Status::unavailable("its disk has fallen behind")),
        }
    }

    pub fn report(&self) -> Report {
        self.called.notify_one();
        Report { has_slow_call: Some(self.arrivals.has_slow_call()), ..self.member.report() }
    }

    /// Watches over an append or a snapshot, from its first byte until the `Arrival` is dropped.
    pub fn begin_call(
        &self,
        request: impl hyper::body::Body<Data = Bytes, Error = Status> + Send + 'static,
    ) -> (Arrival, Body) {
        // The leader's heartbeats wait behind this call, so its frames stand for them.
        let member = self.member.clone();
        self.arrivals.begin(request, move || member.leadership.note_contact())
    }

    pub async fn append(&self, envelope: RaftRequest) -> Result<RaftResponse, Status> {
        let (raft, request): (_, AppendEntriesRequest<Types>) = self.open(&envelope)?;
        let (vote, previous) = (request.vote, request.prev_log_id);
        if !storage::is_sound(previous, &request.entries) {
            return Err(malformed());
        }
        self.note_leader(raft, vote)?;
        // A vote is stored before it is cast, so this shows that no other has been given since.
        if envelope.only_confirms && self.member.log.vote() == Some(vote) {
            return Ok(encoded(&AppendEntriesResponse::<u64>::Success));
        }
        if !request.entries.is_empty() {
            self.reserve(request.entries.iter().map(bytes_of).sum()).await?;
        }
        let response = raft.append_entries(request).await;
        // Again, so that a slow sync here is not taken for the leader's silence.
        self.note_leader(raft, vote)?;
        let was_acknowledged =
            previous.zip(envelope.acknowledged).is_some_and(|(id, last)| id.index <= last);
        if was_acknowledged && matches!(response, Ok(AppendEntriesResponse::Conflict)) {
            // Raft counts on that never happening, and the leader would not survive the news.
            let loss = "entries that it had acknowledged, as if its folder were an old copy";
            drop(self.data_loss.set(self.member.must_rejoin(loss)));
            return Err(Status::data_loss(format!("it has lost {loss}")));
        }
        answer(response)
    }

    pub async fn vote(&self, envelope: RaftRequest) -> Result<RaftResponse, Status> {
        let (raft, request): (_, VoteRequest<u64>) = self.open(&envelope)?;
        let candidate = request.vote.leader_id;
        if request.vote.is_committed() || !self.is_plausible(request.vote) {
            return Err(malformed());
        }
        if envelope.is_handover {
            self.member.leadership.note_handover();
        } else if self.member.leadership.has_lease() {
            let own = raft.server_metrics().borrow().vote;
            let refusal = VoteResponse::new(own, self.member.log.last(), false);
            return Ok(encoded(&refusal));
        }
        let response = raft.vote(request).await;
        if response.as_ref().is_ok_and(|it| it.vote_granted) {
            self.member.begin_election(candidate.term);
        }
        answer(response)
    }

    /// Stands at once, if it is this member's leader that asks.
    pub async fn take_over(&self, envelope: RaftRequest) -> Result<RaftResponse, Status> {
        let (raft, vote): (_, Vote) = self.open(&envelope)?;
        self.note_leader(raft, vote)?;
        if vote != raft.server_metrics().borrow().vote {
            return Err(Status::aborted("it follows another leader"));
        } else if !self.member.is_fit() || !self.member.may_stand() {
            return Err(Status::failed_precondition("it is stopping, or its disk is full"));
        }
        let term = *lock(&self.member.peers.handed_term).insert(vote.leader_id.term + 1);
        self.member.leadership.note_handover();
        election::stand(&self.member, raft, term).await;
        Ok(RaftResponse::default())
    }

    pub async fn install(
        &self,
        mut envelopes: Streaming<RaftRequest>,
    ) -> Result<RaftResponse, Status> {
        let _turn = self
            .installing
            .try_lock()
            .map_err(|_| Status::unavailable("it is taking another snapshot"))?;
        let heading = envelopes.message().await?.ok_or_else(malformed)?;
        let (raft, (vote, applied)): (_, (Vote, Applied)) = self.open(&heading)?;
        if applied.entry.is_none() || !storage::is_sound(applied.entry, &[]) {
            return Err(malformed());
        }
        self.reserve(0).await?;

        // No heartbeats come meanwhile, so the pieces stand for them, and then the work of storing.
        let mut changes = raft.server_metrics();
        let superseded = async { drop(changes.wait_for(|it| it.vote > vote).await) };
        let state = tokio::select! {
            state = receive(envelopes, || self.note_leader(raft, vote)) => state?.snapshot(),
            () = superseded => return Err(Status::aborted("another member leads now")),
        };
        let mut installed = pin!(async {
            let index = applied.entry.map(|id| id.index);
            let response =
                raft.install_full_snapshot(vote, MemberSnapshot { applied, state }.into()).await;
            if response.as_ref().is_ok_and(|it| it.vote == vote) {
                tracing::info!(index, "took a snapshot from the leader");
            }
            answer(response)
        });
        loop {
            self.note_leader(raft, vote)?;
            tokio::select! {
                answer = &mut installed => return answer,
                () = sleep(HEARTBEAT) => {}
            }
        }
    }
}

/// Builds and audits the state as its pieces come, holding only a few of them at a time.
async fn receive(
    mut envelopes: Streaming<RaftRequest>,
    note_leader: impl Fn() -> Result<(), Status>,
) -> Result<State, Status> {
    let (pieces, arriving) = mpsc::channel(2);
    let read = tokio::task::spawn_blocking(|| backup::read(Pieces(Bytes::new(), arriving)));
    while let Some(envelope) = envelopes.message().await? {
        note_leader()?;
        if pieces.send(envelope.body).await.is_err() {
            break;
        }
    }
    drop(pieces);
    let read = read.await.map_err(|_| Status::unavailable("it is stopping"))?;
    read.map(|(_, state)| state).map_err(|_| Status::data_loss("the snapshot arrived damaged"))
}

struct Pieces(Bytes, mpsc::Receiver<Bytes>);

impl io::Read for Pieces {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.0.is_empty() {
            let Some(piece) = self.1.blocking_recv() else { break };
            self.0 = piece;
        }
        (&mut self.0).reader().read(buffer)
    }
}
