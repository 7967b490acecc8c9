//! What the server counts as it runs. Every label has a fixed set of values.

use std::{
    collections::HashMap,
    net::SocketAddr,
    sync::Mutex,
    time::{Duration, Instant, SystemTime},
};

use prometheus::{
    Gauge, Histogram, HistogramOpts, HistogramTimer, HistogramVec, IntCounter, IntCounterVec,
    IntGauge, Opts, Registry,
    core::{Collector, Desc},
    proto::MetricFamily,
};
use prost_types::MethodDescriptorProto;
use tonic::Status;

use super::messages::status::reason_of;
use crate::{
    engine::BatchMetrics,
    proto::{ErrorReason, methods},
    sync::lock,
};

/// A warning of one kind is logged no more often than this.
const WARN_EVERY: Duration = Duration::from_secs(10);

pub const VALID: &str = "the metrics' names and labels are fixed, and valid";

#[derive(Clone)]
pub struct CallMetrics {
    pub count: IntCounter,
    /// A call whose reply is a long stream is not timed.
    durations: Option<Histogram>,
}

impl CallMetrics {
    /// Observes the time until it is dropped.
    pub fn timer(&self) -> Option<HistogramTimer> {
        self.durations.as_ref().map(Histogram::start_timer)
    }
}

pub struct Metrics {
    pub registry: Registry,
    pub batches: BatchMetrics,
    pub connections: IntGauge,
    calls: HashMap<String, CallMetrics>,
    refusals: IntCounterVec,
    warned: Mutex<HashMap<&'static str, Instant>>,
}

impl Metrics {
    pub fn new() -> Self {
        let registry = Registry::new_custom(Some("trove_ledger".into()), None).expect(VALID);
        let counters = |name: &str, help: &str, label: &str| {
            IntCounterVec::new(Opts::new(name, help), &[label]).expect(VALID)
        };
        let calls = counters("calls_total", "Calls received. A stream counts once.", "call");
        let refusals = counters("refusals_total", "Calls and pipeline items refused.", "reason");
        let connections = IntGauge::new("connections", "Open gRPC connections.").expect(VALID);
        let started = Gauge::new("start_time_seconds", "When the server started, in Unix time.")
            .expect(VALID);
        started.set(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64());
        let help = "From a call's arrival to its reply. Of a Pipeline, each group of changes.";
        let buckets =
            vec![0.000_25, 0.000_5, 0.001, 0.002_5, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 5.0];
        let durations = HistogramOpts::new("call_duration_seconds", help).buckets(buckets);
        let durations = HistogramVec::new(durations, &["call"]).expect(VALID);
        let batches = BatchMetrics::default();
        let all: [Box<dyn Collector>; _] = [
            Box::new(calls.clone()),
            Box::new(durations.clone()),
            Box::new(refusals.clone()),
            Box::new(connections.clone()),
            Box::new(started),
            Box::new(batches.commit_seconds.clone()),
            Box::new(batches.changes.clone()),
        ];
        for collector in all {
            registry.register(collector).expect(VALID);
        }

        // Each series starts at 0, or a rule over its increase would miss the first one.
        for reason in (1..).map_while(|number| ErrorReason::try_from(number).ok()) {
            refusals.with_label_values(&[reason.as_str_name()]);
        }
        let of_call = |method: MethodDescriptorProto| {
            let (name, is_timed) =
                (method.name(), method.client_streaming() || !method.server_streaming());
            // Its callers can ask for it to wait.
            let is_timed = is_timed && name != "GetCluster";
            let durations = is_timed.then(|| durations.with_label_values(&[name]));
            (name.into(), CallMetrics { count: calls.with_label_values(&[name]), durations })
        };
        let calls = methods().map(of_call).collect();
        Self { registry, batches, connections, calls, refusals, warned: Mutex::default() }
    }

    /// Returns the time of the last good backup, and the count of failures.
    pub fn export_backups(&self, every: Duration) -> (Gauge, IntCounter) {
        let gauge = |name, help| Gauge::new(name, help).expect(VALID);
        let last = gauge(
            "last_backup_time_seconds",
            "When the last good scheduled backup was taken, in Unix time; 0 for never.",
        );
        let interval = gauge("backup_interval_seconds", "The time between scheduled backups.");
        interval.set(every.as_secs_f64());
        let failures = IntCounter::new("backup_failures_total", "Scheduled backups that failed.")
            .expect(VALID);
        let all: [Box<dyn Collector>; _] =
            [Box::new(last.clone()), Box::new(interval), Box::new(failures.clone())];
        for collector in all {
            self.registry.register(collector).expect(VALID);
        }
        (last, failures)
    }

    pub fn export_dropped_log_lines(&self, count: fn() -> u64) {
        let options = Opts::new("log_lines_dropped_total", "Log lines that were not written.");
        let described = IntCounter::with_opts(options.clone()).expect(VALID);
        self.registry.register(Box::new(PulledCounter { options, described, count })).expect(VALID);
    }

    /// `name` must be that of one of `LedgerService`'s calls.
    pub fn of_call(&self, name: &str) -> CallMetrics {
        self.calls[name].clone()
    }

    /// Also logs, now and then, the refusals that are for the operator to mend.
    pub fn count_refusal(&self, status: &Status, peer: Option<SocketAddr>) {
        use ErrorReason::*;
        let Some(reason) = reason_of(status) else { return };
        let name = reason.as_str_name();
        self.refusals.with_label_values(&[name]).inc();
        let is_trouble = matches!(
            reason,
            DiskFull
                | Overloaded
                | HandlesExhausted
                | TooManyReplies
                | WrongStore
                | LeaseLost
                | Unauthenticated
                | PermissionDenied
        );
        if is_trouble && self.may_warn(name) {
            let peer = peer.map(tracing::field::display);
            tracing::warn!(reason = name, peer, cause = status.message(), "refusing calls");
        }
    }

    /// Keeps a flood of one kind of trouble from flooding the log.
    pub fn may_warn(&self, kind: &'static str) -> bool {
        let mut warned = lock(&self.warned);
        let is_due = warned.get(kind).is_none_or(|last| last.elapsed() >= WARN_EVERY);
        if is_due {
            warned.insert(kind, Instant::now());
        }
        is_due
    }
}

/// A count that is kept elsewhere, and read at each scrape.
struct PulledCounter {
    options: Opts,
    described: IntCounter,
    count: fn() -> u64,
}

impl Collector for PulledCounter {
    fn desc(&self) -> Vec<&Desc> {
        self.described.desc()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let counter = IntCounter::with_opts(self.options.clone()).expect(VALID);
        counter.inc_by((self.count)());
        counter.collect()
    }
}
