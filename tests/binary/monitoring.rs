//! The HTTP port, watching statistics, and the log.

use std::{
    io::{BufRead, BufReader},
    process::Stdio,
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use trove_ledger::ErrorKind;

use crate::support::{files::Files, http::HTTP, slow::SlowSystem, *};

/// A million handles in use among 2^63, with some on each waiting list, two owners and refusals.
pub fn busy() -> (Server, tempfile::TempDir) {
    busy_as("")
}

/// `role` is the flags that make it a member, if any.
pub fn busy_as(role: &str) -> (Server, tempfile::TempDir) {
    let (server, folder) =
        Server::fresh(&format!("{HTTP} --order lowest-first --reuse-delay 1h {role}"));
    for line in [
        "ledger update default --cutoff 1000",
        "alloc 999000 --owner node-1",
        "alloc 1000 --owner node-2",
        "free 1-1000,500001",
        "owner start node-2 --lease 2h",
        "ledger create größe/2 1-10",
    ] {
        server.cli(line).ok();
    }
    server.cli("free 1").fails(1, "not allocated");
    server.cli("alloc 11 --ledger größe/2").fails(1, "too few");
    (server, folder)
}

#[tokio::test]
async fn metrics_show_the_lists_the_commits_and_the_refusals() {
    let (server, _folder) = busy();
    let page = server.get("/metrics").await;
    let (text, value) = (&page.body, |series: &str| page.metric(series));
    assert!(
        text.contains("\nprocess_resident_memory_bytes ") && text.contains("\nprocess_open_fds ")
    );
    for (series, expected) in [
        (r#"handles{ledger="default",list="allocated"}"#, 998_999.0),
        (r#"handles{ledger="default",list="overflow"}"#, 1.0),
        (r#"extents{ledger="default",list="allocated"}"#, 2.0),
        (r#"handles{ledger="größe/2",list="free"}"#, 10.0),
        (r#"allocated_handles_total{ledger="default"}"#, 1e6),
        (r#"exhaustion_seconds{ledger="größe/2"}"#, f64::INFINITY),
        (r#"leases{ledger="default"}"#, 1.0),
        (r#"refusals_total{reason="NOT_ALLOCATED"}"#, 1.0),
        (r#"refusals_total{reason="HANDLES_EXHAUSTED"}"#, 1.0),
        (r#"refusals_total{reason="PERMISSION_DENIED"}"#, 0.0),
        (r#"calls_total{call="Allocate"}"#, 3.0),
        (r#"call_duration_seconds_count{call="Allocate"}"#, 3.0),
    ] {
        assert_eq!(value(series), expected, "{series}");
    }
    assert!(value("batch_changes_sum") >= 6.0);
    assert!(
        value("commit_duration_seconds_count") >= 6.0 && value("commit_duration_seconds_sum") > 0.0
    );
    assert!(
        value(r#"allocation_rate{ledger="default"}"#) > 0.0
            && value(r#"exhaustion_seconds{ledger="default"}"#).is_finite()
    );
}

#[tokio::test]
async fn nothing_that_callers_send_adds_a_series() {
    let (server, _folder) = Server::fresh(HTTP);
    let series = async || server.get("/metrics").await.body.lines().count();
    let before = series().await;
    for number in 0..20 {
        let client = server.client().await;
        client.ledger(&format!("absent{number}")).stats().await.unwrap_err();
        client.default_ledger().owner(&format!("n{number}")).ledger().allocate_one().await.unwrap();
        let mut grpc = tonic::client::Grpc::new(server.channel());
        let path = format!("/trove.ledger.v1.LedgerService/Made{number}").parse().unwrap();
        grpc.ready().await.unwrap();
        grpc.unary(tonic::Request::new(()), path, tonic_prost::ProstCodec::<(), ()>::default())
            .await
            .unwrap_err();
        assert_eq!(server.get(&format!("/made{number}")).await.code, 404);
    }
    assert_eq!(series().await, before);
}

#[tokio::test]
async fn json_on_the_http_port_is_what_the_command_line_prints() {
    let (server, _folder) = busy();
    let (all, one) = (
        server.get("/stats").await.json(),
        server.get("/stats?ledger=gr%C3%B6%C3%9Fe%2F2").await.json(),
    );
    let printed = server.cli("stats --ledger größe/2 --json").json();
    assert_eq!((&all["ledgers"][1], &one["ledgers"]), (&printed, &json!([printed])));
    assert_eq!(all["store"]["store_id"], server.cli("info --json").json()["store_id"]);
    assert_eq!(
        server.get("/owners").await.json()["owners"][0],
        server.cli("owner show node-1 --json").json()
    );

    let map = server.get("/map?window=500000-500002").await.json();
    let cell = json!({
        "first": "500001", "last": "500001", "folded": false,
        "free": "0", "allocated": "0", "recently_freed": "0", "overflow": "1",
    });
    assert_eq!((&map["handles_per_cell"], &map["cells"][1]), (&json!("1"), &cell));
}

#[tokio::test]
async fn a_wrong_http_request_gets_its_status_code_and_a_reply_in_plain_text() {
    let (server, _folder) = Server::fresh(HTTP);
    for (request, code, cause) in [
        ("POST /stats", 405, "use GET"),
        ("GET /../etc/passwd", 404, "no such path"),
        ("GET /stats?ledger=%3Cscript%3E%1B%ff", 404, "\"<script>\\u{1b}\u{fffd}\""),
        ("GET /map?window=9-3", 400, "reversed"),
    ] {
        let page = server.http(request, "").await;
        assert!(page.code == code && page.body.contains(cause), "{page:?}");
        assert!(page.head.contains("content-type: text/plain") && page.head.contains("nosniff"));
    }
    assert_eq!(server.http("HEAD /", "").await.body, "");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_that_is_stopping_is_alive_but_not_ready() {
    let (mut server, _folder) = Server::fresh(HTTP);
    assert_eq!([server.get("/healthz").await.code, server.get("/readyz").await.code], [200, 200]);
    // A call that is never finished holds the stop up.
    let mut health = HealthClient::new(server.channel());
    let _held = health.watch(HealthCheckRequest::default()).await.unwrap();
    server.signal(Signal::TERM);
    server.wait_for_log("stopping");
    assert_eq!([server.get("/healthz").await.code, server.get("/readyz").await.code], [200, 503]);
    server.wait().ok();
}

#[tokio::test]
async fn watched_statistics_follow_changes_within_a_limit_and_end_with_the_server() {
    let (server, _folder) = Server::fresh("");
    let (client, interval) = (server.client().await, Duration::from_millis(100));
    let ledger = client.default_ledger();
    assert_eq!(kind(ledger.watch_stats(interval / 2).await), Some(ErrorKind::InvalidRequest));
    assert_eq!(
        kind(client.ledger("absent").watch_stats(interval).await),
        Some(ErrorKind::LedgerNotFound)
    );
    let mut watch = ledger.watch_stats(interval).await.unwrap();
    assert_eq!(watch.next().await.unwrap().allocated.handles, 0);
    ledger.allocate(5).await.unwrap();
    wait_until("the change", async || watch.next().await.unwrap().allocated.handles == 5).await;

    let (mut stub, mut others) = (server.stub(), Vec::new());
    while let Ok(stream) = stub.watch_stats(proto::WatchStatsRequest::default()).await {
        others.push(stream);
        assert!(others.len() < 256);
    }
    assert_eq!(others.len(), 255);
    server.stop().await;
    assert_eq!(
        eventually("its end", async || watch.next().await.err()).await.kind(),
        ErrorKind::Unavailable
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn stats_watch_prints_a_line_each_time_through_a_restart_until_it_is_interrupted() {
    let (server, folder) = Server::fresh("");
    let proxy = Proxy::to(&server).await;
    let mut watching =
        command(&format!("stats --watch --interval 100ms --json --server {}", proxy.address));
    let mut child = watching.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let lines = BufReader::new(child.stdout.take().unwrap()).lines().take(1200);
    let mut totals = lines.map(|line| {
        serde_json::from_str::<Value>(&line.unwrap()).unwrap()["allocated_total"].clone()
    });
    assert_eq!(totals.next().unwrap(), "0");
    proxy.lead_nowhere();
    server.kill();
    let server = Server::start(folder.path(), "");
    server.cli("alloc 7").ok();
    proxy.lead_to(&server);
    assert!(totals.any(|total| total == "7"));
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    assert!(child.wait().unwrap().success());
}

#[test]
fn every_line_of_a_json_log_is_an_object_to_the_very_last() {
    let (server, folder) = Server::fresh("--log-format json");
    server.cli("owner quota node-1 5").ok();
    let second = Server::try_start(folder.path(), "--log-format JSON").unwrap_err();
    server.signal(Signal::TERM);
    let log = server.wait().stderr + &second.stderr;
    let lines: Vec<Value> =
        log.lines().map(|line| serde_json::from_str(line).expect(line)).collect();
    assert!(lines.iter().all(|line| line["timestamp"].is_string() && line["level"].is_string()));
    let changed = lines.iter().find(|line| line["message"] == "changed").unwrap();
    assert_eq!(
        [&changed["call"], &changed["ledger"], &changed["owner"]],
        ["SetQuota", "default", "node-1"]
    );
    assert!(lines.last().unwrap()["cause"].as_str().unwrap().contains("another trove-ledger"));
}

#[tokio::test]
#[ignore = "needs a C compiler"]
async fn a_server_that_is_reading_its_store_is_alive_and_says_how_far_it_is() {
    let ((server, folder), system) = (Server::fresh(""), SlowSystem::new());
    server.stop().await;
    system.syncs_take(700);
    let mut command = Server::command(folder.path(), HTTP);
    command.envs(system.variables());
    let mut server = Server::spawn(command);
    server.wait_for_log("status page at");
    for step in ["step 1 of 5, opening sled", "step 4 of 5, replaying the journal"] {
        let ready = async || Some(server.get("/readyz").await).filter(|it| it.body.contains(step));
        assert_eq!(eventually(step, ready).await.code, 503);
        assert_eq!(server.get("/healthz").await.code, 200);
    }
    assert!(server.get("/metrics").await.body.contains("process_cpu_seconds_total"));
    system.syncs_take(0);
    wait_until("ready", async || server.get("/readyz").await.code == 200).await;
}

#[tokio::test]
async fn an_expired_certificate_is_logged_and_its_end_is_a_metric_that_follows_a_reload() {
    let (files, key) = (Files::new(), rcgen::KeyPair::generate().unwrap());
    files.authority("ca", &[("server", &["ledger.test"])]);
    let mut old = rcgen::CertificateParams::default();
    old.not_after = rcgen::date_time_ymd(2001, 9, 9);
    let chain = files.read("server.pem");
    files.write("server.pem", chain.clone() + &old.self_signed(&key).unwrap().pem());
    let flags = files.flags(&format!("{HTTP} --tls-cert @server.pem --tls-key @server.key"));
    let (mut server, _folder) = Server::fresh(&flags);
    assert!(server.log.contains("a certificate has expired"), "{}", server.log);
    let end = async |server: &Server| {
        let page = server.metrics_over_tls(&files, None, "").await;
        page.metric(r#"certificate_expiry_time_seconds{option="tls-cert"}"#)
    };
    assert_eq!(end(&server).await, 999_993_600.0);
    files.write("server.pem", chain);
    server.signal(Signal::HUP);
    server.wait_for_log("reloaded");
    assert!(end(&server).await > 4e9);
    assert_eq!(server.log.matches("a certificate").count(), 1);
}
