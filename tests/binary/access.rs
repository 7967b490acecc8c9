//! Roles and limits, with bearer tokens.

use std::time::Duration;

use base64::{Engine, prelude::BASE64_STANDARD};
use prost::{Message, encoding};
use prost_types::{DescriptorProto, FileDescriptorSet, field_descriptor_proto::Type};
use rustix::process::Signal;
use tonic::{Code, Request, Status};
use trove_ledger::{
    ErrorKind, Grant, NewLedger,
    client::NewBinding,
    token::{Denial, Verdict},
};

use crate::support::{files::*, *};

/// Callers, and the calls that each may make beside those of the callers before it. A call that is
/// not listed fails the test.
const ALLOWED: [(&str, &str); 4] = [
    (
        "reader",
        "Resolve Peek GetStats WatchStats GetLedger ListLedgers GetStoreInfo ListExtents GetOwner \
         ListOwners GetBinding LookUp ListBindings VerifyToken VerifyTokens ListExports GetCluster",
    ),
    (
        "node",
        "Allocate Free Claim Pipeline StartOwner Reconcile RenewLease Transfer \
         GetOrAllocate Bind Acquire Release IssueToken IssueTokens OpenSession CloseSession",
    ),
    ("trusted", "GetKeys"),
    (
        "admin",
        "CreateLedger AddRanges RemoveRanges UpdateLedger DeleteLedger ResumeLedger Import Backup \
         ReleaseAll SetQuota DeleteOwner RotateKey RetireKey CreateExport UpdateExport DeleteExport \
         AddMember AddLearner PromoteLearner TransferLeader RemoveMember Upgrade Reserve Unreserve",
    ),
];

fn access_file() -> String {
    [
        caller("reader", "reader", ""),
        caller("node", "node", ""),
        caller("trusted", "node", "keys = true"),
        caller("admin", "admin", ""),
        caller("member", "member", ""),
        caller("elsewhere", "node", "ledgers = ['other']"),
        caller("confined", "node", "owner = 'n1'"),
    ]
    .concat()
}

fn guarded() -> (Server, Files) {
    let files = Files::new();
    files.write("access", access_file());
    let flags = files.flags("--access-file @access --http-listen 127.0.0.1:0 --order lowest-first");
    (Server::start(&files.path("store"), &flags), files)
}

/// Any call's request, as its bytes.
#[derive(Debug, Default)]
struct Encoded(Vec<u8>);

impl Message for Encoded {
    fn encode_raw(&self, out: &mut impl bytes::BufMut) {
        out.put_slice(&self.0);
    }

    fn merge_field(
        &mut self,
        _: u32,
        _: encoding::WireType,
        _: &mut impl bytes::Buf,
        _: encoding::DecodeContext,
    ) -> Result<(), prost::DecodeError> {
        unreachable!("it is only sent")
    }

    fn encoded_len(&self) -> usize {
        self.0.len()
    }

    fn clear(&mut self) {}
}

/// Every call that the server has, from its descriptors, with its request's type.
fn every_call() -> Vec<(String, DescriptorProto)> {
    let bytes = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
    let file = FileDescriptorSet::decode(&bytes[..]).unwrap().file.pop().unwrap();
    let request =
        |name: &str| file.message_type.iter().find(|it| name.ends_with(&format!(".{}", it.name())));
    let methods = file.service.iter().flat_map(|service| &service.method);
    methods.map(|it| (it.name().into(), request(it.input_type()).unwrap().clone())).collect()
}

/// A request that gets past the checks of its fields. It is for handle 1 of the default ledger, and
/// from the owner `n1`.
fn plausible(request: &DescriptorProto) -> Encoded {
    let mut bytes = Vec::new();
    for field in &request.field {
        let number = field.number() as u32;
        match (field.r#type(), field.name()) {
            (Type::Uint64, "parent" | "parent_generation" | "align") => {}
            (Type::Uint64, _) => encoding::uint64::encode(number, &1, &mut bytes),
            (Type::Enum, _) => encoding::int32::encode(number, &2, &mut bytes),
            (Type::String, "owner") => encoding::string::encode(number, &"n1".into(), &mut bytes),
            _ => {}
        }
    }
    Encoded(bytes)
}

async fn send(server: &Server, path: &str, message: Encoded, authorization: Option<&str>) -> Code {
    let (mut grpc, mut request) =
        (tonic::client::Grpc::new(server.channel()), Request::new(tokio_stream::once(message)));
    if let Some(value) = authorization {
        request.metadata_mut().insert("authorization", value.parse().unwrap());
    }
    grpc.ready().await.unwrap();
    let reply = grpc
        .streaming(
            request,
            path.parse().unwrap(),
            tonic_prost::ProstCodec::<Encoded, ()>::default(),
        )
        .await;
    reply.err().as_ref().map_or(Code::Ok, Status::code)
}

#[tokio::test]
async fn every_call_is_allowed_to_just_the_roles_that_should_have_it() {
    let calls = every_call();
    assert_eq!(calls.len(), ALLOWED.iter().flat_map(|it| it.1.split(' ')).count());
    for (name, request) in calls {
        let needed = ALLOWED.iter().position(|it| it.1.split(' ').any(|listed| listed == name));
        let needed = needed.unwrap_or_else(|| panic!("say in ALLOWED who may call {name}"));
        let ((server, _files), path) =
            (guarded(), format!("/trove.ledger.v1.LedgerService/{name}"));
        let call =
            async |header: Option<&str>| send(&server, &path, plausible(&request), header).await;
        let as_caller = async |caller: &str| call(Some(&bearer_header(caller))).await;

        for stranger in
            [None, Some("Bearer "), Some("Bearer secret-token-of-"), Some(&bearer("admin")[..])]
        {
            assert_eq!(call(stranger).await, Code::Unauthenticated, "{name} with {stranger:?}");
        }
        if request.field.iter().any(|field| field.name() == "ledger") {
            assert_eq!(
                as_caller("elsewhere").await,
                Code::PermissionDenied,
                "{name} on another ledger"
            );
        }
        assert_eq!(as_caller("member").await, Code::PermissionDenied, "{name} as a member");
        for (rank, (role, _)) in ALLOWED.iter().enumerate() {
            let code = as_caller(role).await;
            assert_eq!(code == Code::PermissionDenied, rank < needed, "{name} as {role}: {code:?}");
            assert!(
                ![Code::Unauthenticated, Code::Unimplemented, Code::Internal].contains(&code),
                "{name}"
            );
        }
    }
}

#[tokio::test]
async fn only_health_is_open_to_strangers() {
    let (server, _files) = guarded();
    assert_eq!(
        send(&server, "/grpc.health.v1.Health/Check", Encoded::default(), None).await,
        Code::Ok
    );
    let mut health = tonic_health::pb::health_client::HealthClient::new(server.channel());
    let mut watches = Vec::new();
    while let Ok(watch) = health.watch(tonic_health::pb::HealthCheckRequest::default()).await {
        watches.push(watch);
        assert!(watches.len() <= 64);
    }
    assert!(!watches.is_empty(), "a stranger may watch the server's health");
    for path in [
        "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo",
        "/no/Such",
        "//grpc.health.v1.Health/Check",
    ] {
        assert_eq!(
            send(&server, path, Encoded::default(), None).await,
            Code::Unauthenticated,
            "{path}"
        );
    }
    let basic = format!("Basic {}", BASE64_STANDARD.encode(format!("anyone:{}", bearer("reader"))));
    for path in ["/", "/page.js", "/metrics", "/stats", "/owners", "/map", "/healthz", "/readyz"] {
        let (request, is_open) = (format!("GET {path}"), path.ends_with('z'));
        for stranger in ["", "Bearer wrong", "Basic wrong"] {
            let page = server.http(&request, stranger).await;
            assert_eq!(page.code, if is_open { 200 } else { 401 }, "{path}");
            assert!(is_open || page.head.contains("www-authenticate: Basic"));
        }
        for known in [&basic, &format!("bearer {}", bearer("reader"))] {
            assert_eq!(server.http(&request, known).await.code, 200, "{path}");
        }
    }
}

#[tokio::test]
async fn a_node_is_refused_the_forms_of_a_call_that_are_for_operators() {
    let (server, _files) = guarded();
    let ledger = connect_as(&server.address, "node").await.unwrap().default_ledger();
    let node = ledger.owner("n1").start(None).await.unwrap();
    let grants = node.ledger().allocate(3).await.unwrap();
    for refusal in [
        kind(ledger.release_whole_ledger().await),
        kind(ledger.owner("n1").release_all().await),
        kind(ledger.owner("n1").transfer_all(None).await),
        kind(node.release_all().await),
        kind(node.transfer_all(None).await),
        kind(node.forced().release_all().await),
        kind(ledger.owner("n1").forced().ledger().transfer(grants, None).await),
        kind(ledger.adopt(&[range("9")]).await),
    ] {
        assert_eq!(refusal, Some(ErrorKind::PermissionDenied));
    }
    let own = connect_as(&server.address, "confined")
        .await
        .unwrap()
        .default_ledger()
        .owner("n1")
        .with_incarnation(1);
    assert_eq!(
        kind(own.ledger().transfer([range("1")], None).await),
        Some(ErrorKind::PermissionDenied)
    );
    assert_eq!(own.release_all().await.unwrap(), 3, "its own are its to give up");
}

#[tokio::test]
async fn a_node_that_is_limited_to_its_owner_can_touch_no_others_handles() {
    let (server, _files) = guarded();
    let admin = connect_as(&server.address, "admin").await.unwrap().default_ledger();
    let theirs = admin.owner("n2").ledger().get_or_allocate("theirs").await.unwrap().grant;
    let unowned = admin.allocate_one().await.unwrap();

    let ledger = connect_as(&server.address, "confined").await.unwrap().default_ledger();
    let own = ledger.allocate_one().await.unwrap();
    assert_eq!(ledger.resolve(own.first()).await.unwrap().owner.as_deref(), Some("n1"));
    assert_eq!(kind(ledger.owner("n2").start(None).await), Some(ErrorKind::PermissionDenied));
    assert_eq!(
        kind(ledger.owner("n2").reconcile_dry_run([own]).await),
        Some(ErrorKind::PermissionDenied)
    );
    // A second round of merged calls goes by the pipeline.
    for _ in 0..3 {
        assert_eq!(
            kind(ledger.owner("n2").ledger().allocate_one().await),
            Some(ErrorKind::PermissionDenied)
        );
        assert_eq!(kind(ledger.free(&[unowned]).await), Some(ErrorKind::NotOwner));
    }
    for refusal in [
        kind(ledger.release(theirs).await),
        kind(ledger.transfer([theirs], Some("n1")).await),
        kind(ledger.issue_token(theirs).await),
        kind(ledger.get_or_allocate(NewBinding::new("theirs").with_token()).await),
    ] {
        assert_eq!(refusal, Some(ErrorKind::NotOwner));
    }
    assert_eq!(ledger.issue_tokens(&[own, unowned]).await.unwrap().len(), 2);
}

#[tokio::test]
async fn a_caller_that_is_limited_to_some_ledgers_sees_no_others() {
    let (server, _files) = guarded();
    let admin = connect_as(&server.address, "admin").await.unwrap();
    admin.ledger("other").create(NewLedger::new([range("1-9")])).await.unwrap();
    let token = admin.default_ledger().allocate_with_tokens(1).await.unwrap()[0].1;

    let client = connect_as(&server.address, "elsewhere").await.unwrap();
    assert!(client.ledgers().await.unwrap().iter().map(|it| &it.name).eq(["other"]));
    assert_eq!(kind(client.ledger("absent").stats().await), Some(ErrorKind::PermissionDenied));
    let verified = client.verify_token(token).await.unwrap();
    assert_eq!((verified.verdict, verified.ledger), (Verdict::Denied(Denial::OtherLedger), None));
    for _ in 0..3 {
        client.ledger("other").allocate_one().await.unwrap();
    }

    let get = async |path| server.http(&format!("GET {path}"), &bearer_header("elsewhere")).await;
    for path in ["/stats", "/metrics"] {
        let body = get(path).await.body;
        assert!(body.contains("\"other\"") && !body.contains("\"default\""), "{body}");
    }
    for path in ["/stats?ledger=default", "/owners", "/map?ledger=default"] {
        assert_eq!(get(path).await.code, 403, "{path}");
    }
}

#[tokio::test]
async fn each_caller_has_request_ids_of_its_own() {
    let (server, _files) = guarded();
    let allocate = async |name| -> Grant {
        connect_as(&server.address, name)
            .await
            .unwrap()
            .default_ledger()
            .once("1")
            .allocate_one()
            .await
            .unwrap()
    };
    let (first, second) = (allocate("node").await, allocate("admin").await);
    assert_ne!(first, second);
    assert_eq!([allocate("node").await, allocate("admin").await], [first, second]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reload_revokes_at_once_and_a_bad_file_changes_nothing() {
    let (mut server, files) = guarded();
    let client = connect_as(&server.address, "node").await.unwrap();
    let mut watch = client.default_ledger().watch_stats(Duration::from_millis(100)).await.unwrap();
    let (changes, waiting) = tokio::sync::mpsc::unbounded_channel();
    let mut request = Request::new(tokio_stream::wrappers::UnboundedReceiverStream::new(waiting));
    request.metadata_mut().insert("authorization", bearer_header("node").parse().unwrap());
    let mut replies = server.stub().pipeline(request).await.unwrap().into_inner();

    files.write("access", format!("{}{}", caller("new", "admin", ""), bearer("pasted")));
    server.signal(Signal::HUP);
    assert!(server.wait_for_log("not reloaded").contains("line 6"));
    client.default_ledger().allocate_one().await.unwrap();
    assert_eq!(kind(connect_as(&server.address, "new").await), Some(ErrorKind::Unauthenticated));

    files.write("access", caller("new", "admin", ""));
    server.signal(Signal::HUP);
    server.wait_for_log("reloaded the");
    assert_eq!(
        client.default_ledger().allocate_one().await.unwrap_err().kind(),
        ErrorKind::Unauthenticated
    );
    let ended = eventually("the watch to end", async || watch.next().await.err()).await;
    assert_eq!(ended.kind(), ErrorKind::Unauthenticated);
    changes.send(pipelined(proto::pipeline_request::Change::Allocate(allocation(1)))).unwrap();
    assert_refused(
        replies.message().await,
        Code::Unauthenticated,
        "UNAUTHENTICATED",
        "access file",
    );

    connect_as(&server.address, "new").await.unwrap().rotate_key().await.unwrap();
    assert!(server.wait_for_log("RotateKey").contains("caller=\"new\""));
    assert!(!format!("{} {client:?}", server.log).contains("secret-token"), "{}", server.log);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_token_serves_all_that_was_made_from_the_client() {
    let (mut server, files) = guarded();
    let (client, term) =
        (connect_as(&server.address, "node").await.unwrap(), Duration::from_secs(3));
    let ledger = client.default_ledger();
    let node = ledger.owner("n1").start(Some(term)).await.unwrap();
    let pool = node.ledger().pool();
    pool.reserve(100).await.unwrap();
    assert_eq!(kind(client.set_bearer_token(Some("a\nb"))), Some(ErrorKind::InvalidRequest));
    ledger.stats().await.unwrap();

    files.write("access", caller("node", "node", "").replace(&bearer("node"), &bearer("renewed")));
    server.signal(Signal::HUP);
    server.wait_for_log("reloaded the");
    drop(pool);
    assert_eq!(kind(ledger.stats().await), Some(ErrorKind::Unauthenticated));
    client.clone().set_bearer_token(Some(&bearer("renewed"))).unwrap();

    let_ledger_time_pass(&client, term).await;
    node.renew().await.unwrap();
    let held = async || node.info().await.unwrap().held.handles;
    wait_until("the pool's stock", async || held().await == 0).await;
    assert!(!format!("{client:?}").contains("secret-token"));
}

#[tokio::test]
async fn a_new_token_replaces_the_stream_of_a_coalescer_and_spares_a_watch() {
    let (server, _files) = guarded();
    let client = connect_as(&server.address, "node").await.unwrap();
    let ledger = client.default_ledger();
    let mut watch = ledger.watch_stats(Duration::from_millis(100)).await.unwrap();
    for _ in 0..3 {
        ledger.allocate_one().await.unwrap();
    }
    client.set_bearer_token(Some(&bearer("confined"))).unwrap();
    let handle = ledger.allocate_one().await.unwrap().first();
    assert_eq!(ledger.resolve(handle).await.unwrap().owner.as_deref(), Some("n1"));
    while watch.next().await.unwrap().allocated.handles < 4 {}

    client.set_bearer_token(None).unwrap();
    assert_eq!(kind(ledger.stats().await), Some(ErrorKind::Unauthenticated));
}

#[test]
fn access_and_token_files_are_read_however_they_were_saved() {
    let (files, token) = (Files::new(), bearer("admin"));
    let shouted = format!("[[CALLER]]\nName = 'admin'\nROLE = 'ADMIN'\nBearer_Token = '{token}'\n");
    for (access, token) in saved_forms(&shouted).into_iter().zip(saved_forms(&format!("{token}\n")))
    {
        let (access, token) = (files.write("access", access), files.write("token", token));
        let server = Server::start(&files.path("store"), &format!("--access-file {access}"));
        server.cli(&format!("key rotate --bearer-token-file {token}")).ok();
        server.cli("key list").fails(1, "needs a bearer token");
    }
    let server = Server::start(&files.path("store"), &files.flags("--access-file @access"));
    let flagged = |flag: &str, variable: (&str, &str)| {
        run(command(&files.flags(&format!("info --server {} {flag}", server.address)))
            .envs([variable]))
        .ok()
    };
    flagged("--bearer-token-file @token", ("TROVE_LEDGER_BEARER_TOKEN", "wrong"));
    flagged(&format!("--bearer-token {token}"), ("TROVE_LEDGER_BEARER_TOKEN_FILE", "absent"));
    let two = files.write("token", "\nfirst\nsecond\n");
    run(&mut command(&format!("info --bearer-token-file {two}")))
        .fails(1, "line 3: it holds more than");
}
