//! Sessions, as a stock client and the Rust client use them.

use std::time::Duration;

use futures_util::{StreamExt, future::join_all, stream};
use tonic::Code;
use trove_ledger::ErrorKind;

use crate::support::{
    files::{Files, bearer, caller},
    proto::{pipeline_request::Change, pipeline_response::Reply, *},
    *,
};

async fn open(stub: &mut Stub) -> u64 {
    stub.open_session(OpenSessionRequest::default()).await.unwrap().into_inner().session
}

fn numbered(session: u64, number: u64, received_through: u64) -> AllocateRequest {
    AllocateRequest { sequence: sequence(session, number, received_through), ..allocation(1) }
}

#[tokio::test]
async fn changes_in_flight_are_made_once_across_a_crash_a_stop_and_a_restore() {
    const COUNT: u64 = 20_000;
    let files = Files::new();
    let server = Server::start(&files.path("store"), "--http-listen 127.0.0.1:0");
    let session = open(&mut server.stub()).await;
    let changes =
        move |last: u64| (1..=last).map(move |n| Change::Allocate(numbered(session, n, 0)));
    let first = pipeline(&mut server.stub(), changes(COUNT / 2)).await;
    let metrics = server.get("/metrics").await.body;
    assert!(
        metrics.contains("\ntrove_ledger_sessions 1\n")
            && metrics.contains("_session_replies 10000\n")
    );
    server.kill();

    let server = Server::start(&files.path("store"), "");
    let all = pipeline(&mut server.stub(), changes(COUNT)).await;
    assert!(all[..first.len()] == first);
    server.stub().allocate(numbered(session, COUNT + 1, COUNT - 1)).await.unwrap();
    server.stop().await;

    let server = Server::start(&files.path("store"), "");
    let again = pipeline(&mut server.stub(), changes(COUNT)).await;
    let is_gone = |it: &Reply| matches!(it, Reply::Error(it) if it.reason() == ErrorReason::AlreadyAcknowledged);
    assert!(again[..again.len() - 1].iter().all(is_gone) && again.last() == all.last());
    assert_eq!(stats(&mut server.stub()).await.allocated_total, COUNT + 1);
    let info = server.cli("info --json").json();
    assert_eq!([&info["sessions"], &info["session_replies"]], ["1", "2"]);

    server.cli(&files.flags("backup @backup")).ok();
    run(&mut command(&files.flags("restore @backup --data-dir @restored"))).ok();
    let restored = Server::start(&files.path("restored"), "");
    server.stub().close_session(CloseSessionRequest { session }).await.unwrap();
    for server in [server, restored] {
        let reply = server.stub().allocate(numbered(session, COUNT, 0)).await;
        assert_refused(reply, Code::FailedPrecondition, "SESSION_ENDED", "open a new session");
    }
}

#[tokio::test]
async fn a_sequence_that_makes_no_sense_is_refused_by_name() {
    let (server, _folder) = Server::fresh("");
    let mut stub = server.stub();
    let session = open(&mut stub).await;
    let also = |ranges: Vec<Extent>| AllocateRequest {
        sequence: Some(Sequence { also_received: ranges, ..sequence(session, 500, 0).unwrap() }),
        ..allocation(1)
    };
    for (request, reason, naming) in [
        (numbered(0, 1, 0), "INVALID_FIELD", "session is 0"),
        (numbered(session, 0, 0), "INVALID_FIELD", "number is 0"),
        (numbered(session, 3, 3), "INVALID_FIELD", "its own reply"),
        (also(vec![extent(400, 600)]), "INVALID_FIELD", "its own reply"),
        (also(vec![extent(9, 3)]), "INVALID_RANGE", "9"),
        (also(vec![extent(1, 1); 65]), "INVALID_FIELD", "65 ranges"),
        (
            AllocateRequest { request_id: "x".into(), ..numbered(session, 1, 0) },
            "INVALID_FIELD",
            "both",
        ),
    ] {
        assert_refused(stub.allocate(request).await, Code::InvalidArgument, reason, naming);
    }
    stub.allocate(numbered(session, u64::MAX, u64::MAX - 1)).await.unwrap();
    let other = AllocateRequest { count: 2, ..numbered(session, u64::MAX, 0) };
    assert_refused(
        stub.allocate(other).await,
        Code::InvalidArgument,
        "REQUEST_ID_REUSED",
        "new number",
    );
    assert_eq!(stats(&mut stub).await.allocated_total, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn one_sender_gets_65536_sessions_and_leaves_room_for_the_others() {
    let (server, folder) = Server::fresh("");
    let stub = server.stub();
    let open_one = |_| {
        let mut stub = stub.clone();
        async move { open(&mut stub).await }
    };
    let sessions: Vec<u64> = stream::iter(0..65_536).map(open_one).buffered(256).collect().await;
    server.stop().await;

    let server = Server::start(folder.path(), "");
    let mut stub = server.stub();
    let refused = stub.open_session(OpenSessionRequest::default()).await;
    assert_refused(refused, Code::ResourceExhausted, "LIMIT_REACHED", "65536 sessions");
    stub.allocate(numbered(sessions[0], 1, 0)).await.unwrap();
    // A Rust client of this ledger falls back to request ids, and one of another gets a session.
    server.cli("ledger create other 1-9").ok();
    let (refused, served) = (server.client().await, server.client().await);
    refused.default_ledger().allocate_one().await.unwrap();
    served.ledger("other").allocate_one().await.unwrap();
    let info = store_info(&mut stub).await;
    assert_eq!((info.sessions, info.remembered_replies), (65_537, 2));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_client_shares_one_session_acknowledges_its_replies_and_closes_it() {
    let (server, _folder) = Server::fresh("");
    let (client, mut stub) = (server.client().await, server.stub());
    let tasks = (0..200).map(|task| {
        let ledger = client.default_ledger();
        tokio::spawn(async move {
            for _ in 0..20 {
                let found = ledger.get_or_allocate(&*format!("/{task}")).await.unwrap();
                assert_eq!(ledger.release(found.grant).await.unwrap(), 0);
                ledger.free(&[ledger.allocate_one().await.unwrap()]).await.unwrap();
            }
        })
    });
    assert!(join_all(tasks).await.iter().all(Result::is_ok));
    client.default_ledger().allocate(5000).await.unwrap();
    let info = store_info(&mut stub).await;
    assert_eq!((info.sessions, info.session_replies, info.remembered_replies), (1, 1, 0));
    drop(client);
    wait_until("the close", async || store_info(&mut stub).await.sessions == 0).await;
}

#[tokio::test]
async fn the_client_uses_request_ids_until_the_store_is_upgraded() {
    let (server, _folder) = Server::fresh("--format-version 1");
    let (ledger, mut stub) = (server.client().await.default_ledger(), server.stub());
    let refused = stub.open_session(OpenSessionRequest::default()).await;
    assert_refused(refused, Code::FailedPrecondition, "UPGRADE_NEEDED", "`trove-ledger upgrade`");
    ledger.allocate_one().await.unwrap();
    assert_eq!(store_info(&mut stub).await.remembered_replies, 1);
    server.cli("upgrade").ok();
    wait_until("a session", async || {
        ledger.allocate_one().await.unwrap();
        store_info(&mut stub).await.sessions == 1
    })
    .await;
}

#[tokio::test]
async fn the_client_asks_a_store_of_format_1_for_a_session_only_every_10_seconds() {
    let (server, _folder) = Server::fresh("--format-version 1 --http-listen 127.0.0.1:0");
    let ledger = server.client().await.default_ledger();
    for asked in [0, 0, 1, 1, 2, 2] {
        ledger.allocate_one().await.unwrap();
        assert_eq!(
            server.metric(r#"refusals_total{reason="UPGRADE_NEEDED"}"#).await,
            f64::from(asked)
        );
        tokio::time::pause();
        tokio::time::advance(Duration::from_secs(5)).await;
        tokio::time::resume();
    }
    assert_eq!(store_info(&mut server.stub()).await.remembered_replies, 6);
}

/// A session belongs to its caller, so the client ends its own here by changing its bearer token.
#[tokio::test(flavor = "multi_thread")]
async fn the_client_replaces_an_ended_session_but_repeats_no_change_that_was_in_doubt() {
    let files = Files::new();
    files.write("access", [caller("one", "admin", ""), caller("two", "admin", "")].concat());
    let server = Server::start(&files.path("store"), &files.flags("--access-file @access"));
    let proxy = Proxy::to(&server).await;
    let client = connect_as(&proxy.address, "one").await.unwrap();
    let (ledger, direct) =
        (client.default_ledger(), connect_as(&server.address, "one").await.unwrap());
    let grant = ledger.allocate_one().await.unwrap();
    client.set_bearer_token(Some(&bearer("two"))).unwrap();
    assert_eq!(ledger.acquire(grant).await.unwrap(), 2);

    proxy.lose_replies();
    let release = tokio::spawn(async move { ledger.release(grant).await });
    let references = async || direct.default_ledger().binding(grant).await.unwrap().references;
    wait_until("the release", async || references().await == 1).await;
    client.set_bearer_token(Some(&bearer("one"))).unwrap();
    proxy.cut();
    proxy.lead_to(&server);
    let error = release.await.unwrap().unwrap_err();
    assert_eq!((error.kind(), error.may_have_applied()), (ErrorKind::SessionEnded, true));
    assert_eq!(references().await, 1);
    assert_eq!(client.default_ledger().acquire(grant).await.unwrap(), 2);
}

#[tokio::test]
async fn an_idle_client_does_not_leave_a_long_reply_on_the_server() {
    let (server, _folder) = Server::fresh("");
    let (ledger, mut stub) = (server.client().await.default_ledger(), server.stub());
    ledger.allocate_with_tokens(100).await.unwrap();
    wait_until("the reply to go", async || store_info(&mut stub).await.session_replies == 0).await;
    ledger.allocate_one().await.unwrap();
    assert_eq!(store_info(&mut stub).await.sessions, 1);
}
