//! Planned changes of leader. The election timeout outlasts a call, so only a handover serves them.

use futures_util::future::join_all;
use rustix::process::Signal;
use tokio::{io::AsyncWriteExt, net::TcpStream};

use super::Cluster;
use crate::support::*;

const NO_ELECTIONS: &str = "--election-timeout 60s";

#[tokio::test(flavor = "multi_thread")]
async fn a_rolling_restart_beside_frozen_clients_needs_no_election_and_fails_no_call() {
    let mut cluster = Cluster::formed(3, NO_ELECTIONS).await;
    let ledger = cluster.client().await.default_ledger();
    let (stop, stopped) = tokio::sync::watch::channel(());
    let caller = || {
        let (ledger, stopped, mut calls) = (ledger.clone(), stopped.clone(), 0);
        tokio::spawn(async move {
            while stopped.has_changed().is_ok() {
                calls += ledger.allocate_one().await.map(|_| 1).unwrap();
            }
            calls
        })
    };
    let callers = [(); 4].map(|()| caller());
    for _ in 0..3 {
        let leader = cluster.leader_among(&cluster.ids).await;
        let mut frozen = TcpStream::connect(&cluster.running[&leader].address).await.unwrap();
        frozen.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").await.unwrap();
        let old = cluster.running.get_mut(&leader).unwrap();
        old.signal(Signal::TERM);
        old.wait_for_log("handed leadership over");
        cluster.leader_among(&cluster.others(leader)).await;
        drop(frozen);
        cluster.take(leader).stop().await;
        cluster.start_all().await;
    }
    drop(stop);
    let calls: u64 = join_all(callers).await.into_iter().map(Result::unwrap).sum();
    assert_eq!(ledger.stats().await.unwrap().allocated_total, calls);
}

#[tokio::test(flavor = "multi_thread")]
async fn leadership_goes_to_the_member_that_is_named_if_that_can_lead() {
    let mut cluster = Cluster::formed(3, NO_ELECTIONS).await;
    for id in [2, 3, 3, 1] {
        let moved = cluster.running[&2].cli(&format!("cluster transfer-leader {id} --json")).json();
        assert_eq!((&moved["leader_id"], cluster.settled().await), (&id.to_string().into(), id));
    }
    let term = cluster.status(1).await.term;
    cluster.running[&2].freeze();
    cluster.cli("cluster transfer-leader 2").fails(1, "to member 2: it is down");
    cluster.cli("cluster transfer-leader 7").fails(1, "there is no such member");
    cluster.cli("cluster transfer-leader 0").fails(1, "not a node id");
    assert_eq!(cluster.cli("cluster transfer-leader").ok(), "member 3 leads\n");
    assert_eq!(cluster.status(3).await.term, term + 1);

    cluster.running[&2].signal(Signal::CONT);
    cluster.settled().await;
    cluster.remove(3);
    cluster.cli("alloc").ok();
    let follower = cluster.others(cluster.settled().await)[0];
    cluster.remove(follower);
    cluster.cli("cluster transfer-leader").fails(1, "no other voter is up");
    Server::fresh("").0.cli("cluster transfer-leader").fails(1, "single server");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_serves_on_after_a_handover_that_fails_half_way() {
    let cluster = Cluster::formed(3, "").await;
    let leader = cluster.settled().await;
    // It answers its leader, and none of its requests for a vote gets out.
    let mute = cluster.others(leader)[0];
    for link in cluster.links(|from, _| from == mute) {
        link.lose_requests();
    }
    let transfer = cluster.cli(&format!("cluster transfer-leader {mute} --timeout 5s"));
    assert!(!transfer.status.success(), "{transfer:?}");
    cluster.cli("alloc").ok();
}

#[tokio::test]
async fn an_election_timeout_out_of_range_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    for timeout in ["0s", "149ms", "61s"] {
        let flags = format!("{LONE_MEMBER} --election-timeout {timeout}");
        Server::try_start(folder.path(), &flags).unwrap_err().fails(1, "from 150ms to 60s");
    }
    assert!(contents(folder.path()).is_empty());
}
