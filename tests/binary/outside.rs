//! What other programs make of ours: promtool, Chromium, systemd and Python.

use std::{
    fs,
    io::{BufRead, BufReader},
    path::Path,
    process::{Command, Stdio},
    thread,
    time::Duration,
};

use rustix::process::Signal;

use crate::{
    monitoring::{busy, busy_as},
    support::{files::*, *},
};

fn program(name: &str) -> Command {
    let mut command = Command::new(name);
    command.current_dir(env!("CARGO_MANIFEST_DIR"));
    command
}

fn shipped(name: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("packaging").join(name)).unwrap()
}

#[tokio::test]
#[ignore = "needs promtool"]
async fn promtool_passes_the_metrics_and_the_alerts_which_use_only_those_metrics() {
    let ((server, _folder), files) = (busy_as(LONE_MEMBER), Files::new());
    let metrics = server.get("/metrics").await.body;
    let input = fs::File::open(files.write("metrics", &metrics)).unwrap();
    let checked = run(program("promtool").args(["check", "metrics"]).stdin(input));
    assert_eq!((checked.stderr.clone(), checked.ok()), Default::default());
    run(program("promtool").args(["test", "rules", "packaging/alerts.test.yml"])).ok();

    let (rules, tests) = (shipped("alerts.yml"), shipped("alerts.test.yml"));
    let words = rules.split(|c: char| !c.is_alphanumeric() && c != '_');
    for word in
        words.filter(|word| word.starts_with("trove_ledger_") || word.starts_with("TroveLedger"))
    {
        let is_shown = metrics.lines().any(|line| line.split(['{', ' ']).next() == Some(word));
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
    files.write("config", config);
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
