//! Calls through any member, and what they see across a change of leader.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use rustix::process::Signal;
use tonic::Code;
use trove_ledger::ErrorKind;

use super::Cluster;
use crate::support::{proto::*, *};

#[tokio::test(flavor = "multi_thread")]
async fn a_stock_client_has_the_whole_api_through_a_follower() {
    let mut cluster = Cluster::formed(3, "--order lowest-first").await;
    let leader = cluster.settled().await;
    let follower = &cluster.running[&cluster.others(leader)[0]];
    let mut stub = follower.stub();
    fragment(&mut stub, 70_000).await;
    assert_eq!(list(&mut stub, HandleState::Allocated).await.len(), 70_000);
    assert_refused(
        stub.free(freeing([grant(2, 2, 0)])).await,
        Code::FailedPrecondition,
        "NOT_ALLOCATED",
        "2",
    );
    let mut elsewhere = tonic::Request::new(allocation(1));
    elsewhere.metadata_mut().insert("trove-store-id", "0".parse().unwrap());
    assert_refused(stub.allocate(elsewhere).await, Code::FailedPrecondition, "WRONG_STORE", "");

    let change = pipelined(pipeline_request::Change::Allocate(allocation(1)));
    let replies = stub.pipeline(tokio_stream::iter(vec![change; 500])).await.unwrap();
    assert_eq!(replies.metadata().get("trove-forwarded").unwrap(), &leader.to_string());
    let (mut replies, mut handles) = (replies.into_inner(), Vec::new());
    while let Some(message) = replies.message().await.unwrap() {
        let Some(pipeline_response::Reply::Allocate(reply)) = message.reply else {
            panic!("{message:?}")
        };
        handles.push(reply.grants[0].first);
    }
    assert!(handles.into_iter().eq((2..=1000).step_by(2)));

    // A stream must not look whole, or hang, when its leader goes silent.
    let mut watch = stub.watch_stats(WatchStatsRequest::default()).await.unwrap().into_inner();
    watch.message().await.unwrap().unwrap();
    let silent = cluster.take(leader);
    silent.freeze();
    let end =
        eventually("the stream's end", async || watch.message().await.map(Option::unwrap).err())
            .await;
    assert_eq!((end.code(), reason(&end).as_str()), (Code::Unavailable, "LEADER_LOST"));
}

#[tokio::test(flavor = "multi_thread")]
async fn replies_owners_bindings_and_keys_outlive_the_leader_and_the_client_follows() {
    let mut cluster = Cluster::formed(3, "").await;
    let lines = ["owner start n1", "binding get-or-allocate /a --value v", "alloc 3 --tokens"];
    let repeat = |cluster: &Cluster| -> Vec<String> {
        let changes = lines.iter().zip(1..).map(|(line, id)| format!("{line} --request-id {id}"));
        let reads =
            ["owner list", "binding list", "token issue 9223372036854775807"].map(String::from);
        changes.chain(reads).map(|line| cluster.cli(&format!("{line} --json")).ok()).collect()
    };
    cluster.cli("key rotate").ok();
    let (first, client) = (repeat(&cluster), cluster.client().await);
    let (ledger, mut handles) = (client.default_ledger(), std::collections::HashSet::new());
    for is_paused in [false, true] {
        let leader = cluster.settled().await;
        let tasks =
            (0..16).map(|_| async { join_all((0..2).map(|_| ledger.allocate_one())).await });
        let old = cluster.take(leader);
        old.signal(if is_paused { Signal::STOP } else { Signal::KILL });
        for grant in join_all(tasks).await.into_iter().flatten() {
            assert!(handles.insert(grant.unwrap().first()));
        }
        assert_eq!(repeat(&cluster), first);
        wait_until("the client to call the leader", async || {
            ledger.stats().await.unwrap();
            let status = client.cluster_status().await.unwrap();
            status.node_id == status.leader_id
        })
        .await;
        drop(old);
        cluster.start(leader);
    }
    assert_eq!(ledger.stats().await.unwrap().allocated_total, 4 + 64);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_minority_neither_allocates_nor_shows_an_old_state() {
    let cluster = Cluster::formed(5, "").await;
    for is_reading in [true, false] {
        let leader = cluster.settled().await;
        let (minority, majority) =
            ([leader, cluster.others(leader)[0]], &cluster.others(leader)[1..]);
        let before = stats(&mut cluster.running[&leader].stub()).await.allocated_total;
        for link in cluster.links(|from, to| minority.contains(&from) != minority.contains(&to)) {
            link.lose_requests();
        }
        // The old leader takes itself for the leader for a while yet.
        cluster.running[&majority[0]].cli("alloc").ok();
        let call = async |id| match (is_reading, cluster.running[&id].stub()) {
            (true, mut stub) => stub.get_stats(GetStatsRequest::default()).await.map(drop),
            (false, mut stub) => stub.allocate(allocation(7)).await.map(drop),
        };
        for reply in join_all(minority.map(call)).await {
            assert_eq!(reply.unwrap_err().code(), Code::Unavailable);
        }
        cluster.heal();
        cluster.settled().await;
        assert_eq!(stats(&mut cluster.running[&leader].stub()).await.allocated_total, before + 1);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_member_that_was_cut_off_does_not_unseat_the_leader() {
    let mut cluster = Cluster::formed(3, "").await;
    let leader = cluster.settled().await;
    let (follower, term) = (cluster.others(leader)[0], cluster.status(leader).await.term);
    for link in cluster.links(|from, to| from == leader && to == follower) {
        link.lose_requests();
    }
    cluster.running.get_mut(&leader).unwrap().wait_for_log("no answer within");
    // It still reaches its leader, and so serves.
    cluster.running[&follower].cli("alloc").ok();
    for link in cluster.links(|from, to| from == follower && to == leader) {
        link.lose_requests();
    }
    cluster.running.get_mut(&follower).unwrap().wait_for_log("there is no leader");
    cluster.heal();
    assert_eq!((cluster.settled().await, cluster.status(follower).await.term), (leader, term));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leader_that_reaches_only_a_minority_lets_it_vote_for_another() {
    let mut cluster = Cluster::formed(5, "").await;
    let leader = cluster.settled().await;
    let [dead, near, ref far @ ..] = cluster.others(leader)[..] else { unreachable!() };
    cluster.take(dead).kill();
    for link in
        cluster.links(|from, to| [from, to].contains(&leader) && ![from, to].contains(&near))
    {
        link.lose_requests();
    }
    let next = cluster.leader_among(&[near, far[0], far[1]]).await;
    cluster.running[&next].cli("alloc").ok();
}

#[tokio::test(flavor = "multi_thread")]
async fn members_reach_each_other_when_clients_have_taken_every_connection() {
    let mut cluster = Cluster::planned(3, "--max-connections 1").await;
    let mut stubs = Vec::new();
    for id in 1..=3 {
        for link in cluster.links(|_, _| true) {
            link.cut();
        }
        cluster.start(id);
        for link in cluster.links(|_, _| true) {
            link.cut();
        }
        let first = async || {
            let mut stub = cluster.running[&id].stub();
            stub.get_cluster(GetClusterRequest { only_self: true, known_leader_id: None })
                .await
                .ok()
                .map(|_| stub)
        };
        stubs.push(eventually("the only connection", first).await);
    }
    cluster.heal();
    eventually("a leader", async || stubs[0].allocate(allocation(1)).await.ok()).await;
    let refused = cluster.running[&1].stub().allocate(allocation(1)).await;
    assert_refused(refused, Code::Unavailable, "OVERLOADED", "too many connections");
}

/// Only lower bounds are asserted, which a slow machine cannot break.
#[tokio::test(flavor = "multi_thread")]
async fn a_change_of_leader_shortens_no_reuse_delay_and_no_lease() {
    const WAIT: Duration = Duration::from_secs(3);
    let mut cluster = Cluster::formed(3, "--ranges 1-1 --reuse-delay 3s").await;
    let client = cluster.client().await;
    let ledger = client.default_ledger();
    let grant = ledger.allocate_one().await.unwrap();
    let (freed, start) = (Instant::now(), client.store_info().await.unwrap().ledger_time);
    ledger.free(&[grant]).await.unwrap();
    cluster.cli("owner start n1 --lease 3s").ok();
    let ticked = eventually("ticks", async || {
        Some(client.store_info().await.unwrap().ledger_time).filter(|&time| time > start + WAIT / 3)
    })
    .await;
    let (leader, died) = (cluster.settled().await, Instant::now());
    cluster.take(leader).kill();
    assert!(client.store_info().await.unwrap().ledger_time >= ticked);

    let reuse = eventually("the handle", async || match ledger.allocate_one().await {
        Err(error) if error.kind() == ErrorKind::Exhausted => None,
        again => Some((again.unwrap().generation() > grant.generation(), freed.elapsed() >= WAIT)),
    });
    let lapse = eventually("the lapse", async || {
        (ledger.stats().await.unwrap().lapses == 1).then(|| died.elapsed())
    });
    let (reuse, lapsed_after) = tokio::join!(reuse, lapse);
    assert_eq!(reuse, (true, true));
    assert!(lapsed_after >= WAIT, "the owner had no whole term to find the new leader");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_call_that_times_out_without_a_leader_says_that_there_is_none() {
    let mut cluster = Cluster::formed(3, "").await;
    let leader = cluster.settled().await;
    let [survivor, other] = cluster.others(leader)[..] else { unreachable!() };
    let ledger = ledger_in_session(&cluster.address(survivor)).await;
    let ledger = ledger.with_timeout(Duration::from_secs(8));
    for id in [leader, other] {
        cluster.take(id).kill();
    }
    let member = cluster.running.get_mut(&survivor).unwrap();
    member.wait_for_log("there is no leader");
    member.cli("alloc --timeout 5s").fails(3, "no leader");
    // The first is merged with others, and the second goes alone.
    let (one, many) = tokio::join!(ledger.allocate_one(), ledger.allocate(1_000_000));
    for error in [one.unwrap_err(), many.unwrap_err()] {
        assert!(error.to_string().contains("no leader"), "{error}");
    }
}
