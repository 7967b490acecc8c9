//! A lease outlasts the wait of its renewal, wherever that waits.

use rustix::process::Signal;
use tokio::time::sleep;

use super::{LEASE, heavy, quiet_owner};
use crate::{
    cluster::Cluster,
    support::{
        proto::*,
        raw::{Raw, Reply, frame, head},
        *,
    },
};

#[tokio::test]
async fn a_renewal_does_not_wait_behind_bulk_calls_of_its_own_connection_and_owner() {
    let (server, _folder) = Server::fresh("");
    heavy::prepare(server.channel(), 300_000).await.unwrap();
    let ReconcileRequest { ledger, owner, .. } = heavy::dry_run();
    let lease = LEASE.try_into().ok();
    let start = StartOwnerRequest { ledger, owner, lease, ..Default::default() };
    let incarnation = server.stub().start_owner(start.clone()).await.unwrap().get_ref().incarnation;

    let mut raw = Raw::connect(&server.address).await;
    let mut backlog = Vec::new();
    for _ in 0..1000 {
        backlog.push(raw.send(head("Reconcile"), frame(&heavy::dry_run())).await);
    }
    let renewal = RenewLeaseRequest { ledger: start.ledger, owner: start.owner, incarnation };
    for _ in 0..8 {
        let renewed = raw.call(head("RenewLease"), frame(&renewal)).await;
        renewed.result::<RenewLeaseResponse>().unwrap();
        sleep(LEASE / 4).await;
    }
}

#[tokio::test]
async fn a_renewal_that_waits_in_a_socket_through_a_short_pause_keeps_the_lease() {
    let (server, _folder) = Server::fresh("");
    let (mut stub, term) = (server.stub(), LEASE / 2);
    let lease = term.try_into().ok();
    let start = StartOwnerRequest { owner: "late".into(), lease, ..Default::default() };
    for _ in 0..3 {
        let started = tokio::time::Instant::now();
        let incarnation = stub.start_owner(start.clone()).await.unwrap().get_ref().incarnation;
        sleep(term * 85 / 100).await;
        // A batch just before the pause keeps that too short to count as a stall.
        stats(&mut stub).await;
        server.freeze();
        let was_in_time = started.elapsed() < term;
        // On a new connection, which is the longest way to the writer.
        let renewal = RenewLeaseRequest { owner: "late".into(), incarnation, ..Default::default() };
        let mut late = server.stub();
        let thaw = async {
            sleep(term * 3 / 10).await;
            server.signal(Signal::CONT);
        };
        let (renewed, ()) = tokio::join!(late.renew_lease(renewal), thaw);
        assert!(renewed.is_ok() || !was_in_time, "{renewed:?}");
    }
}

#[tokio::test]
async fn a_renewal_that_waits_in_a_paused_follower_keeps_the_lease() {
    let cluster = Cluster::formed(3, "").await;
    let leader = cluster.settled().await;
    let follower = &cluster.running[&cluster.others(leader)[0]];
    let owner = quiet_owner(&follower.address).await;
    let mut raw = Raw::connect(&follower.address).await;
    follower.freeze();
    let incarnation = owner.incarnation().unwrap();
    let renewal = RenewLeaseRequest { owner: "quiet".into(), incarnation, ..Default::default() };
    let renewed = raw.send(head("RenewLease"), frame(&renewal)).await;
    sleep(LEASE * 3 / 2).await;
    follower.signal(Signal::CONT);
    Reply::read(renewed).await.result::<RenewLeaseResponse>().unwrap();

    // A member that stays away puts lapses off only for a while.
    drop(owner);
    follower.freeze();
    let mut stub = cluster.running[&leader].stub();
    eventually("the lapse", async || (stats(&mut stub).await.lapses == 1).then_some(())).await;
}

#[tokio::test]
async fn a_follower_passes_on_a_renewal_whose_caller_has_given_up() {
    let cluster = Cluster::formed(3, "").await;
    let follower = &cluster.running[&cluster.others(cluster.settled().await)[0]];
    let (mut stub, term) = (follower.stub(), LEASE * 100);
    let lease = term.try_into().ok();
    let start = StartOwnerRequest { owner: "hasty".into(), lease, ..Default::default() };
    let incarnation = stub.start_owner(start).await.unwrap().get_ref().incarnation;
    let mut expiry = async || {
        let asked = tokio::time::Instant::now();
        let owner = stub.get_owner(GetOwnerRequest { owner: "hasty".into(), ..Default::default() });
        let left = owner.await.unwrap().into_inner().owner.unwrap().lease_left.unwrap();
        asked + std::time::Duration::try_from(left).unwrap()
    };
    let (first, mut raw) = (expiry().await, Raw::connect(&follower.address).await);
    sleep(LEASE).await;

    follower.freeze();
    let renewal = RenewLeaseRequest { owner: "hasty".into(), incarnation, ..Default::default() };
    let (_reply, mut request) = raw.open(head("RenewLease").header("grpc-timeout", "1n")).await;
    request.send_data(frame(&renewal), true).unwrap();
    sleep(LEASE / 20).await;
    request.send_reset(h2::Reason::CANCEL);
    sleep(LEASE / 20).await;
    follower.signal(Signal::CONT);
    eventually("the renewal", async || (expiry().await > first + LEASE / 2).then_some(())).await;
}
