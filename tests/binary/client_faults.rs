//! The Rust client when a connection goes silent, a lease lapses or a free fails.

use std::{error::Error as _, io, iter, time::Duration};

use futures_util::FutureExt;
use rustix::process::Signal;
use tokio::time::{sleep, timeout};
use trove_ledger::{
    Client, ErrorKind, Grant, Ledger, List, Owner,
    client::{Options, OwnerState, Standing, Tls},
};

use crate::support::*;

const TERM: Duration = Duration::from_secs(2);
/// Less than the 20 s after which pings end a silent connection.
const BEFORE_KEEP_ALIVE: Duration = Duration::from_secs(15);

async fn state(server: &Server) -> OwnerState {
    server.client().await.default_ledger().owner("node").info().await.unwrap().state
}

async fn allocated(server: &Server) -> u64 {
    server.client().await.default_ledger().stats().await.unwrap().allocated.handles
}

async fn until_allocated(server: &Server, handles: u64) {
    let ledger = server.client().await.default_ledger();
    let is_there = async || ledger.stats().await.unwrap().allocated.handles == handles;
    wait_until("the handles to be given back", is_there).await;
}

/// Starts the owner as another process would, and leaves its lease to the caller.
async fn started_elsewhere(server: &Server, ledger: &Ledger, lease: Option<Duration>) -> Owner {
    let request = proto::StartOwnerRequest {
        owner: "node".into(),
        lease: lease.map(|term| term.try_into().unwrap()),
        ..Default::default()
    };
    let started = server.stub().start_owner(request).await.unwrap().into_inner();
    ledger.owner("node").with_incarnation(started.incarnation)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_short_lease_outlives_each_connection_that_goes_silent() {
    for term in [TERM, Duration::from_secs(1)] {
        let (server, _folder) = Server::fresh("");
        let proxy = Proxy::to(&server).await;
        let node = proxy.default_ledger().await.owner("node").start(Some(term)).await.unwrap();
        node.ledger().allocate(5).await.unwrap();
        for _ in 0..2 {
            proxy.silence_open_connections();
            let_ledger_time_pass(&server.client().await, term * 3 / 2).await;
            assert_eq!(state(&server).await, OwnerState::Started, "with a term of {term:?}");
        }
        assert_eq!(node.info().await.unwrap().held.handles, 5);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn calls_that_wait_on_a_silent_connection_follow_the_lease_to_the_new_one() {
    let (server, _folder) = Server::fresh("");
    let proxy = Proxy::to(&server).await;
    let ledger = proxy.default_ledger().await.with_timeout(BEFORE_KEEP_ALIVE);
    let _node = ledger.owner("node").start(Some(TERM)).await.unwrap();
    // From its second round on, a coalescer uses a stream.
    for _ in 0..3 {
        ledger.allocate_one().await.unwrap();
    }
    proxy.silence_open_connections();
    tokio::try_join!(ledger.allocate_one(), ledger.allocate(2000), ledger.stats()).unwrap();
    assert_eq!(allocated(&server).await, 2004);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_renewal_by_hand_gets_past_a_silent_connection() {
    let (server, _folder) = Server::fresh("");
    let proxy = Proxy::to(&server).await;
    let ledger = proxy.default_ledger().await.with_timeout(BEFORE_KEEP_ALIVE);
    let node = started_elsewhere(&server, &ledger, Some(TERM * 3)).await;
    node.renew().await.unwrap();
    proxy.silence_open_connections();
    assert_eq!(node.renew().await.unwrap(), Some(TERM * 3));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slow_connection_is_kept_when_no_new_one_can_be_made() {
    let (server, _folder) = Server::fresh("");
    let proxy = Proxy::to(&server).await;
    let node = proxy.default_ledger().await.owner("node").start(Some(TERM)).await.unwrap();
    proxy.lead_nowhere();
    server.freeze();
    assert_eq!(node.changed(Standing::Good).await, Standing::InDoubt);
    server.signal(Signal::CONT);
    assert_eq!(timeout(PATIENCE, node.changed(Standing::InDoubt)).await, Ok(Standing::Good));
    node.ledger().allocate_one().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn the_pool_of_an_incarnation_from_elsewhere_stops_no_later_than_its_lease() {
    let (server, _folder) = Server::fresh("");
    let proxy = Proxy::to(&server).await;
    let node = started_elsewhere(&server, &proxy.default_ledger().await, Some(TERM)).await;
    let pool = node.ledger().pool();
    pool.take().await.unwrap();
    proxy.cut();
    wait_until("the lapse", async || state(&server).await == OwnerState::Lapsed).await;
    assert_eq!((pool.try_take(), node.standing()), (None, Standing::InDoubt));

    proxy.lead_to(&server);
    assert_eq!(timeout(PATIENCE, node.changed(Standing::InDoubt)).await, Ok(Standing::Lost));
    assert_eq!(kind(pool.take().await), Some(ErrorKind::LeaseLost));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_incarnation_from_elsewhere_is_good_while_its_starter_renews_and_no_longer() {
    let (server, _folder) = Server::fresh("");
    let starter = server.client().await.default_ledger().owner("node");
    let starter = starter.start(Some(TERM)).await.unwrap();
    let owner = server.client().await.default_ledger().owner("node");
    let node = owner.with_incarnation(starter.incarnation().unwrap());
    let_ledger_time_pass(&server.client().await, TERM * 2).await;
    node.ledger().pool().take().await.unwrap();

    drop(starter);
    wait_until("the loss", async || node.standing() == Standing::Lost).await;
    assert_eq!(node.lost().await.kind(), ErrorKind::LeaseLost);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_incarnation_from_elsewhere_with_no_lease_is_good_if_it_is_the_running_one() {
    let (server, _folder) = Server::fresh("");
    let ledger = server.client().await.default_ledger();
    server.cli("owner start node").ok();
    let running = ledger.owner("node").info().await.unwrap().incarnation.unwrap();

    server.freeze();
    let node = ledger.owner("node").with_incarnation(running);
    assert_eq!(timeout(PATIENCE, node.changed(Standing::Good)).await, Ok(Standing::InDoubt));
    let pool = node.ledger().pool();
    let (taken, ()) = tokio::join!(pool.take(), async { server.signal(Signal::CONT) });
    taken.expect("a pool waits for a slow first answer");
    assert_eq!(node.standing(), Standing::Good);

    for (name, incarnation) in [("node", running + 1), ("absent", running)] {
        let other = ledger.owner(name).with_incarnation(incarnation);
        wait_until("the loss", async || other.standing() == Standing::Lost).await;
        assert_eq!(kind(other.ledger().pool().take().await), Some(ErrorKind::StaleIncarnation));
    }
}

#[tokio::test]
async fn a_pool_whose_close_failed_frees_its_stock_at_the_next() {
    let (server, _folder) = Server::fresh("");
    let proxy = Proxy::to(&server).await;
    let pool = proxy.default_ledger().await.with_timeout(TERM).pool();
    pool.reserve(2000).await.unwrap();
    proxy.cut();
    pool.close().await.unwrap_err();
    assert_eq!((pool.in_stock(), pool.try_take()), (2000, None));

    proxy.lead_to(&server);
    eventually("a close", async || pool.close().await.ok()).await;
    assert_eq!((pool.in_stock(), allocated(&server).await), (0, 0));
}

#[tokio::test]
async fn a_pool_whose_close_was_cancelled_frees_its_stock_when_dropped() {
    let (server, _folder) = Server::fresh("");
    let pool = server.client().await.default_ledger().pool();
    pool.reserve(2000).await.unwrap();
    assert!(pool.close().now_or_never().is_none());
    assert_eq!((pool.in_stock(), pool.try_take()), (2000, None));
    drop(pool);
    until_allocated(&server, 0).await;
}

#[tokio::test]
async fn a_pool_frees_the_rest_of_a_block_that_has_lost_some_handles() {
    let (server, _folder) = Server::fresh("--order lowest-first");
    let ledger = server.client().await.default_ledger();
    let pool = ledger.pool();
    pool.reserve(65_536).await.unwrap();
    ledger.free_any_generation(&[range("7"), range("40000-40002")]).await.unwrap();
    pool.close().await.unwrap();
    assert_eq!(allocated(&server).await, 0);
}

#[tokio::test]
async fn a_refused_grant_does_not_keep_the_others_from_being_given_back() {
    let (server, _folder) = Server::fresh("");
    let ledger = server.client().await.default_ledger();
    let pool = ledger.pool();
    pool.reserve(100).await.unwrap();
    let taken: Vec<Grant> = iter::from_fn(|| pool.try_take()).take(10).collect();
    pool.put_back(&taken);
    ledger.free(&taken[3..4]).await.unwrap();
    drop(pool);
    until_allocated(&server, 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn unread_listings_hold_up_no_other_call() {
    // Each listing is longer than the window of its stream.
    const EXTENTS: u64 = 300_000;
    let (server, _folder) = Server::fresh("");
    fragment(&mut server.stub(), EXTENTS).await;
    let ledger = server.client().await.default_ledger().with_timeout(BEFORE_KEEP_ALIVE);
    let mut listings = Vec::new();
    for _ in 0..8 {
        listings.push(ledger.extents(List::Allocated).await.unwrap());
    }
    for _ in 0..100 {
        ledger.stats().await.unwrap();
        sleep(Duration::from_millis(10)).await;
    }
    for listing in listings {
        assert_eq!(listing.collect().await.unwrap().len() as u64, EXTENTS);
    }
}

#[tokio::test]
async fn an_error_on_the_way_has_its_cause_as_a_source_and_a_refusal_has_none() {
    let (address, _socket) = refusing_address();
    let error = Client::connect(&address).await.unwrap_err().clone();
    let cause = iter::successors(error.source(), |&it| it.source())
        .find_map(|it| it.downcast_ref::<io::Error>());
    assert_eq!(cause.map(io::Error::kind), Some(io::ErrorKind::ConnectionRefused));

    let mut options = Options::default();
    options.tls = Some(Tls::default().trusting("").identity("no chain", "no key"));
    assert!(Client::connect_with(&address, options).await.unwrap_err().source().is_some());

    let (server, _folder) = Server::fresh("");
    assert!(server.client().await.ledger("absent").stats().await.unwrap_err().source().is_none());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_gets_past_a_first_address_that_fails_slowly_to_one_that_answers_slowly() {
    let (server, _folder) = Server::fresh("");
    let dead = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let addresses = format!("{},{}", dead.local_addr().unwrap(), server.address);
    let fail_slowly = async {
        loop {
            let _connection = dead.accept().await.unwrap();
            sleep(Duration::from_millis(400)).await;
        }
    };
    server.freeze();
    let thaw = async {
        sleep(Duration::from_millis(1200)).await;
        server.signal(Signal::CONT);
    };
    tokio::select! {
        (connected, ()) = async { tokio::join!(Client::connect(&addresses), thaw) } => {
            connected.unwrap().default_ledger().allocate_one().await.unwrap();
        }
        () = fail_slowly => {}
    }
}
