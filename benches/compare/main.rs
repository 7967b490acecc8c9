//! trove-ledger beside Redis and PostgreSQL on loopback, with every reply durable.
//!
//! `cargo bench --bench compare [-- [CHART.svg] [FILTER]...]`. It needs `h2load`, `redis-server`,
//! `redis-benchmark` and PostgreSQL's server programs. All cases run in turn, several times over,
//! so that a slow minute falls on all of them, and each figure is the median.

mod chart;
mod limits;
mod ours;
mod postgres;
mod redis;
#[path = "../support/mod.rs"]
mod support;

use std::time::Duration;

use support::{free_port, load::Measurement, median};
// `support::load` is shared with the crate, and finds these at the root.
use trove_ledger::{Extent, Grant, Ledger, MAX_EXTENTS, client};

const ROUNDS: usize = 5;
const DURATION: Duration = Duration::from_secs(2);
const CALLERS: u64 = 64;
/// Lone handles, which with the gaps between them make a million extents.
const LIVE_HANDLES: u64 = 500_000;
const REUSE_DELAY: Duration = Duration::from_millis(500);

const ONE: &str = "one caller";
const CONNECTIONS: &str = "64 connections";
const IN_FLIGHT: &str = "64 in flight";
const CHURN: &str = "churn on 1M extents";
const POOL: &str = "pool";
const SCRIPT: &str = "Redis script";
const INCR: &str = "Redis INCR";

#[derive(Clone, Copy)]
enum Shape {
    One,
    Connections,
    /// On one connection.
    InFlight,
}

/// The work, who does it, and how to measure that once on a new server.
type Case = (&'static str, &'static str, fn() -> Measurement);

const CASES: &[Case] = &[
    (ONE, "trove-ledger, h2load", || ours::unary(Shape::One)),
    (ONE, "trove-ledger, Rust client", || ours::client(1)),
    (ONE, SCRIPT, || redis::script(Shape::One)),
    (ONE, INCR, || redis::incr(Shape::One)),
    (ONE, "PostgreSQL", || postgres::insert(Shape::One)),
    (ONE, "limit: empty tonic call", || limits::empty_call(Shape::One)),
    (ONE, "limit: bare fdatasync", limits::bare_sync),
    (CONNECTIONS, "trove-ledger, h2load", || ours::unary(Shape::Connections)),
    (CONNECTIONS, SCRIPT, || redis::script(Shape::Connections)),
    (CONNECTIONS, INCR, || redis::incr(Shape::Connections)),
    (CONNECTIONS, "PostgreSQL", || postgres::insert(Shape::Connections)),
    (CONNECTIONS, "limit: empty tonic call", || limits::empty_call(Shape::Connections)),
    (IN_FLIGHT, "trove-ledger, Rust client", || ours::client(CALLERS)),
    (IN_FLIGHT, "trove-ledger, Pipeline call", ours::pipeline),
    (IN_FLIGHT, SCRIPT, || redis::script(Shape::InFlight)),
    (IN_FLIGHT, INCR, || redis::incr(Shape::InFlight)),
    (IN_FLIGHT, "PostgreSQL", || postgres::insert(Shape::InFlight)),
    (CHURN, "trove-ledger, Rust client", ours::churn),
    (CHURN, SCRIPT, redis::churn),
    (POOL, "trove-ledger, Rust client", ours::pool),
];

struct Row {
    work: &'static str,
    who: &'static str,
    per_second: f64,
    micros: [f64; 3],
    /// The calls per second of each round.
    rounds: Vec<f64>,
}

fn main() {
    let (charts, filters): (Vec<String>, Vec<String>) =
        support::arguments().into_iter().partition(|argument| argument.ends_with(".svg"));
    let wanted = |(work, who, _): &&Case| {
        filters.is_empty() || filters.iter().any(|it| format!("{work}/{who}").contains(it))
    };
    let mut cases: Vec<(&Case, Vec<Measurement>)> =
        CASES.iter().filter(wanted).map(|it| (it, Vec::new())).collect();
    for round in 1..=ROUNDS {
        eprintln!("round {round} of {ROUNDS}");
        cases.iter_mut().for_each(|((_, _, measure), runs)| runs.push(measure()));
    }
    let row = |(&(work, who, _), runs): (&Case, Vec<Measurement>)| Row {
        work,
        who,
        per_second: median(runs.iter().map(Measurement::per_second)),
        micros: [0, 1, 2].map(|index| median(runs.iter().map(|run| run.micros()[index]))),
        rounds: runs.iter().map(Measurement::per_second).collect(),
    };
    let rows: Vec<Row> = cases.into_iter().map(row).collect();

    println!("| work | who | calls/s | p50 µs | p99 µs | p99.9 µs | × script | × INCR |");
    println!("|---|---|--:|--:|--:|--:|--:|--:|");
    for Row { work, who, per_second, micros, rounds } in &rows {
        let ratio = |peer: &str| {
            let against = if *work == POOL { IN_FLIGHT } else { work };
            let peer = rows.iter().find(|row| row.work == against && row.who == peer);
            let ratio = |peer: &Row| median(rounds.iter().zip(&peer.rounds).map(|(a, b)| a / b));
            peer.map_or(String::new(), |peer| format!("{:.2}", ratio(peer)))
        };
        let [p50, p99, p999] = micros.map(|it| format!("{it:.*}", if it < 10.0 { 2 } else { 0 }));
        println!(
            "| {work} | {who} | {per_second:.0} | {p50} | {p99} | {p999} | {} | {} |",
            ratio(SCRIPT),
            ratio(INCR)
        );
    }
    for path in charts {
        std::fs::write(&path, chart::svg(&rows)).expect("the chart");
    }
}
