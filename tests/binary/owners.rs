//! Owners, reconciling and leases, through the Rust client.

use std::time::Duration;

use trove_ledger::{
    ErrorKind, Extent, Grant, List, Owner,
    client::{OwnerState, PoolOptions, Standing, blocking},
};

use crate::support::*;

const FLAGS: &str = "--order lowest-first";
const NOTHING: [Grant; 0] = [];

async fn held(owner: &Owner) -> String {
    let listed = owner.extents().await.unwrap().collect().await.unwrap();
    listed.iter().map(|it| it.extent.to_string()).collect::<Vec<_>>().join(",")
}

#[tokio::test]
async fn handles_are_counted_listed_transferred_and_released_by_owner() {
    let (server, _folder) = Server::fresh(FLAGS);
    let ledger = server.client().await.default_ledger();
    let (a, b) = (ledger.owner("a"), ledger.owner("b"));
    assert_eq!(kind(a.info().await), Some(ErrorKind::OwnerNotFound));
    let grants = a.ledger().allocate(10).await.unwrap();
    b.ledger().claim(&[range("20-24")]).await.unwrap();
    ledger.allocate(2).await.unwrap();
    assert_eq!(kind(b.ledger().free(&grants).await), Some(ErrorKind::NotOwner));
    assert_eq!(kind(b.ledger().transfer(grants.clone(), None).await), Some(ErrorKind::NotOwner));

    b.set_quota(Some(8)).await.unwrap();
    assert_eq!(kind(a.transfer_all(Some("b")).await), Some(ErrorKind::QuotaExceeded));
    assert_eq!(ledger.transfer([range("9-11")], Some("b")).await.unwrap(), 3);
    assert_eq!(kind(b.ledger().allocate_one().await), Some(ErrorKind::QuotaExceeded));
    a.ledger().transfer([range("1")], None).await.unwrap();
    assert_eq!([held(&a).await, held(&b).await], ["2-8", "9-11,20-24"]);
    let resolved = ledger.resolve(range("9").first()).await.unwrap();
    assert_eq!(
        (resolved.owner.as_deref(), resolved.generation),
        (Some("b"), Some(grants[0].generation()))
    );

    let owners = ledger.owners().await.unwrap();
    let counts: Vec<_> =
        owners.iter().map(|it| (it.name.as_str(), it.held.handles, it.quota)).collect();
    assert_eq!(counts, [("a", 7, None), ("b", 8, Some(8))]);
    let stats = ledger.stats().await.unwrap();
    assert_eq!((stats.owners, stats.owned.handles, stats.allocated.handles), (2, 15, 17));

    assert_eq!(kind(a.delete().await), Some(ErrorKind::OwnerInUse));
    assert_eq!(a.release_all().await.unwrap(), 7);
    a.delete().await.unwrap();
    assert_eq!(ledger.release_whole_ledger().await.unwrap(), 10);
    assert_eq!(ledger.stats().await.unwrap().recently_freed.handles, 17);
}

#[tokio::test]
async fn an_empty_name_is_never_taken_for_no_owner() {
    let (server, _folder) = Server::fresh(FLAGS);
    let ledger = server.client().await.default_ledger();
    let (grant, nameless) = (ledger.allocate_one().await.unwrap(), ledger.owner(""));
    for refusal in [
        kind(nameless.ledger().allocate_one().await),
        kind(nameless.ledger().free(&[grant]).await),
        kind(nameless.release_all().await),
        kind(nameless.extents().await),
        kind(ledger.transfer([grant], Some("")).await),
        kind(ledger.for_export("").issue_token(grant).await),
    ] {
        assert_eq!(refusal, Some(ErrorKind::InvalidRequest));
    }
    assert_eq!(ledger.stats().await.unwrap().allocated.handles, 1);
}

#[tokio::test]
async fn owners_are_listed_over_several_pages() {
    let (server, _folder) = Server::fresh(FLAGS);
    let ledger = server.client().await.default_ledger();
    let names: Vec<String> = (0..2050).map(|number| format!("n{number:04}")).collect();
    let owners: Vec<Owner> = names.iter().map(|name| ledger.owner(name)).collect();
    futures_util::future::try_join_all(owners.iter().map(|it| it.set_quota(None))).await.unwrap();
    assert!(ledger.owners().await.unwrap().iter().map(|it| &it.name).eq(&names));
}

#[tokio::test]
async fn a_crashed_pool_leaks_nothing_for_good_and_its_process_is_fenced() {
    let (server, _folder) = Server::fresh(FLAGS);
    let ledger = server.client().await.default_ledger();
    let old = ledger.owner("node").start(None).await.unwrap();
    let (old_pool, _) = old.open_pool(NOTHING, PoolOptions::default()).await.unwrap();
    let in_use = [old_pool.take().await.unwrap(), old_pool.take().await.unwrap()];

    let preview = ledger.owner("node").reconcile_dry_run(in_use).await.unwrap();
    assert_eq!((preview.freed, old.renew().await.unwrap()), (14, None), "a dry run fences nothing");
    let new = ledger.owner("node").start(None).await.unwrap();
    let (pool, reconciled) = new.open_pool(in_use, PoolOptions::default()).await.unwrap();
    assert_eq!((reconciled, held(&new).await.as_str()), (preview, "1-2"));
    assert_eq!(pool.take().await.unwrap().first().get(), 17);

    assert_eq!(kind(old.ledger().free(&in_use).await), Some(ErrorKind::StaleIncarnation));
    assert_eq!(
        (old.lost().await.kind(), old.standing()),
        (ErrorKind::StaleIncarnation, Standing::Lost)
    );
    assert_eq!(
        (old_pool.try_take(), kind(old_pool.take().await)),
        (None, Some(ErrorKind::StaleIncarnation))
    );
    old_pool.close().await.unwrap();
    pool.close().await.unwrap();
    assert_eq!(held(&new).await, "1-2,17");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_long_reconcile_spares_the_allocations_that_race_with_it() {
    const EXTENTS: u64 = 100_000;
    let (server, _folder) = Server::fresh(FLAGS);
    let ledger = server.client().await.default_ledger();
    ledger.owner("node").ledger().allocate(2 * EXTENTS).await.unwrap();
    let node = ledger.owner("node").start(None).await.unwrap();
    let odd = (0..EXTENTS).rev().map(|n| Extent::new(2 * n + 1, 2 * n + 1).unwrap());

    let (mut reconciling, mut raced) = (std::pin::pin!(node.reconcile(odd)), 0);
    let reconciled = loop {
        raced += 1;
        let allocating = tokio::spawn({
            let node = node.clone();
            async move { node.ledger().allocate_one().await.unwrap() }
        });
        let mut allocating = std::pin::pin!(allocating);
        tokio::select! {
            biased;
            _ = &mut allocating => {}
            reconciled = &mut reconciling => {
                allocating.await.unwrap();
                break reconciled.unwrap();
            }
        }
    };
    assert_eq!(
        (reconciled.freed, reconciled.freed_extents.len(), reconciled.missing),
        (EXTENTS, 100_000, 0)
    );
    let info = node.info().await.unwrap();
    assert_eq!((info.held.handles, info.unconfirmed), (EXTENTS + raced, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lease_is_renewed_until_its_holder_is_cut_off_and_the_holder_is_told() {
    let (server, _folder) = Server::fresh(FLAGS);
    let (proxy, direct) = (Proxy::to(&server).await, server.client().await.default_ledger());
    let ledger = proxy.default_ledger().await;
    let term = Duration::from_secs(2);
    let node = ledger.owner("node").start(Some(term)).await.unwrap();
    let pool = node.ledger().pool();
    pool.take().await.unwrap();

    let_ledger_time_pass(&server.client().await, term * 2).await;
    assert_eq!(node.info().await.unwrap().state, OwnerState::Started);

    proxy.cut();
    let state = async || direct.owner("node").info().await.unwrap().state;
    wait_until("the lapse", async || state().await == OwnerState::Lapsed).await;
    assert_eq!(node.standing(), Standing::InDoubt, "it must know no later than the server");
    assert_eq!((node.lost().await.kind(), pool.try_take()), (ErrorKind::LeaseInDoubt, None));
    assert_eq!(direct.stats().await.unwrap().recently_freed.handles, 16);
    assert_eq!(
        kind(direct.transfer([direct.allocate_one().await.unwrap()], Some("node")).await),
        Some(ErrorKind::ReceiverLapsed)
    );

    proxy.lead_to(&server);
    assert_eq!(node.changed(Standing::InDoubt).await, Standing::Lost);
    assert_eq!(kind(node.ledger().allocate_one().await), Some(ErrorKind::LeaseLost));
    assert_eq!(kind(pool.take().await), Some(ErrorKind::LeaseLost));
}

#[tokio::test(flavor = "multi_thread")]
async fn downtime_of_the_server_costs_no_lease() {
    let (server, folder) = Server::fresh(FLAGS);
    let proxy = Proxy::to(&server).await;
    let ledger = proxy.default_ledger().await;
    let node = ledger.owner("node").start(Some(Duration::from_secs(2))).await.unwrap();
    node.ledger().allocate(5).await.unwrap();
    proxy.lead_nowhere();
    server.kill();
    assert_eq!(node.changed(Standing::Good).await, Standing::InDoubt);

    let server = Server::start(folder.path(), "");
    proxy.lead_to(&server);
    assert_eq!(node.changed(Standing::InDoubt).await, Standing::Good);
    assert_eq!(held(&node).await, "1-5");
}

#[test]
fn a_blocking_owner_that_is_dropped_stops_renewing() {
    let (server, _folder) = Server::fresh(FLAGS);
    let ledger = blocking::Client::connect(&server.address).unwrap().default_ledger();
    let node = ledger.owner("node").start(Some(Duration::from_secs(1))).unwrap();
    let (pool, _) = node.open_pool(NOTHING, PoolOptions::default()).unwrap();
    let grant = pool.take().unwrap();
    drop((node, pool));
    let start = std::time::Instant::now();
    while ledger.resolve(grant.first()).unwrap().list == Some(List::Allocated) {
        assert!(start.elapsed() < PATIENCE);
        std::thread::sleep(Duration::from_millis(20));
    }
    assert_eq!(ledger.owner("node").info().unwrap().state, OwnerState::Lapsed);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stall_of_the_server_costs_no_lease() {
    let (server, _folder) = Server::fresh(FLAGS);
    let ledger = server.client().await.default_ledger();
    let node = ledger.owner("node").start(Some(Duration::from_secs(2))).await.unwrap();
    node.ledger().allocate(5).await.unwrap();
    server.freeze();
    assert_eq!(node.changed(Standing::Good).await, Standing::InDoubt);
    tokio::time::sleep(Duration::from_millis(100)).await;
    server.signal(rustix::process::Signal::CONT);
    assert_eq!(node.changed(Standing::InDoubt).await, Standing::Good);
    assert_eq!(held(&node).await, "1-5");
}

#[tokio::test]
async fn releasing_all_stops_the_pool_and_takes_force_for_another_incarnation() {
    let (server, _folder) = Server::fresh(FLAGS);
    let ledger = server.client().await.default_ledger();
    let node = ledger.owner("node").start(None).await.unwrap();
    let pool = node.ledger().pool();
    pool.take().await.unwrap();
    assert_eq!(kind(ledger.owner("node").release_all().await), Some(ErrorKind::StaleIncarnation));
    assert_eq!(kind(node.ledger().release_whole_ledger().await), Some(ErrorKind::InvalidRequest));
    assert_eq!((node.release_all().await.unwrap(), pool.try_take()), (16, None));

    let node = node.start(None).await.unwrap();
    node.ledger().allocate(3).await.unwrap();
    assert_eq!(ledger.owner("node").forced().transfer_all(Some("heir")).await.unwrap(), 3);
    assert_eq!(kind(node.renew().await), Some(ErrorKind::StaleIncarnation));
}
