//! `/metrics`: the server's counts, and the state as it stands, in Prometheus's text format.

use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder};

use super::overview::Overview;
use crate::{
    client::{ClusterStatus, Member, MemberState},
    extent::List,
    json::list_key,
    ledger::Stats,
    server::{ServerContext, access::expiry::Validity, metrics::VALID},
};

/// A name, its help and how to read it. One that ends in `_total` is a counter.
type OfLedger = (&'static str, &'static str, fn(&Stats) -> Option<f64>);

const OF_EACH_LEDGER: &[OfLedger] = &[
    ("allocated_handles_total", "Handles allocated.", |it| Some(it.counters.allocated as f64)),
    ("freed_handles_total", "Handles freed.", |it| Some(it.counters.freed as f64)),
    ("rotations_total", "Rotations of the waiting lists.", |it| Some(it.counters.rotations as f64)),
    ("lapses_total", "Leases that ran out.", |it| Some(it.counters.lapses as f64)),
    ("allocation_rate", "Handles allocated per second, over the last minute.", |it| {
        Some(it.allocation_rate)
    }),
    ("free_rate", "Handles freed per second, over the last minute.", |it| Some(it.free_rate)),
    ("exhaustion_seconds", "Until no handle is free, at these rates; +Inf for never.", |it| {
        Some(it.seconds_to_exhaustion.unwrap_or(f64::INFINITY))
    }),
    ("next_rotation_seconds", "Until the next rotation; absent if none is pending.", |it| {
        it.next_rotation_in.map(|wait| wait.as_secs_f64())
    }),
    ("reuse_delay_seconds", "The reuse delay.", |it| Some(it.settings.delay.as_secs_f64())),
    ("paused", "1 while a restore or an import keeps it from allocating.", |it| {
        Some(it.paused.into())
    }),
    ("reserved_handles", "Handles that wait for a claim.", |it| Some(it.reserved.handles as f64)),
    ("largest_free_block_handles", "The most adjacent handles that are free.", |it| {
        Some(it.largest_free_block as f64)
    }),
    ("owners", "Owners.", |it| Some(it.owners as f64)),
    ("owned_handles", "Allocated handles that have an owner.", |it| Some(it.owned.handles as f64)),
    ("leases", "Leases running.", |it| Some(it.leases as f64)),
    ("bindings", "Handles that have a binding.", |it| Some(it.bindings as f64)),
    ("binding_bytes", "Bytes of keys and values.", |it| Some(it.binding_bytes as f64)),
    ("exports", "Exports.", |it| Some(it.exports as f64)),
];

struct Families(Registry);

impl Families {
    /// Each of `series` is the values of its labels, and its sample.
    fn add<const N: usize>(
        &self,
        (name, help): (&str, &str),
        labels: [&str; N],
        series: impl IntoIterator<Item = ([String; N], f64)>,
    ) {
        let options = Opts::new(name, help).namespace("trove_ledger");

        let registered = if name.ends_with("_total") {
            let family = CounterVec::new(options, &labels).expect(VALID);
            for (labels, value) in series {
                family.with_label_values(&labels).inc_by(value);
            }
            self.0.register(Box::new(family))
        } else {
            let family = GaugeVec::new(options, &labels).expect(VALID);
            for (labels, value) in series {
                family.with_label_values(&labels).set(value);
            }
            self.0.register(Box::new(family))
        };
        registered.expect(VALID);
    }
}

/// Only a member has `log_bytes`.
pub fn encode(
    context: &ServerContext,
    overview: Option<&Overview>,
    cluster: &ClusterStatus,
    log_bytes: Option<u64>,
) -> String {
    let mut all = overview.map_or(Vec::new(), |overview| of_state(overview, cluster).gather());
    all.extend(log_bytes.iter().flat_map(|&bytes| of_cluster(cluster, bytes).gather()));
    all.extend(of_certificates(&context.authenticator.certificates()).gather());
    all.extend(context.metrics.registry.gather());
    #[cfg(target_os = "linux")]
    all.extend(prometheus::core::Collector::collect(
        &prometheus::process_collector::ProcessCollector::for_self(),
    ));
    TextEncoder::new().encode_to_string(&all).expect(VALID)
}

fn of_certificates(all: &[Validity]) -> Registry {
    let families = Families(Registry::new());
    let each = |read: fn(&Validity) -> i64| {
        all.iter().map(move |it| ([it.option.into()], read(it) as f64))
    };
    let help = "When the first of the certificates in this option's file expires, in Unix time.";
    families.add(("certificate_expiry_time_seconds", help), ["option"], each(|it| it.end));
    let help = "When that certificate became valid, in Unix time.";
    families.add(("certificate_start_time_seconds", help), ["option"], each(|it| it.start));
    families.0
}

fn of_cluster(cluster: &ClusterStatus, log_bytes: u64) -> Registry {
    let families = Families(Registry::new());
    for (name, help, value) in [
        (
            "cluster_has_leader",
            "1 if this member leads or follows.",
            u64::from(cluster.leader_id.is_some()),
        ),
        (
            "cluster_is_leader",
            "1 if this member leads.",
            u64::from(cluster.leader_id == cluster.node_id),
        ),
        ("cluster_term", "Raft's term, which rises with each election.", cluster.term),
        (
            "cluster_log_bytes",
            "The log that memory holds for followers that are behind.",
            log_bytes,
        ),
    ] {
        families.add((name, help), [], [([], value as f64)]);
    }
    let each = |read: fn(&Member) -> Option<u64>| {
        cluster
            .members
            .iter()
            .filter_map(move |it| Some(([it.node_id.to_string()], read(it)? as f64)))
    };
    let up = each(|it| Some((it.state != MemberState::Down).into()));
    families.add(
        ("cluster_member_up", "1 if the member answers this one, and can take part."),
        ["member"],
        up,
    );
    families.add(
        ("cluster_member_lag_entries", "Entries of the leader's log that it lacks."),
        ["member"],
        each(|it| it.lag),
    );
    let release = |it: &Member| Some(([it.node_id.to_string(), it.server_version.clone()?], 1.0));
    families.add(
        ("cluster_member_info", "The release of each member that answers."),
        ["member", "version"],
        cluster.members.iter().filter_map(release),
    );
    families.0
}

fn of_state(overview: &Overview, cluster: &ClusterStatus) -> Registry {
    let (families, info) = (Families(Registry::new()), &overview.info);
    let ledgers: Vec<(&str, Stats)> =
        overview.ledgers.iter().map(|it| (it.name(), it.stats(overview.now))).collect();
    for &(name, help, read) in OF_EACH_LEDGER {
        let series =
            ledgers.iter().filter_map(|&(ledger, ref stats)| Some(([ledger.into()], read(stats)?)));
        families.add((name, help), ["ledger"], series);
    }
    let lists = || {
        ledgers.iter().flat_map(|&(ledger, ref stats)| {
            List::ALL
                .into_iter()
                .zip(stats.lists)
                .map(move |(list, size)| ([ledger.into(), list_key(list)], size))
        })
    };
    let (labels, handles) =
        (["ledger", "list"], lists().map(|(labels, it)| (labels, it.handles as f64)));
    families.add(("handles", "Handles on each list."), labels, handles);
    families.add(
        ("extents", "Extents on each list."),
        labels,
        lists().map(|(labels, it)| (labels, it.extents as f64)),
    );

    for (name, help, value) in [
        ("format_version", "The store's format version.", cluster.format_version.map(Into::into)),
        (
            "upgrade_available",
            "1 if `trove-ledger upgrade` would raise the format now.",
            Some(cluster.upgrade_available.into()),
        ),
        ("commits_total", "Commits over the store's life.", Some(info.commits)),
        ("remembered_replies", "Replies held under request ids.", Some(info.remembered_replies)),
        (
            "replies_dropped_early_total",
            "Replies forgotten before their 10 minutes.",
            Some(info.replies_dropped_early),
        ),
        ("sessions", "Client sessions.", Some(info.sessions)),
        (
            "session_replies",
            "Replies that sessions have not acknowledged.",
            Some(info.session_replies),
        ),
        ("disk_free_bytes", "Free space on the store's volume.", overview.free_bytes),
        (
            "unfolded_bytes",
            "Bytes of the journal that no fold covers yet.",
            Some(overview.unfolded_bytes),
        ),
    ] {
        families.add((name, help), [], value.map(|value| ([], value as f64)));
    }
    let identity = [([info.server_version.clone(), info.store_id.clone()], 1.0)];
    families.add(
        ("info", "The server's version and the store's id."),
        ["version", "store_id"],
        identity,
    );
    families.0
}
