//! Three members beside three of etcd, on loopback, with every reply durable on a majority.
//!
//! `cargo bench --bench cluster [-- rate | failover | calm | snapshot]`. It needs `h2load` and `etcd`.

mod support;

use std::{
    fs,
    io::Write,
    net::TcpStream,
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use rustix::process::Signal;
use support::{
    Process, Server, free_port, h2load,
    load::{Allocator, Caller, Churner, Measurement, measure},
    median, proto, runtime, scratch,
};
use tempfile::TempDir;
use tonic::transport::{Channel, Endpoint};
use trove_ledger::{Client, client::NewBinding};
// `support::load` is shared with the crate, and finds these at the root.
use trove_ledger::{Extent, Grant, Ledger, MAX_EXTENTS, client};

const ROUNDS: usize = 5;
const DURATION: Duration = Duration::from_secs(3);
const CALLERS: u64 = 64;
const ALLOCATE: &str = "trove.ledger.v1.LedgerService/Allocate";

struct Ours {
    folder: TempDir,
    addresses: Vec<String>,
    members: Vec<Server>,
}

impl Ours {
    fn start() -> Self {
        let addresses = (0..3).map(|_| format!("127.0.0.1:{}", free_port())).collect();
        let mut ours = Self { folder: scratch(), addresses, members: Vec::new() };
        ours.members = (0..3).map(|index| ours.member(index)).collect();
        ours
    }

    fn member(&self, index: usize) -> Server {
        let peers: Vec<String> =
            self.addresses.iter().zip(1..).map(|(at, id)| format!("{id}={at}")).collect();
        let flags = format!(
            "--order lowest-first --reuse-delay 500ms --node-id {} --peers {}",
            index + 1,
            peers.join(",")
        );
        Server::start_at(
            &self.addresses[index],
            &self.folder.path().join(index.to_string()),
            &flags,
        )
    }

    /// Waits until all have caught up. Also returns the leader's index, and the term.
    async fn settled(&self) -> (Client, usize, u64) {
        let client = Client::connect(&self.addresses.join(",")).await.expect("a leader");
        loop {
            let status = client.cluster_status().await.expect("a status");
            if let Some(leader) = status.leader_id.filter(|_| {
                status.members.iter().all(|it| it.lag == Some(0) && it.problem.is_none())
            }) {
                return (client, leader as usize - 1, status.term);
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }
}

/// The few fields of etcd's API that are used here.
#[derive(Clone, prost::Message)]
struct Put {
    #[prost(bytes = "vec", tag = 1)]
    key: Vec<u8>,
}

#[derive(prost::Message)]
struct Header {
    #[prost(uint64, tag = 2)]
    member_id: u64,
    #[prost(int64, tag = 3)]
    revision: i64,
}

#[derive(prost::Message)]
struct Status {
    #[prost(message, required, tag = 1)]
    header: Header,
    #[prost(uint64, tag = 4)]
    leader: u64,
}

async fn call<T: prost::Message + Default + 'static>(
    channel: &Channel,
    method: &'static str,
    message: impl prost::Message + 'static,
) -> Option<T> {
    let mut grpc = tonic::client::Grpc::new(channel.clone());
    grpc.ready().await.ok()?;
    let reply = grpc.unary(
        tonic::Request::new(message),
        method.parse().ok()?,
        tonic_prost::ProstCodec::default(),
    );
    reply.await.ok().map(tonic::Response::into_inner)
}

/// Puts a key of its own for each handle.
struct Putter(Channel, u64);

impl Caller for Putter {
    async fn call(&mut self) -> client::Result<()> {
        self.1 += CALLERS;
        call::<()>(&self.0, "/etcdserverpb.KV/Put", Put { key: self.1.to_be_bytes().into() })
            .await
            .expect("a put");
        Ok(())
    }
}

/// With its default settings. `load` is given the leader's address.
fn on_etcd(load: impl AsyncFnOnce(&str, &Channel) -> Measurement) -> Measurement {
    let (folder, ports) =
        (scratch(), [(); 3].map(|()| [(); 2].map(|()| format!("127.0.0.1:{}", free_port()))));
    let all: Vec<String> =
        ports.iter().zip(0..).map(|([_, peer], name)| format!("{name}=http://{peer}")).collect();
    let start = |([own, peer], name): (&[String; 2], u32)| {
        let flags = format!(
            "--name {name} --listen-client-urls http://{own} --advertise-client-urls http://{own} \
             --listen-peer-urls http://{peer} --initial-advertise-peer-urls http://{peer} --initial-cluster {}",
            all.join(",")
        );
        let mut etcd = Command::new("etcd");
        Process(
            etcd.args(flags.split(' '))
                .current_dir(folder.path())
                .stderr(Stdio::null())
                .spawn()
                .expect("etcd"),
        )
    };
    let _members: Vec<Process> = ports.iter().zip(0..).map(start).collect();
    runtime().block_on(async {
        let status = async |channel: &Channel| {
            call::<Status>(channel, "/etcdserverpb.Maintenance/Status", ()).await
        };
        for [address, _] in ports.iter().cycle().take(3000) {
            let channel = Endpoint::from_shared(format!("http://{address}"))
                .expect("an address")
                .connect_lazy();
            if status(&channel).await.is_some_and(|it| it.leader == it.header.member_id) {
                let measurement = load(address, &channel).await;
                assert!(
                    status(&channel).await.expect("a status").header.revision as u64
                        >= measurement.calls
                );
                return measurement;
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        panic!("etcd has no leader");
    })
}

/// Also checks that the work was done, and that there was no election.
fn on_ours(load: impl AsyncFnOnce(&Ours, usize, &Ledger) -> Measurement) -> Measurement {
    let ours = Ours::start();
    runtime().block_on(async {
        let (client, leader, term) = ours.settled().await;
        let measurement = load(&ours, leader, &client.default_ledger()).await;
        assert!(
            client.default_ledger().stats().await.expect("statistics").allocated_total
                >= measurement.calls
        );
        assert_eq!(ours.settled().await.2, term, "there was an election");
        measurement
    })
}

fn allocations(address: &str, connections: u64, duration: Duration) -> Measurement {
    let request = proto::AllocateRequest { count: 1, ..Default::default() };
    h2load(address, ALLOCATE, &prost::Message::encode_to_vec(&request), connections, duration)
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
            measure((0..CALLERS).map(|n| Putter(channel.clone(), n)).collect(), DURATION)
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
    let mut ours = Ours::start();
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
            let (client, leader, _) = ours.settled().await;
            let ledger = client.default_ledger();
            let _frozen = has_frozen_client.then(|| {
                let mut stream = TcpStream::connect(&ours.addresses[leader]).expect("a connection");
                stream.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").map(|()| stream)
            });
            let load = tokio::spawn(measure(
                vec![Allocator(ledger.clone()); CALLERS as usize],
                Duration::from_millis(1000),
            ));
            tokio::time::sleep(Duration::from_millis(500)).await;
            let end = async {
                match signal {
                    Some(signal) => ours.members[leader].process.signal(signal),
                    None => client.transfer_leader(None).await.map(drop).expect("a handover"),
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
            ours.members[leader] = ours.member(leader);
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

/// Elections under all the load that the machine can make, with folds and long changes.
async fn calm() {
    const LENGTH: Duration = Duration::from_secs(120);
    let ours = Ours::start();
    let (client, _, term) = ours.settled().await;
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
    let (took, elections) = (start.elapsed(), ours.settled().await.2 - term);
    println!(
        "{calls} calls in {LENGTH:?}, then 1M bindings made and released in one change of {took:.2?}: {elections} elections"
    );
}

/// A member that has missed a million bindings.
async fn snapshot() {
    let mut ours = Ours::start();
    let (client, leader, _) = ours.settled().await;
    let absent = (leader + 1) % 3;
    ours.members[absent].process.end(Signal::KILL);
    bind(&client.default_ledger(), 1_000_000).await;
    tokio::time::sleep(Duration::from_secs(10)).await;
    let megabytes =
        |ours: &Ours, index: usize, field| ours.members[index].memory_bytes(field) / 1e6;
    fs::write(format!("/proc/{}/clear_refs", ours.members[leader].process.0.id()), "5")
        .expect("a reset of its peak");
    let (before, start) = (megabytes(&ours, leader, "VmRSS"), Instant::now());
    ours.members[absent] = ours.member(absent);
    ours.settled().await;
    println!(
        "caught up in {:.1?}; the leader went from {before:.0} MB to at most {:.0} MB, and the member to at most {:.0} MB",
        start.elapsed(),
        megabytes(&ours, leader, "VmHWM"),
        megabytes(&ours, absent, "VmHWM"),
    );
}

fn main() {
    let parts: [(&str, fn()); _] = [
        ("rate", rate),
        ("failover", || runtime().block_on(failover())),
        ("calm", || runtime().block_on(calm())),
        ("snapshot", || runtime().block_on(snapshot())),
    ];
    let wanted = support::arguments();
    for (name, run) in
        parts.into_iter().filter(|part| wanted.is_empty() || wanted.iter().any(|it| it == part.0))
    {
        println!("\n{name}");
        run();
    }
}
