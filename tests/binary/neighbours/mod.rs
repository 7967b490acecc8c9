//! Promise 8: no caller's traffic costs another its lease, its place in the queue or its turn.

mod fairness;
pub mod heavy;
mod leases;

use std::time::Duration;

use tokio::time::{Instant, sleep};
use trove_ledger::client::{self, blocking};

use crate::{
    cluster::Cluster,
    support::{proto::*, *},
};

const LEASE: Duration = Duration::from_secs(2);

/// An owner of ten handles, whose lease is renewed on a thread of its own.
async fn quiet_owner(address: &str) -> blocking::Owner {
    let address = address.to_string();
    let start = move || -> client::Result<blocking::Owner> {
        let ledger = blocking::Client::connect(&address)?.default_ledger();
        let owner = ledger.owner("quiet").start(Some(LEASE))?;
        owner.ledger().allocate(10).map(|_| owner)
    };
    tokio::task::spawn_blocking(start).await.unwrap().unwrap()
}

/// One of each kind of small call, with no retry that could hide a refusal.
async fn small_calls(stub: &mut Stub, incarnation: u64) -> Result<(), tonic::Status> {
    let owner = || "quiet".to_string();
    let allocate = AllocateRequest { owner: owner(), incarnation, ..allocation(1) };
    let grants = stub.allocate(allocate).await?.into_inner().grants;
    stub.resolve(ResolveRequest { handle: grants[0].first, ..Default::default() }).await?;
    stub.free(FreeRequest { owner: owner(), incarnation, ..freeing(grants) }).await?;
    let own = ListExtentsRequest { owner: owner(), ..listing(HandleState::Allocated) };
    let own = stub.list_extents(own).await?.into_inner().message().await?.unwrap().extents;
    assert_eq!(own.iter().map(|it| it.last - it.first + 1).sum::<u64>(), 10);
    Ok(())
}

/// The heavy callers take turns at `addresses`, and the quiet owner stays at the first.
async fn a_quiet_owner_outlasts_each_heavy_caller(addresses: &[&str]) {
    heavy::prepare(channel(addresses[0]), 200_000).await.unwrap();
    let (owner, mut stub) = (quiet_owner(addresses[0]).await, Stub::new(channel(addresses[0])));
    for (heavy, address) in heavy::ALL.into_iter().zip(addresses.iter().cycle()) {
        let running = heavy.start(address, 20_000);
        let beside = async { tokio::join!(running.progress(), sleep(LEASE * 5 / 4)) };
        let (mut beside, mut is_over) = (Box::pin(beside), false);
        while !is_over {
            let called = small_calls(&mut stub, owner.incarnation().unwrap()).await;
            called.unwrap_or_else(|status| panic!("beside {heavy:?}: {status}"));
            let pause = Instant::now() + Duration::from_millis(20);
            is_over = tokio::time::timeout_at(pause, &mut beside).await.is_ok();
        }
        drop(beside);
        running.stop().await.unwrap_or_else(|status| panic!("{heavy:?} failed: {status}"));
        assert_eq!(stats(&mut stub).await.lapses, 0, "beside {heavy:?}");
    }
}

#[tokio::test]
async fn a_quiet_owner_outlasts_each_heavy_caller_of_a_single_server() {
    let (server, _folder) = Server::fresh("");
    a_quiet_owner_outlasts_each_heavy_caller(&[&server.address]).await;
}

#[tokio::test]
async fn a_quiet_owner_at_a_follower_outlasts_each_heavy_caller_of_a_cluster() {
    let cluster = Cluster::formed(3, "").await;
    let leader = cluster.settled().await;
    let [follower, leader] =
        [cluster.others(leader)[0], leader].map(|id| cluster.running[&id].address.as_str());
    a_quiet_owner_outlasts_each_heavy_caller(&[follower, follower, leader]).await;
}
