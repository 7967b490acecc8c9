//! The wire contract, through a generated client.

use std::time::Duration;

use tonic::{Code, Request, client::Grpc};
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};
use tonic_prost::ProstCodec;
use tonic_types::StatusExt;

use crate::support::{proto::*, *};

fn creation(name: &str, ranges: &[Extent]) -> CreateLedgerRequest {
    CreateLedgerRequest { ledger: name.into(), ranges: ranges.into(), ..Default::default() }
}

#[tokio::test]
async fn a_new_store_has_the_default_ledger() {
    let (server, _folder) = Server::fresh("");
    let mut stub = server.stub();
    let top = i64::MAX as u64;
    let found = stats(&mut stub).await;
    assert_eq!(
        (found.total, found.cutoff, found.reuse_delay.unwrap().seconds),
        (top, 1 << 61, 360)
    );
    let reply = stub.allocate(allocation(1_000_000_000_000)).await.unwrap().into_inner();
    assert_eq!(reply.grants, [grant(top - 999_999_999_999, top, 1)]);
    assert_eq!(stats(&mut stub).await.allocated.unwrap().extents, 1);
}

#[tokio::test]
async fn a_handle_is_followed_through_every_list() {
    let (server, _folder) = Server::fresh("--ranges 1-8 --reuse-delay 1h");
    let mut stub = server.stub();
    stub.allocate(allocation(6)).await.unwrap();
    assert_eq!(stub.free(freeing([grant(4, 8, 1)])).await.unwrap().into_inner().freed, 5);

    let expected = [grant(1, 2, 0), grant(3, 3, 1), grant(4, 6, 0), grant(7, 8, 0)];
    assert_eq!(lists(&mut stub).await, expected.map(|extent| vec![extent]));
    use HandleState::*;
    let states = [
        (0, OutOfRange),
        (2, Free),
        (3, Allocated),
        (6, RecentlyFreed),
        (7, Overflow),
        (9, OutOfRange),
    ];
    for (handle, state) in states {
        let found =
            stub.resolve(ResolveRequest { ledger: "default".into(), handle }).await.unwrap();
        assert_eq!(
            found.into_inner(),
            ResolveResponse {
                state: state.into(),
                reserved: false,
                generation: (handle == 3).into(),
                owner: String::new()
            }
        );
    }

    let found = stats(&mut stub).await;
    assert_eq!((found.free.unwrap().handles, found.allocated_total, found.freed_total), (2, 6, 5));
    assert_eq!((found.observed.unwrap().handles, found.observed.unwrap().fraction), (5.0, 0.625));
    assert!(found.next_rotation_at.is_some() && found.next_rotation_in.unwrap().seconds <= 3600);
    let status = stub.allocate(allocation(3)).await.unwrap_err();
    let wait = status.get_details_retry_info().unwrap().retry_delay.unwrap();
    assert!(wait > Duration::from_secs(3000));
    assert_refused(
        Err::<(), _>(status),
        Code::ResourceExhausted,
        "HANDLES_EXHAUSTED",
        "3 wanted, 2 free",
    );
}

#[tokio::test]
async fn bad_input_is_named_and_changes_nothing() {
    use Code::*;
    let (server, _folder) = Server::fresh("--ranges 1-100");
    let mut stub = server.stub();
    stub.allocate(AllocateRequest { request_id: "used".into(), ..allocation(10) }).await.unwrap();
    let before = (lists(&mut stub).await, commits(&mut stub).await);

    let within = |extents: Vec<Extent>| AllocateRequest { within: extents, ..allocation(1) };
    for (request, code, reason, naming) in [
        (allocation(0), InvalidArgument, "INVALID_FIELD", "count is 0"),
        (
            allocation(u64::MAX),
            ResourceExhausted,
            "HANDLES_EXHAUSTED",
            "18446744073709551615 wanted",
        ),
        (within(vec![extent(9, 3)]), InvalidArgument, "INVALID_RANGE", "9-3"),
        (within(vec![extent(0, 3)]), InvalidArgument, "INVALID_RANGE", "0-3"),
        (within(vec![extent(1, 1); 65_537]), InvalidArgument, "REQUEST_TOO_LARGE", "65537"),
        (
            within(vec![extent(u64::MAX, u64::MAX); 200_000]),
            InvalidArgument,
            "REQUEST_TOO_LARGE",
            "4800002 bytes",
        ),
        (
            AllocateRequest { ledger: "no\x1bpe".into(), ..allocation(1) },
            NotFound,
            "LEDGER_NOT_FOUND",
            "no\\u{1b}pe",
        ),
        (
            AllocateRequest { ledger: "x".repeat(99_999), ..allocation(1) },
            InvalidArgument,
            "INVALID_FIELD",
            "99999",
        ),
        (
            AllocateRequest { request_id: "x".repeat(129), ..allocation(1) },
            InvalidArgument,
            "INVALID_FIELD",
            "129",
        ),
        (
            AllocateRequest { request_id: "used".into(), ..allocation(9) },
            InvalidArgument,
            "REQUEST_ID_REUSED",
            "\"used\"",
        ),
    ] {
        assert_refused(stub.allocate(request).await, code, reason, naming);
    }
    for (grants, code, reason, naming) in [
        (vec![], InvalidArgument, "INVALID_RANGE", "no handles"),
        (
            vec![grant(91, 95, 1), grant(95, 95, 1)],
            InvalidArgument,
            "INVALID_RANGE",
            "91-95 and 95",
        ),
        (
            vec![grant(99, 100, 0), grant(90, 91, 0)],
            FailedPrecondition,
            "NOT_ALLOCATED",
            "handle 90",
        ),
        (vec![grant(91, u64::MAX, 0)], FailedPrecondition, "NOT_ALLOCATED", "handle 101"),
        (vec![grant(91, 91, 7)], FailedPrecondition, "STALE_GENERATION", "not 7"),
    ] {
        assert_refused(stub.free(freeing(grants)).await, code, reason, naming);
    }
    let one = [extent(1, 1)];
    let delayed = |seconds| CreateLedgerRequest {
        reuse_delay: Some(prost_types::Duration { seconds, nanos: 0 }),
        ..creation("x", &one)
    };
    for (request, code, reason, naming) in [
        (creation("", &one), AlreadyExists, "LEDGER_EXISTS", "default"),
        (creation("x", &[]), InvalidArgument, "INVALID_RANGE", "no handles"),
        (
            creation("x", &[extent(1, 5), extent(5, 9)]),
            InvalidArgument,
            "INVALID_RANGE",
            "1-5 and 5-9",
        ),
        (creation("<b>", &one), InvalidArgument, "INVALID_FIELD", "<b>"),
        (
            CreateLedgerRequest { order: 9, ..creation("x", &one) },
            InvalidArgument,
            "INVALID_FIELD",
            "order 9",
        ),
        (delayed(-1), InvalidArgument, "INVALID_FIELD", "-1 s"),
        (delayed(i64::MAX), InvalidArgument, "INVALID_FIELD", "too long"),
    ] {
        assert_refused(stub.create_ledger(request).await, code, reason, naming);
    }
    let claim = ClaimRequest { extents: vec![extent(89, 91)], ..Default::default() };
    assert_refused(stub.claim(claim).await, FailedPrecondition, "NOT_FREE", "handle 91");
    let no_list = stub.list_extents(listing(HandleState::OutOfRange)).await;
    assert_refused(no_list, InvalidArgument, "INVALID_FIELD", "state 5");

    // Field 2 is a number here and a message in a FreeRequest.
    let mut raw = Grpc::new(server.channel());
    for (call, code, reason) in
        [("Free", InvalidArgument, "MALFORMED_REQUEST"), ("Nope", Unimplemented, "NOT_IMPLEMENTED")]
    {
        raw.ready().await.unwrap();
        let path = format!("/trove.ledger.v1.LedgerService/{call}").parse().unwrap();
        let codec = ProstCodec::<_, FreeResponse>::default();
        assert_refused(raw.unary(Request::new(allocation(1)), path, codec).await, code, reason, "");
    }
    assert_eq!((lists(&mut stub).await, commits(&mut stub).await), before);
}

#[tokio::test]
async fn the_largest_request_and_reply_fit_and_survive_a_restart() {
    let (server, folder) = Server::fresh(&format!("--ranges 1-{}", u64::MAX));
    let mut stub = server.stub();
    let spread =
        (0..65_536).map(|n| extent(u64::MAX - (n << 47) - (1 << 46), u64::MAX - (n << 47)));
    let claim =
        ClaimRequest { extents: spread.collect(), request_id: "big".into(), ..Default::default() };
    let first = stub.claim(claim.clone()).await.unwrap().into_inner();
    assert_eq!(first.grants.len(), 65_536);
    server.stop().await;
    assert!(contents(&folder.path().join("blobs")).is_empty(), "sled never syncs these");

    let server = Server::start(folder.path(), "");
    let mut stub = server.stub();
    assert_eq!(stub.claim(claim).await.unwrap().into_inner(), first);
    assert_eq!(list(&mut stub, HandleState::Allocated).await, first.grants);
    let freed = stub.free(freeing(first.grants)).await.unwrap().into_inner().freed;
    assert_eq!(freed, 65_536 * ((1 << 46) + 1));
}

#[tokio::test]
async fn a_listing_shows_one_moment_while_the_list_changes() {
    let (server, _folder) = Server::fresh("--ranges 1-2000000");
    let mut stub = server.stub();
    fragment(&mut stub, 1_000_000).await;
    let mut stream = stub.list_extents(listing(HandleState::Free)).await.unwrap().into_inner();
    let taken = server.stub().allocate(allocation(60_000)).await.unwrap();
    assert_eq!(taken.into_inner().grants.len(), 60_000);
    let mut count = 0;
    while let Some(message) = stream.message().await.unwrap() {
        count += message.extents.len();
    }
    assert_eq!(count, 1_000_000);
}

#[tokio::test]
async fn health_and_both_reflection_versions_answer() {
    let (server, _folder) = Server::fresh("");
    for service in ["", "trove.ledger.v1.LedgerService"] {
        let request = HealthCheckRequest { service: service.into() };
        let reply = HealthClient::new(server.channel()).check(request).await.unwrap();
        assert_eq!(reply.into_inner().status(), ServingStatus::Serving);
    }
    macro_rules! describes_the_service {
        ($version:ident) => {{
            use tonic_reflection::pb::$version::{
                ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
                server_reflection_request::MessageRequest,
                server_reflection_response::MessageResponse,
            };
            let symbol =
                MessageRequest::FileContainingSymbol("trove.ledger.v1.LedgerService".into());
            let request =
                ServerReflectionRequest { host: String::new(), message_request: Some(symbol) };
            let mut client = ServerReflectionClient::new(server.channel());
            let replies = client.server_reflection_info(tokio_stream::once(request)).await.unwrap();
            let reply = replies.into_inner().message().await.unwrap().unwrap();
            matches!(reply.message_response, Some(MessageResponse::FileDescriptorResponse(_)))
        }};
    }
    assert!(describes_the_service!(v1) && describes_the_service!(v1alpha));
}
