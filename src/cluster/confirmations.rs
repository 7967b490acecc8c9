//! Making sure that this member still leads, for a reply that commits nothing.
//!
//! A majority that has voted for nobody else since a call came shows that no other member had been
//! elected by then. They are asked apart from Raft, which answers nothing while it syncs.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::SeqCst},
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use openraft::raft::AppendEntriesResponse;
use tokio::sync::Mutex;

use super::{
    Leader,
    member::LocalMember,
    transport::{Peer, PeerChannel, Stub, empty_append},
    wire::RaftRequest,
};
use crate::{engine::Views, store::codec};

/// One round of questions is under way at a time, and the calls that come meanwhile share the next.
pub struct Confirmations {
    member: Arc<LocalMember>,
    begun: AtomicU64,
    /// The number of the last round that has ended, and the term that it confirmed.
    last: Mutex<(u64, Option<u64>)>,
}

impl Confirmations {
    pub(super) fn new(member: Arc<LocalMember>) -> Self {
        Self { member, begun: AtomicU64::new(0), last: Mutex::default() }
    }

    /// Whether the views from now on show every change that any member had answered before.
    pub async fn are_current(&self, views: &Views) -> bool {
        let mut leaders = self.member.leadership.subscribe();
        let Leader::Here { term } = *leaders.borrow() else { return false };
        let confirmed = async {
            views.when(|view| view.term == Some(term)).await.is_ok() && self.confirm(term).await
        };
        tokio::select! {
            biased;
            is_confirmed = confirmed => is_confirmed,
            _ = leaders.wait_for(|it| it.own_term() != Some(term)) => false,
        }
    }

    /// Whether a majority has confirmed, since now, that this member leads in `term`.
    pub(super) async fn confirm(&self, term: u64) -> bool {
        let begun = self.begun.load(SeqCst);
        let mut last = self.last.lock().await;
        if last.0 <= begun {
            *last = (self.begun.fetch_add(1, SeqCst) + 1, self.round().await);
        }
        last.1 == Some(term)
    }

    async fn round(&self) -> Option<u64> {
        let member = &self.member;
        let vote = member
            .log
            .vote()
            .filter(|it| it.is_committed() && it.leader_id.node_id == member.node)?;
        let (cluster, membership) = (member.cluster_id()?, member.membership());

        let envelope = RaftRequest {
            cluster_id: cluster.into(),
            format_version: member.format().0,
            body: codec::encoded(&empty_append(vote, None)).into(),
            only_confirms: true,
            ..RaftRequest::default()
        };
        let others = membership.nodes().filter(|&(&id, _)| id != member.node && member.votes(id));
        let mut answers = FuturesUnordered::from_iter(others.map(|(&id, info)| {
            let envelope = RaftRequest { store_id: info.store.into(), ..envelope.clone() };
            ask(member.peers.get(id, &info.address), envelope)
        }));
        let mut followers = Vec::new();
        while !member.has_majority_with(|id| followers.contains(&id)) {
            followers.extend(answers.next().await?);
        }
        (member.log.vote() == Some(vote)).then_some(vote.leader_id.term)
    }
}

/// The member's node id, if it follows this one.
async fn ask(peer: Arc<Peer>, envelope: RaftRequest) -> Option<u64> {
    let place = peer.confirmations.clone().acquire_owned().await.ok()?;
    // It outlives the round, since a slower member would otherwise get a reset for every call.
    let asked = tokio::spawn(async move {
        let _until_it_has_answered = place;
        let send =
            async |mut stub: Stub, open: PeerChannel| stub.append(open.request(envelope)).await;
        let answer = codec::decode(&peer.call(send).await.ok()?.body, "").ok()?;
        matches!(answer, AppendEntriesResponse::<u64>::Success).then_some(peer.id)
    });
    asked.await.ok()?
}
