//! Whose turn it is, who is refused, and what a call weighs.

use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};
use rustix::process::Signal;
use tonic::Code;

use super::heavy;
use crate::{
    cluster::Cluster,
    support::{
        proto::*,
        raw::{Raw, Reply, frame, head},
        *,
    },
};

/// How many of 200 dry runs on these connections are answered while `small` is.
async fn overtaken_by(connections: Vec<Stub>, small: impl Future<Output = ()>) -> usize {
    let call = async |mut stub: Stub| stub.reconcile(heavy::dry_run()).await.unwrap();
    let calls = connections.into_iter().cycle().take(200).map(call);
    let mut backlog: FuturesUnordered<_> = calls.collect();
    backlog.next().await;
    backlog.take_until(small).count().await
}

async fn small_calls(mut stub: Stub) {
    stub.allocate(allocation(1)).await.unwrap();
    stats(&mut stub).await;
}

#[tokio::test]
async fn a_small_call_goes_before_a_backlog_on_its_own_connection_on_another_or_on_many() {
    let (server, _folder) = Server::fresh("");
    heavy::prepare(server.channel(), 300_000).await.unwrap();
    let own = server.stub();
    let many = (0..200).map(|_| server.stub()).collect();
    for connections in [vec![own.clone()], vec![server.stub()], many] {
        let overtaken = overtaken_by(connections, small_calls(own.clone())).await;
        assert!(overtaken < 50, "it waited for {overtaken} bulk calls");
    }
}

#[tokio::test]
async fn a_small_call_goes_before_a_backlog_that_came_through_the_same_follower() {
    let cluster = Cluster::formed(3, "").await;
    let follower = &cluster.running[&cluster.others(cluster.settled().await)[0]];
    heavy::prepare(follower.channel(), 300_000).await.unwrap();
    // More than one connection to the leader carries, and on the ledger of the small call.
    let mut floods = [Raw::connect(&follower.address).await, Raw::connect(&follower.address).await];
    let mut backlog = FuturesUnordered::new();
    for flood in &mut floods {
        for _ in 0..1000 {
            backlog.push(flood.send(head("Reconcile"), frame(&heavy::dry_run())).await);
        }
    }
    backlog.next().await;
    let mut stub = follower.stub();
    let small = stub.get_stats(GetStatsRequest { ledger: heavy::dry_run().ledger });
    let overtaken = backlog.take_until(async { small.await.unwrap() }).count().await;
    assert!(overtaken < 50, "it waited for {overtaken} bulk calls");
}

#[tokio::test]
async fn changes_of_one_connection_that_can_depend_on_each_other_keep_their_order() {
    let (server, _folder) = Server::fresh("--ranges 1-1000 --reuse-delay 0s");
    let mut raw = Raw::connect(&server.address).await;
    server.freeze();
    let mut replies = Vec::new();
    for owner in ["a", "a", "b", "", "c", "a"].into_iter().cycle().take(120) {
        let (extents, owner) = (vec![extent(1, 1)], owner.into());
        let claim = ClaimRequest { extents, owner, ..Default::default() };
        replies.push(raw.send(head("Claim"), frame(&claim)).await);
        replies.push(raw.send(head("Free"), frame(&freeing([grant(1, 1, 0)]))).await);
    }
    tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    server.signal(Signal::CONT);
    for reply in replies {
        let status = Reply::read(reply).await.status;
        assert_eq!(status.code(), Code::Ok, "{status}");
    }
}

#[tokio::test]
async fn a_full_queue_refuses_the_sender_that_filled_it_and_excuses_no_lease() {
    let (server, _folder) = Server::fresh("");
    heavy::prepare(server.channel(), 100_000).await.unwrap();
    let mut quiet = server.stub();
    let lease = Some(prost_types::Duration { seconds: 1, nanos: 0 });
    let start = StartOwnerRequest { owner: "dead".into(), lease, ..Default::default() };

    let (refused, mut refusals) = tokio::sync::watch::channel(());
    let flood = async || {
        let mut raw = Raw::connect(&server.address).await;
        let mut open = FuturesUnordered::new();
        loop {
            while open.len() < 1000 {
                open.push(Reply::read(raw.send(head("Reconcile"), frame(&heavy::dry_run())).await));
            }
            if reason(&open.next().await.unwrap().status) == "OVERLOADED" {
                refused.send_replace(());
                tokio::time::sleep(std::time::Duration::from_millis(20)).await;
            }
        }
    };
    let beside = async {
        refusals.changed().await.unwrap();
        quiet.start_owner(start).await.unwrap();
        eventually("the lapse", async || {
            quiet.allocate(allocation(1)).await.unwrap();
            (stats(&mut quiet).await.lapses == 1).then_some(())
        })
        .await;
        assert!(refusals.has_changed().unwrap(), "the queue did not stay full");
    };
    tokio::select! {
        _ = join_all((0..20).map(|_| flood())) => {}
        () = beside => {}
    }
}

#[tokio::test]
async fn allocations_of_many_adjacent_handles_are_small_and_share_their_syncs() {
    let (server, _folder) = Server::fresh("");
    let mut stub = server.stub();
    fragment(&mut stub, 100_000).await;
    let before = commits(&mut stub).await;
    let allocate = async |_| stub.clone().allocate(allocation(65_536)).await.unwrap();
    join_all((0..500).map(allocate)).await;
    assert!(commits(&mut stub).await - before < 100);
}

#[tokio::test]
async fn readers_of_a_small_ledger_get_nobody_refused() {
    let (server, _folder) = Server::fresh("");
    let mut raw = Raw::connect(&server.address).await;
    server.freeze();
    let mut replies = Vec::new();
    for _ in 0..200 {
        replies.push(raw.send(head("GetLedger"), frame(&GetLedgerRequest::default())).await);
        replies.push(raw.send(head("ListExports"), frame(&ListExportsRequest::default())).await);
        replies.push(raw.send(head("Allocate"), frame(&allocation(1))).await);
    }
    tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    server.signal(Signal::CONT);
    for reply in replies {
        let status = Reply::read(reply).await.status;
        assert_eq!(status.code(), Code::Ok, "{status}");
    }
}

#[tokio::test]
async fn queued_calls_stop_making_long_replies_for_a_connection_that_reads_none() {
    let cluster = Cluster::formed(3, "--order lowest-first").await;
    let leader = cluster.settled().await;
    fragment(&mut cluster.running[&leader].stub(), 100_000).await;
    for id in [leader, cluster.others(leader)[0]] {
        let mut raw = Raw::connect(&cluster.running[&id].address).await;
        let peek = frame(&PeekRequest { count: 65_536, ..Default::default() });
        let mut heads = Vec::new();
        for _ in 0..300 {
            heads.push(raw.send(head("Peek"), peek.clone()).await);
        }
        let heads = join_all(heads).await;
        let is_unread = |head: &&Result<::http::Response<_>, _>| {
            !head.as_ref().unwrap().headers().contains_key("grpc-status")
        };
        let unread = heads.iter().filter(is_unread).count();
        assert!((1..100).contains(&unread), "member {id} holds {unread} replies of 700 kB");
    }
}
