//! What other programs make of ours: promtool, Chromium, systemd, Kubernetes' schemas and Python.

use std::{
    fs,
    io::{BufRead, BufReader},
    path::Path,
    process::{Command, Stdio},
    thread,
    time::Duration,
};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::{
    monitoring::{busy, busy_as},
    support::{files::*, http::HTTP, *},
};

fn program(name: &str) -> Command {
    let mut command = Command::new(name);
    command.current_dir(env!("CARGO_MANIFEST_DIR"));
    command
}

fn shipped(name: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("packaging").join(name)).unwrap()
}

/// The metrics of a member that has every feature on, and so shows them all.
async fn all_metrics(files: &Files) -> String {
    files.authority("ca", &[("server", &["ledger.test"])]);
    let (server, folder) = busy_as(LONE_MEMBER);
    server.stop().await;
    let flags = format!(
        "{HTTP} {LONE_MEMBER} --backup-dir @backups --tls-cert @server.pem --tls-key @server.key"
    );
    let mut server = Server::start(folder.path(), &files.flags(&flags));
    server.wait_for_log("wrote a backup");
    server.metrics_over_tls(files, None, "").await.body
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_')
}

fn series<'a>(metrics: &'a str, name: &'a str) -> impl Iterator<Item = &'a str> {
    metrics.lines().filter(move |line| line.split(['{', ' ']).next() == Some(name))
}

#[tokio::test]
#[ignore = "needs promtool"]
async fn the_dashboards_queries_parse_and_use_only_real_metrics_and_their_labels() {
    let files = Files::new();
    let (metrics, mut rules) = (all_metrics(&files).await, Vec::new());
    let dashboard: Value = serde_json::from_str(&shipped("dashboard.json")).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let targets = panels.flat_map(|panel| panel["targets"].as_array().unwrap());
    let is_metric = |word: &&str| word.starts_with("trove_ledger_") || word.starts_with("process_");
    for target in targets {
        let query = target["expr"].as_str().unwrap().replace("$__rate_interval", "1m");
        let name = words(&query).find(is_metric).unwrap();
        let shown = series(&metrics, name).next().unwrap_or_else(|| panic!("no {name}"));
        let legend = target["legendFormat"].as_str().unwrap().split("{{").skip(1);
        let lists = legend.chain(query.split("by (").skip(1));
        let labels = lists.flat_map(|it| it.split(['}', ')']).next().unwrap().split(", "));
        for label in labels.filter(|&label| label != "instance") {
            assert!(shown.contains(&format!("{label}=")), "{name} has no {label}");
        }
        rules.push(json!({ "record": format!("query:{}", rules.len()), "expr": query }));
    }
    assert!(!rules.is_empty(), "the dashboard has no queries");
    for name in words(&dashboard.to_string()).filter(is_metric) {
        assert!(series(&metrics, name).next().is_some(), "no {name}");
    }
    let rules = json!({ "groups": [{ "name": "dashboard", "rules": rules }] }).to_string();
    run(program("promtool").args(["check", "rules", &files.write("rules", rules)])).ok();
}

#[test]
#[ignore = "needs root, iproute2, openssl, and python3 with kubernetes-validate"]
fn the_kubernetes_manifests_are_valid_and_their_pods_make_a_cluster() {
    let checked =
        run(program("kubernetes-validate").args(["--strict", "packaging/kubernetes.yaml"]));
    assert_eq!(checked.ok().matches(" passed for ").count(), 3);
    assert!(
        shipped("kubernetes.yaml").contains(concat!("trove-ledger:", env!("CARGO_PKG_VERSION")))
    );
    run(program("python3").args(["tests/python/pods.py", env!("CARGO_BIN_EXE_trove-ledger")])).ok();
}

#[tokio::test]
#[ignore = "needs promtool"]
async fn promtool_passes_the_metrics_and_the_alerts_which_use_only_those_metrics() {
    let files = Files::new();
    let metrics = all_metrics(&files).await;
    let input = fs::File::open(files.write("metrics", &metrics)).unwrap();
    let checked = run(program("promtool").args(["check", "metrics"]).stdin(input));
    assert_eq!((checked.stderr.clone(), checked.ok()), Default::default());
    run(program("promtool").args(["test", "rules", "packaging/alerts.test.yml"])).ok();

    let (rules, tests) = (shipped("alerts.yml"), shipped("alerts.test.yml"));
    for word in words(&rules)
        .filter(|word| word.starts_with("trove_ledger_") || word.starts_with("TroveLedger"))
    {
        let is_shown = series(&metrics, word).next().is_some();
        assert!(is_shown || tests.contains(&format!("alertname: {word}\n")), "{word}");
    }
}

/// The page after its script has run for a few seconds.
fn rendered(url: &str) -> String {
    let profile = tempfile::tempdir().unwrap();
    let mut chromium = program("chromium");
    chromium.args([
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-sync",
    ]);
    chromium.args(["--disable-background-networking", "--disable-component-update"]);
    chromium.args([
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        "--enable-logging=stderr",
    ]);
    chromium.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
    chromium.arg(format!("--user-data-dir={}", profile.path().display()));
    let ended =
        run(chromium.args(["--virtual-time-budget=3500", "--timeout=60000", "--dump-dom", url]));
    assert!(!ended.stderr.contains(":CONSOLE"), "{}", ended.stderr);
    ended.ok()
}

#[test]
#[ignore = "needs Chromium"]
fn the_status_page_shows_each_ledgers_map_rates_countdown_and_owners() {
    let (server, _folder) = busy();
    let page = rendered(&format!("http://{}/", server.http_address()));
    let shown = |field: &str| -> Vec<&str> {
        let fields = page
            .split("data-show=\"")
            .filter_map(|rest| rest.strip_prefix(field)?.strip_prefix('"'));
        fields
            .map(|rest| rest.split(['>', '<']).nth(1).unwrap())
            .filter(|text| !text.is_empty())
            .collect()
    };
    assert!(page.contains(">live</span>"), "{page}");
    assert!(page.contains(r#"<section id="cluster" class="ledger" hidden"#));
    assert_eq!(shown("name"), ["default", "größe/2"]);
    assert_eq!(
        (shown("allocated"), shown("free")),
        (vec!["998,999", "0"], vec!["9,223,372,036,853,775,807", "10"])
    );
    assert_eq!(shown("allocating"), ["0", "0"], "the rate is that of the last second");
    assert!(shown("rotation")[0].starts_with("59 min") && shown("rotation")[1] == "none pending");
    let (_, row) = page.split_once("<td>node-1</td><td>unstarted</td><td>–</td><td>").unwrap();
    let (heard, rest) = row.split_once("</td>").unwrap();
    assert!(heard.ends_with(" ago") && rest.starts_with("<td>997,999</td>"), "{page}");
    for part in [" left of 2 h</td>", ">9.2×10¹⁸ free</div>"] {
        assert!(page.contains(part), "{part} is not in {page}");
    }
    let cells = |list: &str| page.matches(&format!("var(--{list}, transparent)")).count();
    assert_eq!(
        [cells("allocated"), cells("recently_freed"), cells("overflow"), cells("free")],
        [977, 1, 1, 10]
    );
}

#[test]
#[ignore = "needs Chromium"]
fn the_status_page_takes_a_bearer_token_as_a_password() {
    let files = Files::new();
    files.write("access", caller("viewer", "reader", ""));
    let server = Server::start(
        &files.path("store"),
        &files.flags("--access-file @access --http-listen 127.0.0.1:0"),
    );
    let page = rendered(&format!("http://anyone:{}@{}/", bearer("viewer"), server.http_address()));
    assert!(page.contains(">live</span>") && page.contains(">default</h2>"), "{page}");
}

#[test]
#[ignore = "needs Chromium"]
fn the_status_page_shows_the_members_of_a_cluster() {
    let (server, _folder) = busy_as(LONE_MEMBER);
    let page = rendered(&format!("http://{}/", server.http_address()));
    for part in [
        ">member 1 leads</span>",
        "<td>1</td><td>127.0.0.1:1</td><td>leader</td><td>0</td>",
        ">default</h2>",
    ] {
        assert!(page.contains(part), "{part} is not in {page}");
    }
}

#[test]
#[ignore = "needs systemd-analyze"]
fn the_systemd_unit_is_sound_and_hardened() {
    let files = Files::new();
    let unit = shipped("trove-ledger.service")
        .replace("/usr/local/bin/trove-ledger", env!("CARGO_BIN_EXE_trove-ledger"));
    let path = files.write("trove-ledger.service", unit);
    let verified = run(program("systemd-analyze").args(["verify", "--man=no", &path]));
    assert!(!verified.stderr.contains("trove-ledger"), "{verified:?}");
    verified.ok();
    run(program("systemd-analyze").args(["security", "--offline=true", "--threshold=15", &path]))
        .ok();
}

#[test]
fn the_shipped_configuration_starts_a_server_with_every_line_switched_on() {
    let files = Files::new();
    files.authority("ca", &[("server", &["127.0.0.1"])]);
    files.write("access.toml", caller("admin", "admin", ""));
    let config = shipped("trove-ledger.toml").replace("\n#", "\n").replace("\n ", "\n# ");
    files.write("config", config.replace("/var/lib/trove-ledger/", ""));
    let flags = files.flags("--config @config --http-listen 127.0.0.1:0 --must-exist=false");
    let server = Server::start(&files.path("store"), &flags);
    server
        .cli(&files.flags(&format!("alloc --tls-ca @ca.pem --bearer-token {}", bearer("admin"))))
        .ok();
}

#[test]
#[ignore = "needs python3 with examples/python/requirements.txt, and its stubs generated"]
fn the_python_example_runs_with_and_without_tls() {
    let files = Files::new();
    files.authority("ca", &[("server", &["127.0.0.1"])]);
    files.write("access", caller("node", "node", ""));
    files.write("token", bearer("node"));
    for (serving, calling) in [
        ("", ""),
        (
            "--tls-cert @server.pem --tls-key @server.key --access-file @access",
            "--tls-ca @ca.pem --bearer-token-file @token",
        ),
    ] {
        let (server, _folder) = Server::fresh(&files.flags(&format!("--ranges 1-100 {serving}")));
        let line = files
            .flags(&format!("examples/python/client.py --server {} {calling}", server.address));
        let expected = "\
allocated 100, generation 1
a retry got the same handle
its token is VERDICT_VALID
after the free it is VERDICT_STALE
a second free is refused: NOT_ALLOCATED
1 of 100 handles wait out the reuse delay
";
        assert_eq!(run(program("python3").args(line.split_whitespace())).ok(), expected);
    }
}

#[test]
#[ignore = "needs python3 with examples/python/requirements.txt, and its stubs generated"]
fn grpcio_pipelines_through_a_pause_of_the_server_plain_and_with_gzip() {
    for compression in ["none", "gzip"] {
        let (server, _folder) = Server::fresh("");
        let mut python = program("python3");
        python.args(["tests/python/pipeline.py", &server.address, "20000", compression]);
        let mut python = python.stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(python.stdout.take().unwrap()).lines().map(Result::unwrap);
        assert_eq!(lines.next().unwrap(), "started");
        server.freeze();
        thread::sleep(Duration::from_secs(1));
        server.signal(Signal::CONT);
        assert_eq!(lines.next().as_deref(), Some("20000 handles"));
        assert!(python.wait().unwrap().success());
    }
}
