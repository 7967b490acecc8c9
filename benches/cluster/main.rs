//! Three members beside three of etcd, on loopback, with every reply durable on a majority.
//!
//! `cargo bench --bench cluster [-- rate | failover | calm | snapshot | fleet]`. It needs `h2load` and
//! `etcd`.

mod etcd;
mod fleet;
mod members;
#[path = "../support/mod.rs"]
mod support;

use std::{
    fs,
    io::Write,
    net::TcpStream,
    time::{Duration, Instant},
};

use etcd::{Putter, on_etcd};
use members::{Members, Settled};
use rustix::process::Signal;
use support::{
    allocations, h2load,
    load::{Allocator, Churner, Measurement, measure},
    median, runtime,
};
use trove_ledger::client::NewBinding;
// `support::load` is shared with the crate, and finds these at the root.
use trove_ledger::{Extent, Grant, Ledger, MAX_EXTENTS, client};

const ROUNDS: usize = 5;
const DURATION: Duration = Duration::from_secs(3);
const CALLERS: u64 = 64;

/// Also checks that the work was done, and that there was no election.
fn on_ours(load: impl AsyncFnOnce(&Members, usize, &Ledger) -> Measurement) -> Measurement {
    let ours = Members::start();
    runtime().block_on(async {
        let Settled { client, leader, term } = ours.settled().await;
        let measurement = load(&ours, leader, &client.default_ledger()).await;
        assert!(
            client.default_ledger().stats().await.expect("statistics").allocated_total
                >= measurement.calls
        );
        assert_eq!(ours.settled().await.term, term, "there was an election");
        measurement
    })
}

fn rate() {
    // h2load sends the same bytes each time, so there each put is a new revision of one key.
    let puts = |connections| {
        on_etcd(async |at, _| h2load(at, "etcdserverpb.KV/Put", b"\n\x01k", connections, DURATION))
    };
    let unary = |connections, offset: usize| {
        on_ours(async |ours, leader, _| {
            allocations(&ours.addresses[(leader + offset) % 3], connections, DURATION)
        })
    };
    let put_tasks = || {
        on_etcd(async |_, channel| {
            measure(
                (0..CALLERS).map(|key| Putter { channel: channel.clone(), key }).collect(),
                DURATION,
            )
            .await
            .expect("puts")
            .0
        })
    };
    let tasks = || {
        on_ours(async |_, _, it| {
            measure(vec![Allocator(it.clone()); CALLERS as usize], DURATION)
                .await
                .expect("replies")
                .0
        })
    };
    // Each is set against the last etcd case before it.
    let cases: [(&str, &str, &dyn Fn() -> Measurement); _] = [
        ("one caller", "etcd", &|| puts(1)),
        ("one caller", "trove-ledger", &|| unary(1, 0)),
        ("64 connections", "etcd", &|| puts(CALLERS)),
        ("64 connections", "trove-ledger", &|| unary(CALLERS, 0)),
        ("64 connections", "trove-ledger, through a follower", &|| unary(CALLERS, 1)),
        ("64 tasks", "etcd", &put_tasks),
        ("64 tasks", "trove-ledger, Rust client", &tasks),
    ];
    let rounds: Vec<[Measurement; 7]> = (0..ROUNDS).map(|_| cases.map(|case| case.2())).collect();
    println!(
        "| work | who | calls/s | p50 µs | p99 µs | p99.9 µs | × etcd |\n|---|---|--:|--:|--:|--:|--:|"
    );
    for (index, (work, who, _)) in cases.iter().enumerate() {
        let peer = cases[..=index].iter().rposition(|case| case.1 == "etcd").expect("the first is");
        let [p50, p99, p999] =
            [0, 1, 2].map(|which| median(rounds.iter().map(|it| it[index].micros()[which])));
        let ratio = median(rounds.iter().map(|it| it[index].per_second() / it[peer].per_second()));
        let rate = median(rounds.iter().map(|it| it[index].per_second()));
        println!("| {work} | {who} | {rate:.0} | {p50:.0} | {p99:.0} | {p999:.0} | {ratio:.2} |");
    }
}

/// The longest that one caller waits when the leader goes, while 64 tasks keep calling.
async fn failover() {
    let mut ours = Members::start();
    println!("| the leader gets | times | least ms | median ms | most ms |\n|---|--:|--:|--:|--:|");
    for (name, signal, has_frozen_client) in [
        ("SIGKILL", Some(Signal::KILL), false),
        ("SIGSTOP", Some(Signal::STOP), false),
        ("SIGTERM", Some(Signal::TERM), false),
        ("SIGTERM, with a frozen client", Some(Signal::TERM), true),
        ("`cluster transfer-leader`", None, false),
    ] {
        let mut millis = Vec::new();
        for _ in 0..20 {
            let Settled { client, leader, .. } = ours.settled().await;
            let ledger = client.default_ledger();
            let _frozen = has_frozen_client.then(|| {
                let mut stream = TcpStream::connect(&ours.addresses[leader]).expect("a connection");
                stream.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").expect("a write");
                stream
            });
            let load = tokio::spawn(measure(
                vec![Allocator(ledger.clone()); CALLERS as usize],
                Duration::from_millis(1000),
            ));
            tokio::time::sleep(Duration::from_millis(500)).await;
            let end = async {
                match signal {
                    Some(signal) => ours.members[leader].process.signal(signal),
                    None => {
                        client.transfer_leader(None).await.expect("a handover");
                    }
                }
            };
            let longest = async {
                let (start, mut longest) = (Instant::now(), Duration::ZERO);
                while start.elapsed() < Duration::from_millis(500) {
                    let call = Instant::now();
                    ledger.allocate_one().await.expect("a handle");
                    longest = longest.max(call.elapsed());
                }
                longest
            };
            millis.push(tokio::join!(longest, end).0.as_secs_f64() * 1000.0);
            load.await.expect("the load").expect("no call fails");
            ours.members[leader].process.end(Signal::KILL);
            ours.members[leader] = ours.start_member(leader);
        }
        millis.sort_by(f64::total_cmp);
        println!("| {name} | 20 | {:.0} | {:.0} | {:.0} |", millis[0], millis[10], millis[19]);
    }
}

async fn bind(ledger: &Ledger, count: u64) {
    let task = |task: u64| async move {
        for number in (task..count).step_by(256) {
            ledger
                .get_or_allocate(NewBinding::new(format!("/export/home/file-{number:09}")))
                .await
                .expect("a binding");
        }
    };
    futures_util::future::join_all((0..256).map(task)).await;
}

/// Counts the elections under all the load that the machine can make, with folds and long changes.
async fn calm() {
    const LENGTH: Duration = Duration::from_secs(120);
    let ours = Members::start();
    let Settled { client, term, .. } = ours.settled().await;
    let ledger = client.default_ledger();
    let churners = Churner::deal(&ledger, 500_000, CALLERS).await.expect("the handles");
    let flood = |address: String| {
        tokio::task::spawn_blocking(move || allocations(&address, 256, LENGTH).calls)
    };
    let floods: Vec<_> = ours.addresses.iter().cloned().map(flood).collect();
    let mut calls = measure(churners, LENGTH).await.expect("replies").0.calls;
    for flood in floods {
        calls += flood.await.expect("h2load");
    }
    let owned = ledger.owner("bulk").ledger().clone();
    bind(&owned, 1_000_000).await;
    let start = Instant::now();
    ledger.owner("bulk").release_all().await.expect("a release");
    let (took, elections) = (start.elapsed(), ours.settled().await.term - term);
    println!(
        "{calls} calls in {LENGTH:?}, then 1M bindings made and released in one change of {took:.2?}: {elections} elections"
    );
}

/// The time and memory that it takes to catch up a member that has missed a million bindings.
async fn snapshot() {
    let mut ours = Members::start();
    let Settled { client, leader, .. } = ours.settled().await;
    let absent = (leader + 1) % 3;
    ours.members[absent].process.end(Signal::KILL);
    bind(&client.default_ledger(), 1_000_000).await;
    tokio::time::sleep(Duration::from_secs(10)).await;
    let megabytes =
        |ours: &Members, index: usize, field| ours.members[index].memory_bytes(field) / 1e6;
    fs::write(format!("/proc/{}/clear_refs", ours.members[leader].process.0.id()), "5")
        .expect("a reset of its peak");
    let (before, start) = (megabytes(&ours, leader, "VmRSS"), Instant::now());
    ours.members[absent] = ours.start_member(absent);
    ours.settled().await;
    println!(
        "caught up in {:.1?}; the leader went from {before:.0} MB to at most {:.0} MB, and the member to at most {:.0} MB",
        start.elapsed(),
        megabytes(&ours, leader, "VmHWM"),
        megabytes(&ours, absent, "VmHWM"),
    );
}

fn main() {
    if let [role, addresses, first] = &support::arguments()[..]
        && role == fleet::NODES_ROLE
    {
        return runtime().block_on(fleet::run_nodes(addresses, first.parse().expect("a number")));
    }
    support::run_parts(&[
        ("rate", rate),
        ("failover", || runtime().block_on(failover())),
        ("calm", || runtime().block_on(calm())),
        ("snapshot", || runtime().block_on(snapshot())),
        ("fleet", || runtime().block_on(fleet::run())),
    ]);
}
