//! `stats` and `info`.

use std::time::SystemTime;

use clap::Args;
use itertools::Itertools;
use serde_json::{Value, json};

use super::{
    Result,
    ledgers::state_text,
    output::{counted, exact, facts, list_key, roughly, table, wide},
    remote::{Remote, Target},
};
use crate::{
    List,
    client::{Purgatory, Stats},
};

#[derive(Args)]
pub struct ShowStats {
    #[command(flatten)]
    target: Target,
}

impl ShowStats {
    pub async fn run(self) -> Result {
        let (name, stats) = (&self.target.ledger, self.target.connect().await?.stats().await?);
        self.target.remote.format.print(stats_json(name, &stats), stats_text(name, &stats))
    }
}

/// `None` outside the years that RFC 3339 can write, where a wrong clock may be.
pub fn timestamp(time: SystemTime) -> Option<String> {
    const YEAR_10000: u64 = 253_402_300_800;
    let since_epoch = time.duration_since(SystemTime::UNIX_EPOCH).ok()?;
    (since_epoch.as_secs() < YEAR_10000)
        .then(|| humantime::format_rfc3339_seconds(time).to_string())
}

fn stats_json(name: &str, stats: &Stats) -> Value {
    let purgatory = |it: Purgatory| json!({ "seconds_per_free": it.seconds_per_free, "handles": it.handles, "fraction": it.fraction });
    let mut json = json!({
        "ledger": name,
        "paused": stats.paused,
        "order": stats.order.to_string(),
        "reuse_delay_seconds": stats.reuse_delay.as_secs_f64(),
        "cutoff": wide(stats.cutoff),
        "generation": wide(stats.generation),
        "rotations": wide(stats.rotations),
        "next_rotation_in_seconds": stats.next_rotation_in.map(|wait| wait.as_secs_f64()),
        "next_rotation_at": stats.next_rotation_at.and_then(timestamp),
        "allocated_total": wide(stats.allocated_total),
        "freed_total": wide(stats.freed_total),
        "allocation_rate": stats.allocation_rate,
        "free_rate": stats.free_rate,
        "seconds_to_exhaustion": stats.seconds_to_exhaustion,
        "predicted": purgatory(stats.predicted),
        "observed": purgatory(stats.observed),
        "total": wide(stats.total),
        "owners": wide(stats.owners),
        "owned": { "handles": wide(stats.owned.handles), "extents": wide(stats.owned.extents) },
        "leases": wide(stats.leases),
        "bindings": wide(stats.bindings),
        "binding_bytes": wide(stats.binding_bytes),
        "exports": wide(stats.exports),
    });
    for list in List::ALL {
        let size = stats.list(list);
        json[list_key(list)] =
            json!({ "handles": wide(size.handles), "extents": wide(size.extents) });
    }
    json
}

fn stats_text(name: &str, stats: &Stats) -> String {
    let next_rotation = stats.next_rotation_in.map_or("none pending".into(), |wait| {
        let at = stats.next_rotation_at.and_then(timestamp).map(|at| format!(", at about {at}"));
        format!("in {}{}", roughly(wait.as_secs_f64()), at.unwrap_or_default())
    });
    let exhaustion = match stats.seconds_to_exhaustion {
        _ if stats.free.handles == 0 => "no handle is free now".into(),
        Some(seconds) => format!("in {} at this rate", roughly(seconds)),
        None => "never at this rate".into(),
    };
    let flow = |total: u64, rate: f64| format!("{total} in all, {rate:.1}/s over the last minute");
    let overview = facts([
        ("ledger", format!("{name} ({}, {})", state_text(stats.paused), stats.order)),
        ("reuse delay", exact(stats.reuse_delay)),
        ("cutoff", stats.cutoff.to_string()),
        ("generation", stats.generation.to_string()),
        ("rotations", stats.rotations.to_string()),
        ("next rotation", next_rotation),
        ("allocated", flow(stats.allocated_total, stats.allocation_rate)),
        ("freed", flow(stats.freed_total, stats.free_rate)),
        ("exhaustion", exhaustion),
        (
            "owners",
            format!(
                "{}, with {} and {}",
                stats.owners,
                counted(stats.owned.handles, "handle"),
                counted(stats.leases, "lease")
            ),
        ),
        (
            "bindings",
            format!(
                "{}, with {} of keys and values",
                stats.bindings,
                counted(stats.binding_bytes, "byte")
            ),
        ),
        ("exports", stats.exports.to_string()),
    ]);

    let sizes = List::ALL.map(|list| {
        let size = stats.list(list);
        [list.to_string(), size.handles.to_string(), size.extents.to_string()]
    });
    let heading = ["LIST", "HANDLES", "EXTENTS"].map(String::from);
    let total = ["total".into(), stats.total.to_string(), String::new()];
    let lists = table(1, [heading].into_iter().chain(sizes).chain([total]));

    let row = |name: &str, cell: fn(Purgatory) -> String| {
        [name.into(), cell(stats.predicted), cell(stats.observed)]
    };
    let sizing = [
        ["SIZING", "PREDICTED", "OBSERVED"].map(String::from),
        row("T_r (time per free)", |it| it.seconds_per_free.map_or("-".into(), roughly)),
        row("N_purg (handles waiting)", |it| format!("{:.0}", it.handles)),
        row("F_purg (share of ledger)", |it| match it.fraction * 100.0 {
            percent if percent > 0.0 && percent < 0.01 => format!("{percent:.1e}%"),
            percent => format!("{percent:.2}%"),
        }),
    ];
    format!("{overview}\n\n{lists}\n\n{}", table(1, sizing))
}

#[derive(Args)]
pub struct ShowInfo {
    #[command(flatten)]
    remote: Remote,
}

impl ShowInfo {
    pub async fn run(self) -> Result {
        let info = self.remote.connect().await?.store_info().await?;
        let json = json!({
            "store_id": info.store_id,
            "server_version": info.server_version,
            "format_version": info.format_version,
            "commits": wide(info.commits),
            "ledger_time_seconds": info.ledger_time.as_secs_f64(),
            "remembered_replies": wide(info.remembered_replies),
            "replies_dropped_early": wide(info.replies_dropped_early),
            "key_ids": info.key_ids,
        });
        let text = facts([
            ("store id", info.store_id),
            ("server version", info.server_version),
            ("format version", info.format_version.to_string()),
            ("commits", info.commits.to_string()),
            ("ledger time", roughly(info.ledger_time.as_secs_f64())),
            ("remembered replies", info.remembered_replies.to_string()),
            ("replies dropped early", info.replies_dropped_early.to_string()),
            ("signing keys", info.key_ids.iter().join(", ")),
        ]);
        self.remote.format.print(json, text)
    }
}
