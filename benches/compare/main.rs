//! trove-ledger beside Redis and PostgreSQL on loopback, with every reply durable.
//!
//! `cargo bench --bench compare [-- [CHART.svg] [FILTER]...]`. It needs `h2load`, `redis-server`,
//! `redis-benchmark`, PostgreSQL's server programs and a C compiler. All cases run in turn, several
//! times over, so that a slow minute falls on all of them, and each figure is the median.

mod chart;
mod limits;
mod ours;
mod postgres;
mod redis;
mod setting;
#[path = "../support/mod.rs"]
mod support;

use std::time::Duration;

use setting::Setting;
use support::{Process, free_port, load::Measurement, median, usage};
// `support::load` is shared with the crate, and finds these at the root.
use trove_ledger::{Extent, Grant, Ledger, MAX_EXTENTS, client};

const ROUNDS: usize = 5;
const DURATION: Duration = Duration::from_secs(2);
const CALLERS: u64 = 64;
/// Lone handles, which with the gaps between them make a million extents.
const LIVE_HANDLES: u64 = 500_000;
const REUSE_DELAY: Duration = Duration::from_millis(500);

const SCRIPT: &str = "Redis script";
const INCR: &str = "Redis INCR";
const H2LOAD: &str = "trove-ledger, h2load";
const CLIENT: &str = "trove-ledger, Rust client";

#[derive(Clone, Copy, PartialEq)]
struct Work {
    name: &'static str,
    connections: u64,
    /// On each connection.
    in_flight: u64,
    setting: Setting,
}

const ONE: Work =
    Work { name: "one caller", connections: 1, in_flight: 1, setting: Setting::Plain };
const CONNECTIONS: Work = Work { name: "64 connections", connections: CALLERS, ..ONE };
const IN_FLIGHT: Work = Work { name: "64 in flight", in_flight: CALLERS, ..ONE };
const MANY_IN_FLIGHT: Work = Work { name: "1,024 in flight", in_flight: 1024, ..ONE };
const CHURN: Work = Work { name: "churn on 1M extents", ..IN_FLIGHT };
const POOL: Work = Work { name: "pool", ..ONE };
const TLS_ONE: Work = Work { name: "TLS, one caller", setting: Setting::Tls, ..ONE };
const TLS_CONNECTIONS: Work = Work { name: "TLS, 64 connections", connections: CALLERS, ..TLS_ONE };
const TLS_IN_FLIGHT: Work = Work { name: "TLS, 64 in flight", in_flight: CALLERS, ..TLS_ONE };
const SLOW_ONE: Work = Work { name: "2 ms syncs, one caller", setting: Setting::SlowSyncs, ..ONE };
const SLOW_CONNECTIONS: Work =
    Work { name: "2 ms syncs, 64 connections", connections: CALLERS, ..SLOW_ONE };
const SLOW_IN_FLIGHT: Work =
    Work { name: "2 ms syncs, 64 in flight", in_flight: CALLERS, ..SLOW_ONE };

/// The work, who does it, and how to measure that once on a new server.
type Case = (Work, &'static str, fn(Work) -> Run);

const CASES: &[Case] = &[
    (ONE, H2LOAD, ours::unary),
    (ONE, "trove-ledger not polling, h2load", ours::unary_without_polling),
    (ONE, CLIENT, ours::client),
    (ONE, SCRIPT, redis::script),
    (ONE, INCR, redis::incr),
    (ONE, "PostgreSQL", postgres::insert),
    (ONE, "limit: empty tonic call", limits::empty_call),
    (ONE, "limit: bare fdatasync", limits::bare_sync),
    (CONNECTIONS, H2LOAD, ours::unary),
    (CONNECTIONS, SCRIPT, redis::script),
    (CONNECTIONS, INCR, redis::incr),
    (CONNECTIONS, "PostgreSQL", postgres::insert),
    (CONNECTIONS, "limit: empty tonic call", limits::empty_call),
    (IN_FLIGHT, CLIENT, ours::client),
    (IN_FLIGHT, "trove-ledger, Rust client not polling", ours::client_without_polling),
    (IN_FLIGHT, "trove-ledger, Pipeline call", ours::pipeline),
    (IN_FLIGHT, SCRIPT, redis::script),
    (IN_FLIGHT, INCR, redis::incr),
    (IN_FLIGHT, "PostgreSQL", postgres::insert),
    (MANY_IN_FLIGHT, CLIENT, ours::client),
    (MANY_IN_FLIGHT, SCRIPT, redis::script),
    (MANY_IN_FLIGHT, INCR, redis::incr),
    (CHURN, CLIENT, ours::churn),
    (CHURN, SCRIPT, redis::churn),
    (POOL, CLIENT, ours::pool),
    (TLS_ONE, H2LOAD, ours::unary),
    (TLS_ONE, SCRIPT, redis::script),
    (TLS_CONNECTIONS, H2LOAD, ours::unary),
    (TLS_CONNECTIONS, SCRIPT, redis::script),
    (TLS_IN_FLIGHT, CLIENT, ours::client),
    (TLS_IN_FLIGHT, SCRIPT, redis::script),
    (SLOW_ONE, H2LOAD, ours::unary),
    (SLOW_ONE, SCRIPT, redis::script),
    (SLOW_CONNECTIONS, H2LOAD, ours::unary),
    (SLOW_CONNECTIONS, SCRIPT, redis::script),
    (SLOW_IN_FLIGHT, CLIENT, ours::client),
    (SLOW_IN_FLIGHT, SCRIPT, redis::script),
];

/// A measurement, and the processor time that each of its calls took, in microseconds.
struct Run {
    measurement: Measurement,
    /// Where the server is one process of its own.
    server: Option<f64>,
    machine: f64,
}

/// Processor time so far.
struct Meter<'a> {
    server: Option<(&'a Process, Duration)>,
    machine: Duration,
}

impl<'a> Meter<'a> {
    fn start(server: Option<&'a Process>) -> Self {
        let server = server.map(|it| (it, usage::of_threads(it, "")));
        Self { server, machine: usage::of_machine() }
    }

    fn stop(self, measurement: Measurement) -> Run {
        let each = |time: Duration| time.as_secs_f64() * 1e6 / measurement.calls as f64;
        let server = self.server.map(|(it, before)| each(usage::of_threads(it, "") - before));
        Run { server, machine: each(usage::of_machine() - self.machine), measurement }
    }
}

struct Row {
    work: Work,
    who: &'static str,
    runs: Vec<Run>,
}

impl Row {
    fn per_second(&self) -> f64 {
        median(self.runs.iter().map(|run| run.measurement.per_second()))
    }

    fn ratio(&self, rows: &[Self], peer: &str) -> Option<f64> {
        let against = if self.work == POOL { IN_FLIGHT } else { self.work };
        let peer = rows.iter().find(|row| row.work == against && row.who == peer)?;
        let rounds = self.runs.iter().zip(&peer.runs);
        Some(median(rounds.map(|(a, b)| a.measurement.per_second() / b.measurement.per_second())))
    }

    fn print(&self, rows: &[Self]) {
        let of = |figure: &dyn Fn(&Run) -> Option<f64>| {
            self.runs.iter().map(figure).collect::<Option<Vec<f64>>>().map(median)
        };
        let figures = [
            Some(self.per_second()),
            of(&|run| Some(run.measurement.micros()[0])),
            of(&|run| Some(run.measurement.micros()[1])),
            of(&|run| run.server),
            of(&|run| Some(run.machine)),
            self.ratio(rows, SCRIPT),
            self.ratio(rows, INCR),
        ];
        let text =
            |it: f64| format!("{it:.*}", if it < 10.0 { 2 } else { usize::from(it < 100.0) });
        let figures = figures.map(|it| it.map(text).unwrap_or_default());
        println!("| {} | {} | {} |", self.work.name, self.who, figures.join(" | "));
    }
}

fn main() {
    let (charts, filters): (Vec<String>, Vec<String>) =
        support::arguments().into_iter().partition(|argument| argument.ends_with(".svg"));
    let wanted = |(work, who, _): &&Case| {
        let name = format!("/{}/{who}/", work.name);
        filters.is_empty() || filters.iter().any(|it| name.contains(it))
    };
    let cases: Vec<&Case> = CASES.iter().filter(wanted).collect();
    let mut rows: Vec<Row> =
        cases.iter().map(|&&(work, who, _)| Row { work, who, runs: Vec::new() }).collect();
    for round in 1..=ROUNDS {
        eprintln!("round {round} of {ROUNDS}");
        for (row, (.., measure)) in rows.iter_mut().zip(&cases) {
            row.runs.push(measure(row.work));
        }
    }
    println!(
        "| work | who | calls/s | p50 µs | p99 µs | server µs | machine µs | × script | × INCR |"
    );
    println!("|---|---|--:|--:|--:|--:|--:|--:|--:|");
    for row in &rows {
        row.print(&rows);
    }
    for path in charts {
        std::fs::write(&path, chart::svg(&rows)).expect("the chart");
    }
}
