//! Raft's calls to the other members.

use std::{
    iter,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use openraft::{
    AnyError, RaftNetwork, RaftNetworkFactory, Snapshot,
    error::{Fatal, RPCError, RaftError, ReplicationClosed, StreamingError, Unreachable},
    network::{Backoff, RPCOption},
    raft::{
        AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse,
    },
};
use serde::{Serialize, de::DeserializeOwned};
use tokio::sync::{mpsc, watch};
use tokio_stream::wrappers::ReceiverStream;

use super::{
    connection::PeerChannel,
    peer::{CALL_LIMIT, Peer, Stub},
    peers::Peers,
    wire::{RaftRequest, RaftResponse},
};
use crate::{
    cluster::{
        LogId, MemberInfo, Types, Vote,
        storage::{MemberSnapshot, RaftLog},
        timers::RAFT_LEASE,
    },
    engine::lower_priority,
    store::{StoreId, backup, codec},
    sync::lock,
};

const RETRY_EVERY: Duration = Duration::from_millis(50);
/// An empty append this soon after entries only says that they are committed. The next entries or
/// the next heartbeat will say that too, and a call of its own would delay them.
const COMMIT_NOTICE_WITHIN: Duration = Duration::from_millis(10);
const PIECE_BYTES: usize = 64 << 10;
/// In a handover a voter can have heard the leader within `RAFT_LEASE`, and is asked again.
const HANDOVER_VOTE_TRIES: u32 = 3;

type Failed = RPCError<u64, MemberInfo, RaftError<u64>>;

pub struct RaftClients {
    pub peers: Arc<Peers>,
    pub log: RaftLog,
    pub cluster: StoreId,
    /// The highest index that has been sent to any member.
    pub sent: watch::Sender<u64>,
}

pub struct RaftClient {
    peer: Arc<Peer>,
    peers: Arc<Peers>,
    log: RaftLog,
    sent: watch::Sender<u64>,
    /// Addressed, and otherwise empty.
    envelope: RaftRequest,
    /// The entries that it last delivered, and when.
    delivered: Option<(Vote, Option<LogId>, Instant)>,
    /// Whether it has told openraft to use the log instead of a snapshot.
    has_declined: bool,
}

impl RaftNetworkFactory<Types> for RaftClients {
    type Network = RaftClient;

    async fn new_client(&mut self, id: u64, info: &MemberInfo) -> RaftClient {
        let envelope = RaftRequest {
            cluster_id: self.cluster.into(),
            store_id: info.store.into(),
            ..RaftRequest::default()
        };
        RaftClient {
            peer: self.peers.get(id, &info.address),
            peers: self.peers.clone(),
            log: self.log.clone(),
            sent: self.sent.clone(),
            envelope,
            delivered: None,
            has_declined: false,
        }
    }
}

/// An append that only shows whether a member follows `vote`, and has the entry `prev_log_id`.
pub fn empty_append(vote: Vote, prev_log_id: Option<LogId>) -> AppendEntriesRequest<Types> {
    AppendEntriesRequest { vote, prev_log_id, entries: vec![], leader_commit: None }
}

fn read<T: DeserializeOwned>(answer: RaftResponse) -> Result<T, String> {
    codec::decode(&answer.body, "").map_err(|_| "its answer cannot be decoded".into())
}

fn unreachable(cause: String) -> Unreachable {
    Unreachable::new(&AnyError::error(cause))
}

/// While entries follow close on each other, keeps this thread polling its sockets after each. It
/// would otherwise sleep, and be slow to wake, three times for one entry.
pub async fn poll_while_busy(mut sent: watch::Receiver<u64>, busy_poll: Duration) {
    // A commit takes about this many times as long as on a single server.
    let (span, mut last) = (busy_poll * 4, Instant::now());
    while sent.changed().await.is_ok() {
        let is_busy = std::mem::replace(&mut last, Instant::now()).elapsed() < span * 2;
        while is_busy && last.elapsed() < span && sent.has_changed().is_ok_and(|has| !has) {
            // To the writer, or to other members on this machine.
            std::thread::yield_now();
            tokio::task::yield_now().await;
        }
    }
}

/// Holds the log back from trimming for as long as a snapshot is on its way.
struct Installing<'a>(&'a Peer);

impl Drop for Installing<'_> {
    fn drop(&mut self) {
        lock(&self.0.progress).installing = None;
    }
}

impl RaftClient {
    fn envelope(&self, body: &impl Serialize) -> RaftRequest {
        let (body, format_version) = (codec::encoded(body).into(), self.log.format().0);
        RaftRequest { body, format_version, ..self.envelope.clone() }
    }

    async fn append(&self, envelope: RaftRequest) -> Result<AppendEntriesResponse<u64>, String> {
        let send =
            async |mut stub: Stub, open: PeerChannel| stub.append(open.request(envelope)).await;
        read(self.peer.send(false, send).await?)
    }

    /// Whether the follower's log has this entry, and so every one before it.
    async fn has_entry(&self, vote: Vote, prev_log_id: Option<LogId>) -> Result<bool, String> {
        let response = self.append(self.envelope(&empty_append(vote, prev_log_id))).await?;
        Ok(prev_log_id.is_some() && response.is_success())
    }

    /// `None` if the follower can catch up from the log instead.
    async fn install(
        &mut self,
        vote: Vote,
        snapshot: MemberSnapshot,
    ) -> Result<Option<SnapshotResponse<u64>>, String> {
        // So that nothing is encoded, again and again, for a member that is down.
        let report = self.peer.report(CALL_LIMIT).await?;
        if report.store_id != self.envelope.store_id
            || report.cluster_id != self.envelope.cluster_id
        {
            return Err("it has not joined yet, or has lost its data".into());
        }
        if let Some(why) = report.too_old_for(self.log.format()) {
            return Err(why);
        }
        let index = snapshot.applied.entry.map_or(0, |id| id.index);
        // openraft asks for a snapshot whenever its log is wholly purged, as it is after a restart,
        // because it has no entry to probe the follower with.
        if self.has_entry(vote, snapshot.applied.entry).await? {
            lock(&self.peer.progress).acknowledge(vote, index);
            return Ok(Some(SnapshotResponse::new(vote)));
        }
        // The log has grown since it asked. Only once, since it may go on asking for other reasons.
        if !self.has_declined && self.has_entry(vote, self.log.purged()).await? {
            self.has_declined = true;
            return Ok(None);
        }
        lock(&self.peer.progress).installing = Some(index);
        let _installing = Installing(&self.peer);

        let heading = self.envelope(&(vote, &snapshot.applied));
        let (pieces, written) = mpsc::channel(2);
        tokio::task::spawn_blocking(move || {
            lower_priority();
            let origin = backup::Origin { store: StoreId::default(), commits: 0, unix_nanos: 0 };
            backup::write_pieces(origin, &snapshot.state, PIECE_BYTES, |piece| {
                pieces.blocking_send(RaftRequest {
                    body: Bytes::from(piece),
                    ..RaftRequest::default()
                })
            })
            .is_ok()
        });
        let envelopes = stream::iter([heading]).chain(ReceiverStream::new(written));
        let send =
            async |mut stub: Stub, open: PeerChannel| stub.install(open.request(envelopes)).await;
        let response: SnapshotResponse<u64> = read(self.peer.send(true, send).await?)?;
        if response.vote == vote {
            tracing::info!(member = self.peer.id, index, "sent a snapshot");
            lock(&self.peer.progress).acknowledge(vote, index);
        }
        Ok(Some(response))
    }
}

impl RaftNetwork<Types> for RaftClient {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<u64>, Failed> {
        if let Some((vote, last, at)) = self.delivered.take()
            && (vote, last) == (request.vote, request.prev_log_id)
            && request.entries.is_empty()
            && at.elapsed() < COMMIT_NOTICE_WITHIN
        {
            return Ok(AppendEntriesResponse::Success);
        }
        if let Some(entry) = request.entries.last() {
            let index = entry.log_id.index;
            self.sent.send_if_modified(|sent| std::mem::replace(sent, index.max(*sent)) < index);
        }
        let acknowledged = lock(&self.peer.progress).acknowledged(request.vote);
        let response = self.append(RaftRequest { acknowledged, ..self.envelope(&request) }).await;
        self.peer.note(&response);
        let last = request.entries.last().map(|entry| entry.log_id).or(request.prev_log_id);
        if let (Ok(AppendEntriesResponse::Success), Some(last)) = (&response, last) {
            lock(&self.peer.progress).acknowledge(request.vote, last.index);
            self.delivered =
                request.entries.last().map(|_| (request.vote, Some(last), Instant::now()));
        }
        Ok(response.map_err(unreachable)?)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<u64>,
        _: RPCOption,
    ) -> Result<VoteResponse<u64>, Failed> {
        let is_handover = *lock(&self.peers.handed_term) == Some(request.vote.leader_id.term);
        let envelope = RaftRequest { is_handover, ..self.envelope(&request) };
        let mut tries = if is_handover { HANDOVER_VOTE_TRIES } else { 1 };
        loop {
            let envelope = envelope.clone();
            let send =
                async |mut stub: Stub, open: PeerChannel| stub.vote(open.request(envelope)).await;
            let response = self.peer.call(send).await.and_then(read::<VoteResponse<u64>>);
            let response = response.map_err(unreachable)?;
            tries -= 1;
            if response.vote_granted || tries == 0 {
                return Ok(response);
            }
            tokio::time::sleep(RAFT_LEASE).await;
        }
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot<Types>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<u64>, StreamingError<Types, Fatal<u64>>> {
        tokio::select! {
            closed = cancel => Err(closed.into()),
            response = self.install(vote, *snapshot.snapshot) => {
                self.peer.note(&response);
                // After any error openraft thinks again about what to send.
                let response = response.and_then(|it| it.ok_or("it needs no snapshot".into()));
                Ok(response.map_err(unreachable)?)
            }
        }
    }

    fn backoff(&self) -> Backoff {
        Backoff::new(iter::repeat(RETRY_EVERY))
    }
}
