//! Retries by request id while another sender floods the store with ids, at the real limits.

use crate::support::{
    proto::{pipeline_request::Change, pipeline_response::Reply, *},
    *,
};

fn busy(number: u64, request: AllocateRequest) -> AllocateRequest {
    AllocateRequest { ledger: "busy".into(), request_id: format!("flood-{number}"), ..request }
}

async fn assert_replies_outlast_a_flood(flags: &str) {
    let (server, folder) = Server::fresh(&format!("--ranges 1-9 --reuse-delay 0s {flags}"));
    let mut stub = server.stub();
    server.cli("ledger create busy 1-999999999").ok();
    let tokens = |count| AllocateRequest { with_tokens: true, ..allocation(count) };
    let signed = AllocateRequest { request_id: "signed".into(), ..tokens(3) };
    let first = stub.allocate(signed.clone()).await.unwrap().into_inner();
    // A and B each hold a reference, and the reply to A's release is lost.
    stub.acquire(AcquireRequest { handle: 9, ..Default::default() }).await.unwrap();
    let release = ReleaseRequest { handle: 9, request_id: "a".into(), ..Default::default() };
    assert_eq!(stub.release(release.clone()).await.unwrap().into_inner().references, 1);

    let flood =
        (0..500_310).map(move |n| busy(n, if n < 300 { tokens(4096) } else { allocation(1) }));
    pipeline(&mut stub, flood.map(Change::Allocate)).await;
    assert!(store_info(&mut stub).await.replies_dropped_early > 0);
    let assert_remembered = async |server: &Server| {
        let mut stub = server.stub();
        assert_eq!(stub.release(release.clone()).await.unwrap().into_inner().references, 1);
        assert_eq!(stub.allocate(signed.clone()).await.unwrap().into_inner(), first);
        assert_eq!(stats(&mut stub).await.allocated.unwrap().handles, 3);
    };
    assert_remembered(&server).await;
    server.kill();
    let server = Server::start(folder.path(), "");
    pipeline(
        &mut server.stub(),
        (600_000..650_000).map(|n| Change::Allocate(busy(n, allocation(1)))),
    )
    .await;
    assert_remembered(&server).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flood_costs_no_other_sender_its_reply_on_a_new_store() {
    assert_replies_outlast_a_flood("").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flood_costs_no_other_sender_its_reply_on_a_store_of_format_1() {
    assert_replies_outlast_a_flood("--format-version 1").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flood_of_unsafe_changes_is_refused_rather_than_forgotten() {
    let (server, _folder) = Server::fresh("--ranges 1-9");
    let mut stub = server.stub();
    server.cli("alloc").ok();
    let acquire =
        |n: u64| AcquireRequest { handle: 9, request_id: n.to_string(), ..Default::default() };
    let replies = pipeline(&mut stub, (0..500_001).map(move |n| Change::Acquire(acquire(n)))).await;
    let [.., Reply::Acquire(last), Reply::Error(error)] = &replies[..] else {
        panic!("none was refused")
    };
    assert_eq!((last.references, error.reason()), (500_001, ErrorReason::TooManyReplies));
    assert!(error.retry_after.is_some());
    assert_eq!(stub.acquire(acquire(0)).await.unwrap().into_inner().references, 2);

    // A session has no such limit, and another sender has room of its own.
    let ledger = server.client().await.default_ledger();
    assert_eq!(ledger.release(range("9")).await.unwrap(), 500_000);
    server.cli("owner start n1").ok();
    assert_eq!(store_info(&mut stub).await.replies_dropped_early, 0);
}
