//! Members that authenticate each other, and callers that keep their names through them.

use tonic::{Code, Request};
use trove_ledger::client::Tls;

use super::Cluster;
use crate::support::{files::*, *};

#[allow(clippy::all, dead_code)]
mod wire {
    tonic::include_proto!("trove.member.v1");
}

fn as_caller<T>(message: T, own: &str, on_behalf_of: Option<&str>) -> Request<T> {
    let mut request = Request::new(message);
    request.metadata_mut().insert("authorization", bearer_header(own).parse().unwrap());
    if let Some(name) = on_behalf_of {
        request.metadata_mut().insert("trove-caller", name.parse().unwrap());
    }
    request
}

fn callers(member: &str) -> String {
    let others = [
        caller("admin", "admin", ""),
        caller("reader", "reader", ""),
        caller("n1", "node", "owner = 'n1'"),
    ];
    others.concat() + &caller("members", "member", member)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_forwarded_call_is_its_callers_own_and_only_members_speak_as_members() {
    let mut cluster = Cluster::planned(
        3,
        "--access-file @access --peer-bearer-token-file @token --http-listen 127.0.0.1:0",
    )
    .await;
    cluster.files.write("access", callers(""));
    cluster.files.write("token", bearer("members"));
    cluster.options.bearer_token = Some(bearer("admin"));
    let leader = cluster.start_all().await;
    let (leader, follower) =
        (&cluster.running[&leader], &cluster.running[&cluster.others(leader)[0]]);
    let cli = |server: &Server, name, line| {
        server.cli(&format!("{line} --json --bearer-token {}", bearer(name)))
    };

    let first = cli(follower, "n1", "alloc --request-id x").ok();
    assert_eq!(cli(leader, "n1", "alloc --request-id x").ok(), first);
    assert_ne!(cli(follower, "admin", "alloc --request-id x").ok(), first);
    assert!(cli(follower, "reader", "resolve 9223372036854775807").ok().contains("\"n1\""));
    cli(follower, "reader", "alloc").fails(1, "caller \"reader\" is a reader");
    cli(follower, "n1", "cluster remove 1").fails(1, "caller \"n1\" is a node");
    cli(follower, "members", "alloc").fails(1, "caller \"members\" is a member");
    cli(follower, "stranger", "alloc").fails(1, "not in the server's access file");
    assert_eq!(follower.http("GET /cluster", &bearer_header("members")).await.code, 403);

    for server in [leader, follower] {
        let posing =
            server.stub().allocate(as_caller(allocation(1), "reader", Some("admin"))).await;
        assert_refused(posing, Code::PermissionDenied, "PERMISSION_DENIED", "the member role");
        let mut stub = wire::member_service_client::MemberServiceClient::new(server.channel());
        let letter = wire::Letter::default;
        let expected = [
            ("stranger", Code::Unauthenticated),
            ("admin", Code::PermissionDenied),
            ("members", Code::FailedPrecondition),
        ];
        for (name, code) in expected {
            let codes = [
                stub.append(as_caller(letter(), name, None)).await,
                stub.vote(as_caller(letter(), name, None)).await,
                stub.install(as_caller(tokio_stream::once(letter()), name, None)).await,
            ];
            assert_eq!(codes.map(|reply| reply.unwrap_err().code()), [code; 3], "{name}");
            let report = stub.get_report(as_caller(wire::GetReportRequest {}, name, None)).await;
            assert_eq!(report.is_ok(), name == "members");
        }
    }

    let watching = follower
        .stub()
        .watch_stats(as_caller(proto::WatchStatsRequest::default(), "reader", None))
        .await;
    let mut watch = watching.unwrap().into_inner();
    cluster.files.write("access", callers("").replace(&bearer("reader"), &bearer("reader-anew")));
    for server in [leader, follower] {
        server.signal(rustix::process::Signal::HUP);
    }
    let end = eventually("the watch to end", async || watch.message().await.err()).await;
    assert_eq!(end.code(), Code::Unauthenticated);
}

#[tokio::test(flavor = "multi_thread")]
async fn members_know_each_other_by_certificate_and_an_impostor_is_not_taken_in() {
    let flags = "--access-file @access --tls-cert @#.pem --tls-key @#.key --tls-client-ca @ca.pem";
    let mut cluster = Cluster::planned(3, flags).await;
    let names: &[&str] = &["127.0.0.1", "member.test"];
    cluster.files.authority("ca", &[("1", names), ("2", names), ("3", names)]);
    cluster.files.authority("other-ca", &[("4", names)]);
    cluster.files.write("access", callers("certificate = 'member.test'"));
    cluster.options.bearer_token = Some(bearer("admin"));
    cluster.options.tls = Some(Tls::default().trusting(cluster.files.read("ca.pem")));
    let follower = cluster.start_all().await % 3 + 1;
    let line = format!("alloc --tls-ca @ca.pem --bearer-token {}", bearer("n1"));
    cluster.running[&follower].cli(&cluster.files.flags(&line)).ok();

    let client = cluster.client().await;
    cluster.plan(4).await;
    cluster.start(4);
    let refusal = client.add_member(4, &cluster.address(4)).await.unwrap_err();
    assert!(refusal.to_string().contains("UnknownIssuer"), "{refusal}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_letter_that_no_member_would_send_harms_nothing() {
    use rand::{RngExt, SeedableRng};
    let cluster = Cluster::formed(1, "").await;
    let mut stub =
        wire::member_service_client::MemberServiceClient::new(cluster.running[&1].channel());
    let own = stub.get_report(wire::GetReportRequest {}).await.unwrap().into_inner();
    let mut rng = rand::rngs::StdRng::seed_from_u64(1);
    for _ in 0..1000 {
        // Small numbers decode often. The term is 0, since a later one would rightly take over.
        let length = rng.random_range(0..24);
        let body: Vec<u8> =
            [0].into_iter().chain((0..length).map(|_| rng.random_range(0..3))).collect();
        let (cluster_id, store_id) = (own.cluster_id.clone(), own.store_id.clone());
        let letter = wire::Letter { cluster_id, store_id, body: body.into(), ..Default::default() };
        drop((stub.append(letter.clone()).await, stub.vote(letter.clone()).await));
        stub.install(tokio_stream::iter([letter.clone(), letter])).await.unwrap_err();
    }
    assert_eq!(cluster.cli("alloc --json").json()["grants"][0]["generation"], "1");
}
