//! The Rust client.

use std::time::Duration;

use futures_util::{Stream, StreamExt, TryStreamExt};
use trove_ledger::{
    Allocation, Client, ErrorKind, Grant, List, NewLedger, Order,
    client::{LedgerUpdate, Options, blocking},
};

use crate::support::*;

#[tokio::test]
async fn a_ledger_is_made_used_changed_and_deleted() {
    let (server, _folder) = Server::fresh("");
    let client = server.client().await;
    let ledger = client.ledger("inodes");
    assert_eq!(kind(ledger.allocate_one().await), Some(ErrorKind::LedgerNotFound));
    let new = NewLedger::new([range("10-19")]).order(Order::LowestFirst).cutoff(3);
    ledger.create(new.clone()).await.unwrap();
    assert_eq!(kind(ledger.create(new).await), Some(ErrorKind::LedgerExists));

    let peeked = ledger.peek(1).await.unwrap();
    let first = ledger.allocate_one().await.unwrap();
    assert_eq!((peeked, first.first().get()), (vec![first], 10));
    let rest =
        ledger.allocate(Allocation::new(99).within([range("15-30")]).partial()).await.unwrap();
    assert_eq!(rest, [Grant::new(range("15-19"), first.generation())]);
    assert_eq!(kind(ledger.claim(&[range("14-15")]).await), Some(ErrorKind::NotFree));
    assert_eq!(ledger.free(&rest).await.unwrap(), 5);
    assert_eq!(kind(ledger.free(&rest).await), Some(ErrorKind::NotAllocated));
    assert!(ledger.allocate(5).await.unwrap_err().retry_after().is_some());
    assert_eq!(ledger.resolve(range("18").first()).await.unwrap().list, Some(List::Overflow));

    ledger
        .update(LedgerUpdate::default().reuse_delay(Duration::ZERO).shorten_waiting())
        .await
        .unwrap();
    ledger.add_ranges(&[range("20-29")]).await.unwrap();
    ledger.remove_ranges(&[range("11-12")]).await.unwrap();
    assert_eq!(ledger.describe().await.unwrap().1, [range("10"), range("13-29")]);
    let free = ledger.extents(List::Free).await.unwrap().collect().await.unwrap();
    assert_eq!((free.len(), free[0].extent), (1, range("13-29")));
    assert_eq!(ledger.stats().await.unwrap().rotations, 2);

    assert_eq!(kind(ledger.delete().await), Some(ErrorKind::LedgerInUse));
    ledger.force_delete().await.unwrap();
    assert_eq!(client.ledgers().await.unwrap().len(), 1);
}

#[tokio::test]
async fn a_change_whose_reply_was_lost_in_a_crash_is_made_once() {
    let (server, folder) = Server::fresh("--ranges 1-100");
    let proxy = Proxy::to(&server).await;
    let ledger = ledger_in_session(&proxy.address).await;
    proxy.lose_replies();
    let call = tokio::spawn(async move { ledger.with_timeout(PATIENCE).allocate(5).await });
    let mut stub = server.stub();
    wait_until("the change", async || stats(&mut stub).await.allocated_total == 5).await;
    proxy.lead_nowhere();
    server.kill();

    let server = Server::start(folder.path(), "");
    proxy.lead_to(&server);
    assert_eq!(call.await.unwrap().unwrap()[0].extent(), range("96-100"));
    assert_eq!(stats(&mut server.stub()).await.allocated_total, 5);
}

#[tokio::test]
async fn a_deadline_ends_a_call_and_says_that_the_change_is_in_doubt() {
    let (server, _folder) = Server::fresh("");
    let proxy = Proxy::to(&server).await;
    let ledger = ledger_in_session(&proxy.address).await.with_timeout(Duration::from_millis(100));
    proxy.lose_replies();
    let error = ledger.allocate(2).await.unwrap_err();
    assert_eq!((error.kind(), error.may_have_applied()), (ErrorKind::Timeout, true));
    assert_eq!(kind(ledger.stats().await), Some(ErrorKind::Timeout));
}

#[tokio::test]
async fn another_store_behind_the_address_is_an_error_and_is_left_unchanged() {
    let ((server, _folder), (other, _other_folder)) = (Server::fresh(""), Server::fresh(""));
    let proxy = Proxy::to(&server).await;
    let client = Client::connect(&proxy.address).await.unwrap();
    proxy.lead_to(&other);
    server.kill();
    assert_eq!(
        client.default_ledger().allocate_one().await.unwrap_err().kind(),
        ErrorKind::WrongStore
    );
    assert_eq!(commits(&mut other.stub()).await, 0);

    let mut options = Options::default();
    options.expected_store = Some(client.store_id().into());
    assert_eq!(
        kind(Client::connect_with(&other.address, options).await),
        Some(ErrorKind::WrongStore)
    );
}

#[tokio::test]
async fn connecting_waits_for_the_server_only_if_asked_to() {
    let (server, _folder) = Server::fresh("");
    let proxy = Proxy::to(&server).await;
    proxy.lead_nowhere();
    let mut options = Options::default();
    options.wait_for_server = true;
    let refused_then_served = async {
        assert_eq!(kind(Client::connect(&proxy.address).await), Some(ErrorKind::Unavailable));
        proxy.lead_to(&server);
    };
    let (patient, ()) =
        tokio::join!(Client::connect_with(&proxy.address, options), refused_then_served);
    assert_eq!(patient.unwrap().store_id().len(), 32);
    for address in ["", "localhost", "ftp://localhost:1", "a b:1", "localhost:99999"] {
        assert_eq!(
            kind(Client::connect(address).await),
            Some(ErrorKind::InvalidRequest),
            "{address}"
        );
    }
}

#[tokio::test]
#[allow(deprecated)]
async fn freeing_what_is_still_held_skips_the_rest_and_can_be_repeated() {
    let (server, _folder) = Server::fresh("--ranges 1-20 --reuse-delay 0s");
    let ledger = server.client().await.default_ledger();
    let [own, other] = ["own", "other"].map(|name| ledger.owner(name).ledger().with_request_id(""));
    let mut grants: Vec<Grant> = own.allocate(20).await.unwrap()[0].singles().collect();
    own.free(&grants[..3]).await.unwrap();
    // One is free, one is another's, and one is listed in both of its lives.
    other.claim(&[range("2")]).await.unwrap();
    grants.extend(own.claim(&[range("3")]).await.unwrap());
    assert_eq!(own.with_request_id("mine").free_if_held(&grants).await.unwrap(), 18);
    assert_eq!(own.free_if_held(&grants).await.unwrap(), 0);
    assert_eq!(ledger.stats().await.unwrap().allocated.handles, 1);
    ledger.force_delete().await.unwrap();
    assert_eq!(kind(own.free_if_held(&grants).await), Some(ErrorKind::LedgerNotFound));
}

#[tokio::test]
async fn listings_backups_and_watches_are_streams_that_end_after_an_error() {
    fn stream<S: Stream + Send + Sync + Unpin>(it: S) -> impl Stream<Item = S::Item> + Unpin {
        it
    }
    let (server, _folder) = Server::fresh("");
    fragment(&mut server.stub(), 20_000).await;
    let client = server.client().await;
    let ledger = client.default_ledger();
    let listed: Vec<_> = ledger.extents(List::Free).await.unwrap().try_collect().await.unwrap();
    assert_eq!(listed, ledger.extents(List::Free).await.unwrap().collect().await.unwrap());
    assert_eq!(stream(ledger.extents(List::Allocated).await.unwrap()).count().await, 20_000);
    ledger.get_or_allocate("key").await.unwrap();
    assert_eq!(stream(ledger.bindings().await.unwrap()).count().await, 1);
    let backup = stream(client.backup().await.unwrap()).try_concat().await.unwrap();
    assert!(backup.starts_with(b"TROVEBAK"));

    let hasty = ledger.with_timeout(Duration::from_secs(2));
    let mut watch = hasty.watch_stats(Duration::from_millis(100)).await.unwrap();
    assert_eq!(watch.try_next().await.unwrap().unwrap().allocated.handles, 20_001);
    server.freeze();
    let failures: Vec<_> =
        stream(&mut watch).filter_map(|it| std::future::ready(kind(it))).collect().await;
    assert_eq!(failures, [ErrorKind::Timeout]);
    assert_eq!(kind(watch.next().await), Some(ErrorKind::Timeout), "its own `next` never ends");
}

#[tokio::test]
async fn a_request_id_of_the_callers_covers_one_change_and_its_repeats() {
    let (server, _folder) = Server::fresh("");
    let ledger = server.client().await.default_ledger();
    let first = tokio::spawn(ledger.once("a").allocate_one()).await.unwrap().unwrap();
    assert_eq!(ledger.once("a").allocate_one().await.unwrap(), first);
    assert_ne!(ledger.allocate_one().await.unwrap(), first);
    assert_eq!(kind(ledger.once("a").free(&[first]).await), Some(ErrorKind::RequestIdReused));
    assert_eq!(kind(ledger.once("").allocate_one().await), Some(ErrorKind::InvalidRequest));

    let start = async || ledger.owner("node").once("b").start(Some(PATIENCE)).await.unwrap();
    let (node, again) = (start().await, start().await);
    assert_eq!(node.incarnation(), again.incarnation());
    let own = node.ledger();
    assert_ne!(own.allocate_one().await.unwrap(), own.allocate_one().await.unwrap());
    for _ in 0..2 {
        assert_eq!(node.once("c").release_all().await.unwrap(), 2);
    }
}

#[test]
fn a_blocking_change_is_repeated_under_its_id_in_either_form() {
    let (server, _folder) = Server::fresh("");
    let ledger = blocking::Client::connect(&server.address).unwrap().default_ledger();
    let first = ledger.once("a").allocate_one().unwrap();
    #[allow(deprecated)]
    let sticky = ledger.with_request_id("a");
    assert_eq!([sticky.allocate_one().unwrap(), sticky.allocate_one().unwrap()], [first; 2]);
    let start = || ledger.owner("node").once("b").start(None).unwrap().incarnation();
    assert_eq!(start(), start());
}
