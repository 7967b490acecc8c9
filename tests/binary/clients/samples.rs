//! The samples of `docs/clients.md` and the README.

use std::fs;

use trove_ledger::client::Tls;

use super::*;
use crate::{
    cluster::Cluster,
    support::files::{bearer, caller},
};

fn samples(page: &str, language: &str) -> Vec<String> {
    let text = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(page)).unwrap();
    let blocks =
        text.split("```").filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'));
    blocks.map(Into::into).collect()
}

/// The node loses the leader, is killed, and is started again.
async fn leaks_and_repeats_nothing(node: impl Fn() -> Command) {
    let flags = "--access-file @access --tls-cert @member.pem --tls-key @member.key --tls-client-ca @ca.pem";
    let (mut cluster, disk) = (Cluster::planned(3, flags).await, tempfile::tempdir().unwrap());
    let members = caller("members", "member", "certificate = 'member.test'");
    cluster.files.write(
        "access",
        caller("admin", "admin", "") + &caller("n1", "node", "owner = 'node-1'") + &members,
    );
    cluster.files.authority("ca", &[("member", &["127.0.0.1", "member.test"])]);
    cluster.options.tls = Some(Tls::default().trusting(cluster.files.read("ca.pem")));
    cluster.options.bearer_token = Some(bearer("admin"));
    let leader = cluster.start_all().await;
    let ledger = cluster.client().await.default_ledger();
    let start = |cluster: &Cluster, count: u32| {
        let mut command = node();
        command.arg(count.to_string()).current_dir(&disk).env("LD_LIBRARY_PATH", libraries());
        command.env("TROVE_LEDGER_SERVER", cluster.addresses().join(","));
        command.env("TROVE_LEDGER_TLS_CA", cluster.files.path("ca.pem"));
        Running::start(command.env("TROVE_LEDGER_BEARER_TOKEN", bearer("n1")))
    };

    let first = start(&cluster, 1_000_000);
    let mut created: Vec<String> = (0..100).map(|_| first.hear()).collect();
    cluster.take(leader).kill();
    let fetched = ledger.stats().await.unwrap().allocated_total;
    // So some come from a block that the new leader gave.
    while created.len() as u64 <= fetched {
        created.push(first.hear());
    }
    created.extend(first.kill());

    let second = start(&cluster, 100);
    created.extend((0..100).map(|_| second.hear()));
    second.finish();
    let handle = |name: &str| name.split('.').next().unwrap().parse::<u64>().unwrap();
    assert_eq!(
        created.iter().map(|name| handle(name)).collect::<BTreeSet<_>>().len(),
        created.len()
    );
    assert_allocated(&ledger, contents(disk.path()).keys().map(|name| handle(name)).collect())
        .await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs RUST_SAMPLE, which .ci/package builds, and the C library installed"]
async fn a_node_in_rust() {
    let program = std::env::var("RUST_SAMPLE").expect("RUST_SAMPLE must name the built sample");
    leaks_and_repeats_nothing(|| command_of(&program, "")).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the C library installed, and a C compiler"]
async fn a_node_in_c() {
    let files = Files::new();
    let program =
        Program::build(&files.write("node.c", &samples("docs/clients.md", "c")[0]), "trove-ledger");
    leaks_and_repeats_nothing(|| program.command(Watched::No, "")).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the Python package and the C library installed"]
async fn a_node_in_python() {
    let files = Files::new();
    let source = files.write("node.py", &samples("docs/clients.md", "python")[0]);
    leaks_and_repeats_nothing(|| command_of("python3", &source)).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the C library installed, and Go"]
async fn a_node_in_go() {
    let files = Files::new();
    files.write("node.go", &samples("docs/clients.md", "go")[0]);
    let go = |arguments: &str| {
        run(command_of("go", arguments).current_dir(files.path("")).env("GOPROXY", "off")).ok()
    };
    go("mod init node");
    go(concat!(
        "mod edit -require troveledger@v0.0.0 -replace troveledger=",
        env!("CARGO_MANIFEST_DIR"),
        "/clients/go"
    ));
    go("build");
    leaks_and_repeats_nothing(|| command_of(&files.flags("@node"), "")).await;
}

#[test]
#[ignore = "needs the Python package installed"]
fn the_short_samples_in_python_run_and_leave_only_what_they_printed() {
    for sample in [&samples("README.md", "python")[0], &samples("docs/clients.md", "python")[1]] {
        let (server, _folder) = Server::fresh("--ranges 1-99 --order lowest-first");
        let sample = sample.replace("127.0.0.1:7734", &server.address);
        assert_eq!(run(command_of("python3", "-c").arg(sample)).ok(), "1 2\n");
        assert_eq!(server.cli("stats --json").json()["allocated"]["handles"], "2");
    }
}
