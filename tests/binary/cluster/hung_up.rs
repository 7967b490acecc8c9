//! Changes of members and of the leader, whose caller hangs up when they are half made.

use std::{fmt::Debug, pin::pin, time::Duration};

use trove_ledger::client::ErrorKind;

use super::Cluster;
use crate::support::{slow::SlowSystem, *};

/// Member 1 leads, and only the syncs of the `slow` members can be held.
async fn formed(size: u64, slow: &[u64]) -> (SlowSystem, Cluster) {
    let (system, mut cluster) = (SlowSystem::new(), Cluster::planned(size, "").await);
    // A quick sync is made on the thread that serves calls, so holding one would silence the member.
    system.syncs_take(25);
    for id in 1..=size {
        cluster.variables = if slow.contains(&id) { system.variables() } else { Vec::new() };
        cluster.start(id);
    }
    cluster.variables.clear();
    assert_eq!(cluster.caught_up().await, 1);
    (system, cluster)
}

/// Holds the syncs, and drops the `call` once it `has_begun`.
async fn hang_up(
    system: &SlowSystem,
    call: impl Future<Output: Debug>,
    has_begun: impl AsyncFn() -> bool,
) {
    system.hold_syncs();
    tokio::select! {
        early = call => panic!("the call ended early, with {early:?}"),
        () = wait_until("the call to begin", has_begun) => {}
    }
}

/// Hangs up on the `first` call, and releases the syncs while `second` waits.
async fn after_hanging_up<T: Debug>(
    system: &SlowSystem,
    first: impl Future<Output: Debug>,
    has_begun: impl AsyncFn() -> bool,
    second: impl Future<Output = T>,
) -> T {
    hang_up(system, first, has_begun).await;
    let mut second = pin!(second);
    let early = tokio::time::timeout(Duration::from_millis(300), &mut second).await;
    assert!(early.is_err(), "the second call did not wait, and got {early:?}");
    system.release_syncs();
    second.await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a C compiler"]
async fn an_addition_or_a_removal_that_is_repeated_succeeds() {
    let (system, mut cluster) = formed(3, &[2, 3]).await;
    let client = cluster.client().await;
    // The repeat races with the commit of the first try, so once would not do.
    for _ in 0..5 {
        let id = cluster.start_another().await;
        for members in [4, 3] {
            let change = async || match members {
                4 => client.add_learner(id, &cluster.address(id)).await,
                _ => client.remove_member(id).await,
            };
            let is_proposed = async || cluster.status(1).await.members.len() == members;
            after_hanging_up(&system, change(), is_proposed, change()).await.unwrap();
        }
        cluster.remove(id);
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a C compiler"]
async fn a_member_whose_removal_is_half_made_counts_for_no_majority() {
    let (system, mut cluster) = formed(4, &[3]).await;
    let client = cluster.running[&1].client().await;
    cluster.take(2).kill();
    let is_proposed = async || cluster.status(1).await.members[2].lag > Some(0);
    let [first, second] = [4, 3].map(|id| client.remove_member(id));
    let error = after_hanging_up(&system, first, is_proposed, second).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::MembershipRefused, "{error}");
    assert!(error.to_string().contains("too few of the others are up"), "{error}");
    cluster.ended(4, "has been removed").ok();
    client.default_ledger().allocate_one().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a C compiler"]
async fn a_handover_that_is_repeated_succeeds() {
    let (system, cluster) = formed(3, &[1]).await;
    let client = cluster.running[&1].client().await;
    let transfer = || client.transfer_leader(Some(2));
    // The old leader cannot save its vote, and so does not know yet.
    let is_elected = async || cluster.status(3).await.leader_id == Some(2);
    assert_eq!(after_hanging_up(&system, transfer(), is_elected, transfer()).await.unwrap(), 2);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a C compiler"]
async fn a_member_whose_removal_is_half_made_is_not_chosen_to_lead() {
    // Only the one that is leaving has the whole log.
    let (system, cluster) = formed(4, &[2, 3]).await;
    let client = cluster.running[&1].client().await;
    let is_proposed = async || {
        let members = cluster.status(1).await.members;
        members[2].lag > Some(0) && members[3].lag == Some(0)
    };
    let (remove, transfer) = (client.remove_member(4), client.transfer_leader(None));
    assert_ne!(after_hanging_up(&system, remove, is_proposed, transfer).await.unwrap(), 4);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a C compiler"]
async fn a_member_whose_removal_the_leader_is_still_syncing_is_not_made_to_lead() {
    let (system, cluster) = formed(4, &[1]).await;
    let client = cluster.running[&1].client().await;
    let (remove, transfer) = (client.remove_member(4), client.transfer_leader(Some(4)));
    let answer = after_hanging_up(&system, remove, async || system.holds_a_sync(), transfer).await;
    let refusal = answer.unwrap_err().to_string();
    assert!(refusal.contains("being removed") || refusal.contains("no such member"), "{refusal}");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a C compiler"]
async fn a_handover_gives_up_on_a_removal_whose_sync_never_ends() {
    let (system, cluster) = formed(4, &[1]).await;
    let (client, mut stub) = (cluster.running[&1].client().await, cluster.running[&1].stub());
    hang_up(&system, client.remove_member(4), async || system.holds_a_sync()).await;
    let refusal = stub.transfer_leader(proto::TransferLeaderRequest::default()).await.unwrap_err();
    assert_eq!(reason(&refusal), "NO_LEADER", "{refusal}");
}
