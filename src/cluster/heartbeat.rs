//! What a member does at every heartbeat: see who leads, tell the others if it does, and compact the
//! log in memory.

use tokio::time::sleep;

use super::{End, Metrics, Raft, member::LocalMember, timers::HEARTBEAT};

/// How much of the log memory keeps for followers that are behind.
pub const KEPT_BYTES: u64 = 8 << 20;
/// It keeps up to this much while a follower is catching up.
const MAX_KEPT_BYTES: u64 = 256 << 20;

/// Returns only if the member cannot go on.
pub async fn run(member: &LocalMember, raft: &Raft) -> End {
    let mut changes = raft.server_metrics();
    loop {
        let metrics = raft.metrics().borrow().clone();
        if let Err(error) = member.log.store().check() {
            return End::Failed(error.to_string());
        } else if let Err(fatal) = &metrics.running_state {
            return End::Failed(format!("Raft has failed: {fatal}"));
        } else if member.retired.borrow().contains(&member.node) {
            return End::Removed;
        }
        member.leadership.update(&metrics, member);
        // Not from a leader without a majority, which would keep those that it reaches from voting.
        if member.leadership.is_here() {
            drop(raft.trigger().heartbeat().await);
        }
        member.peers.forget(|id| member.retired.borrow().contains(&id));
        member.peers.keep_connected();
        compact_log(member, raft, &metrics).await;
        tokio::select! {
            Ok(()) = changes.changed() => {}
            () = sleep(HEARTBEAT) => {}
        }
    }
}

async fn compact_log(LocalMember { log, peers, .. }: &LocalMember, raft: &Raft, metrics: &Metrics) {
    if log.bytes() < KEPT_BYTES + KEPT_BYTES / 4 {
        return;
    }
    let wanted = log.purge_point(KEPT_BYTES).min(Some(peers.slowest().unwrap_or(u64::MAX)));
    let needed = (log.bytes() > MAX_KEPT_BYTES).then(|| log.purge_point(MAX_KEPT_BYTES)).flatten();
    let Some(last) = wanted.max(needed) else { return };
    // Raft purges only what its last snapshot covers, so this can take two turns.
    if Some(last) > metrics.snapshot.map(|id| id.index) {
        drop(raft.trigger().snapshot().await);
    }
    drop(raft.trigger().purge_log(last).await);
}
