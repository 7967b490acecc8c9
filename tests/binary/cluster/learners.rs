//! Members without a vote.

use trove_ledger::client::MemberState;

use super::Cluster;

#[tokio::test(flavor = "multi_thread")]
async fn a_learner_keeps_a_copy_and_counts_for_nothing_until_it_is_promoted() {
    let mut cluster = Cluster::formed(1, "").await;
    let id = cluster.start_another().await;
    for link in cluster.links(|_, _| true) {
        link.delay(100);
    }
    let add = format!("cluster add {id}={}", cluster.address(id));
    for _ in 0..2 {
        assert!(cluster.cli(&format!("{add} --learner")).ok().contains("is a learner"));
    }
    cluster.cli(&add).fails(1, "cluster promote 2");
    cluster.cli("cluster transfer-leader 2").fails(1, "it has no vote");
    cluster.running[&id].cli("alloc 3").ok();

    // Alone, the voter commits, and the learner elects nobody.
    cluster.take(id).kill();
    cluster.cli("alloc 4").ok();
    cluster.cli("cluster promote 2").fails(1, "it is down");
    cluster.take(1).stop().await;
    cluster.start(id);
    assert_eq!(cluster.status(id).await.leader_id, None);
    assert_eq!(cluster.start_all().await, 1);
    assert_eq!(cluster.status(1).await.members[1].state, MemberState::Learner);

    cluster.cli("cluster promote 7").fails(1, "there is no such member");
    for _ in 0..2 {
        assert_eq!(cluster.cli("cluster promote 2").ok(), "member 2 votes\n");
    }
    cluster.cli(&format!("{add} --learner")).fails(1, "cannot become a learner");
    cluster.remove(1);
    assert_eq!(cluster.cli("stats --json").json()["allocated"]["handles"], "7");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_learner_needs_the_newest_format_and_can_be_removed() {
    let mut cluster = Cluster::formed(1, "--format-version 1").await;
    let id = cluster.start_another().await;
    let add = format!("cluster add --learner {id}={}", cluster.address(id));
    cluster.cli(&add).fails(1, "trove-ledger upgrade");
    cluster.cli("upgrade").ok();
    cluster.cli(&add).ok();
    cluster.remove(id);
    assert_eq!(cluster.status(1).await.members.len(), 1);
}
