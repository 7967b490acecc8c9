//! Ten thousand storage nodes, each with its own client, lease and pool.
//!
//! They run in several copies of this program, since one may not open enough files. Each copy reads
//! the name of a phase, and answers with the seconds that its slowest node took, its failed calls
//! and its leases in doubt.

use std::{
    io::{self, BufRead, BufReader, Write},
    process::{ChildStdout, Command, Stdio},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream};
use rustix::process::Signal;
use tokio::{task::JoinSet, time::sleep};
use trove_ledger::{
    Client,
    client::{Owner, PoolOptions, Result, Standing},
};

use crate::{
    Extent,
    members::{Members, Settled},
    support::{Process, raise_file_limit, usage},
};

pub const NODES_ROLE: &str = "fleet-nodes";
const NODES: u64 = 10_000;
const NODES_PER_PROCESS: u64 = 2_500;
const LEASE: Duration = Duration::from_secs(30);
/// Each node takes a handle from its pool every second, and frees them this often.
const FREE_EVERY: Duration = Duration::from_secs(10);
const STEADY: Duration = Duration::from_secs(35);
/// What each held before it started, and how many of those it still uses.
const HELD: u64 = 100;
const IN_USE: u64 = 90;

static FAILURES: AtomicU64 = AtomicU64::new(0);

fn name(node: u64) -> String {
    format!("node-{node}")
}

fn handles(node: u64, count: u64) -> Extent {
    Extent::new(node * HELD + 1, node * HELD + count).expect("a range")
}

/// Counts a failure, and prints the first few of each phase.
fn counted<T>(result: Result<T>) -> Option<T> {
    if let Err(error) = &result
        && FAILURES.fetch_add(1, Relaxed) < 3
    {
        eprintln!("{error}");
    }
    result.ok()
}

/// Starts a node, which goes on working in a task. Returns once it has reconciled and has a handle.
async fn start(addresses: String, node: u64) -> Result<Owner> {
    let ledger = Client::connect(&addresses).await?.default_ledger();
    let owner = ledger.owner(&name(node)).start(Some(LEASE)).await?;
    let mut options = PoolOptions::default();
    options.lasts = FREE_EVERY;
    let (pool, reconciled) = owner.open_pool([handles(node, IN_USE)], options).await?;
    assert_eq!((reconciled.freed, reconciled.missing), (HELD - IN_USE, 0));
    let (mut taken, ledger) = (vec![pool.take().await?], owner.ledger().clone());
    tokio::spawn(async move {
        sleep(FREE_EVERY.mul_f64(node as f64 / NODES as f64)).await;
        loop {
            for _ in 0..FREE_EVERY.as_secs() {
                taken.extend(counted(pool.take().await));
                sleep(Duration::from_secs(1)).await;
            }
            counted(ledger.free(&std::mem::take(&mut taken)).await);
        }
    });
    Ok(owner)
}

pub async fn run_nodes(addresses: &str, first: u64) {
    raise_file_limit();
    let next_phase = || tokio::task::spawn_blocking(|| io::stdin().lines().next()?.ok());
    let mut owners: Vec<Owner> = Vec::new();
    while let Some(phase) = next_phase().await.expect("a line") {
        let begun = Instant::now();
        match phase.as_str() {
            "start" => {
                let nodes =
                    (first..first + NODES_PER_PROCESS).map(|it| start(addresses.into(), it));
                let started = nodes.collect::<JoinSet<_>>().join_all().await;
                owners = started.into_iter().filter_map(counted).collect();
            }
            "change" => {
                let change = async |owner: Owner| counted(owner.ledger().allocate_one().await);
                owners.iter().cloned().map(change).collect::<JoinSet<_>>().join_all().await;
            }
            _ => {}
        }
        let doubts = owners.iter().filter(|it| it.standing() != Standing::Good).count();
        println!("{} {} {doubts}", begun.elapsed().as_secs_f64(), FAILURES.swap(0, Relaxed));
    }
}

struct Fleet(Vec<(Process, BufReader<ChildStdout>)>);

impl Fleet {
    fn spawn(addresses: &str) -> Self {
        let spawn = |first: u64| {
            let mut command = Command::new(std::env::current_exe().expect("this program"));
            command.args([NODES_ROLE, addresses, &first.to_string()]);
            let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
            let mut process = Process(child.expect("this program"));
            let reports = BufReader::new(process.0.stdout.take().expect("piped"));
            (process, reports)
        };
        Self((0..NODES).step_by(NODES_PER_PROCESS as usize).map(spawn).collect())
    }

    /// The seconds, the calls that have failed since the last phase, and the leases in doubt.
    fn go_through(&mut self, phase: &str) -> [f64; 3] {
        for (process, _) in &mut self.0 {
            writeln!(process.0.stdin.as_mut().expect("piped"), "{phase}").expect("the nodes");
        }
        self.0.iter_mut().fold([0.0; 3], |[seconds, failures, doubts], (_, reports)| {
            let line = reports.lines().next().expect("the nodes").expect("text");
            let own: Vec<f64> = line.split(' ').map(|it| it.parse().expect("a number")).collect();
            [own[0].max(seconds), own[1] + failures, own[2] + doubts]
        })
    }
}

pub async fn run() {
    let mut ours = Members::start();
    let Settled { client, term: first_term, .. } = ours.settled().await;
    let ledger = client.default_ledger();
    let claim = async |node| {
        let owner = ledger.owner(&name(node));
        owner.ledger().claim(&[handles(node, HELD)]).await.expect("a claim");
    };
    stream::iter(0..NODES).for_each_concurrent(256, claim).await;

    let mut fleet = Fleet::spawn(&ours.addresses.join(","));
    println!(
        "| phase | seconds | failed calls | leases in doubt | lapses | elections | leader: cores | MB |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|--:|");
    for (name, phase, pause) in [
        ("all start and reconcile", "start", Duration::ZERO),
        ("steady", "look", STEADY),
        ("the leader is killed, and all make a change", "change", Duration::ZERO),
        ("steady on two members", "look", STEADY),
    ] {
        let leader_id = async || client.cluster_status().await.expect("a status").leader_id;
        let used =
            |ours: &Members, index: usize| usage::of_threads(&ours.members[index].process, "");
        let (before, begun) =
            ([0, 1, 2].map(|it| ours.is_up(it).then(|| used(&ours, it))), Instant::now());
        if phase == "change" {
            let leader = leader_id().await.expect("a leader") as usize - 1;
            ours.members[leader].process.end(Signal::KILL);
        }
        sleep(pause).await;
        let [seconds, failures, doubts] = fleet.go_through(phase);
        let lapses = ledger.stats().await.expect("statistics").lapses;
        let status = client.cluster_status().await.expect("a status");
        let leader = status.leader_id.expect("a leader") as usize - 1;
        let used = used(&ours, leader) - before[leader].expect("it was up");
        println!(
            "| {name} | {:.1} | {failures} | {doubts} | {lapses} | {} | {:.2} | {:.0} |",
            seconds + pause.as_secs_f64(),
            status.term - first_term,
            used.div_duration_f64(begun.elapsed()),
            ours.members[leader].memory_bytes("VmRSS") / 1e6,
        );
    }
}
