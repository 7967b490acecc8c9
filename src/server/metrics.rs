//! What the server counts as it runs. Every label has a fixed set of values.

use std::{
    collections::HashMap,
    net::SocketAddr,
    sync::Mutex,
    time::{Duration, Instant, SystemTime},
};

use prometheus::{
    Gauge, IntCounter, IntCounterVec, IntGauge, Opts, Registry,
    core::{Collector, Desc},
    proto::MetricFamily,
};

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

pub struct Metrics {
    pub registry: Registry,
    pub batches: BatchMetrics,
    pub connections: IntGauge,
    calls: HashMap<String, IntCounter>,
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
        let batches = BatchMetrics::default();
        let all: [Box<dyn Collector>; _] = [
            Box::new(calls.clone()),
            Box::new(refusals.clone()),
            Box::new(connections.clone()),
            Box::new(started),
            Box::new(batches.commit_seconds.clone()),
            Box::new(batches.changes.clone()),
        ];
        all.into_iter().for_each(|collector| registry.register(collector).expect(VALID));

        // Each series starts at 0, or a rule over its increase would miss the first one.
        for reason in (1..).map_while(|number| ErrorReason::try_from(number).ok()) {
            refusals.with_label_values(&[reason.as_str_name()]);
        }
        let calls =
            methods().map(|it| (it.name().into(), calls.with_label_values(&[it.name()]))).collect();
        Self { registry, batches, connections, calls, refusals, warned: Mutex::default() }
    }

    pub fn export_dropped_log_lines(&self, count: fn() -> u64) {
        let options = Opts::new("log_lines_dropped_total", "Log lines that were not written.");
        let described = IntCounter::with_opts(options.clone()).expect(VALID);
        self.registry.register(Box::new(PulledCounter { options, described, count })).expect(VALID);
    }

    pub fn count_call(&self, name: &str) {
        self.calls.get(name).into_iter().for_each(IntCounter::inc);
    }

    /// Also logs, now and then, the refusals that are for the operator to mend.
    pub fn count_refusal(&self, status: &Status, peer: Option<SocketAddr>) {
        use ErrorReason::*;
        let Some(reason) = reason_of(status) else { return };
        let name = reason.as_str_name();
        self.refusals.with_label_values(&[name]).inc();
        let is_trouble = matches!(
            reason,
            DiskFull | Overloaded | HandlesExhausted | TooManyReplies | WrongStore | LeaseLost
        );
        if (is_trouble || matches!(reason, Unauthenticated | PermissionDenied))
            && self.may_warn(name)
        {
            let peer = peer.map(tracing::field::display);
            tracing::warn!(reason = name, peer, cause = status.message(), "refusing calls");
        }
    }

    /// Keeps a flood of one kind of trouble from flooding the log.
    pub fn may_warn(&self, kind: &'static str) -> bool {
        let mut warned = lock(&self.warned);
        let is_due = warned.get(kind).is_none_or(|last| last.elapsed() >= WARN_EVERY);
        warned.extend(is_due.then(|| (kind, Instant::now())));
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
