//! The JSON forms that the command line and the HTTP port share. Fields are only ever added.

use std::{fmt::Display, time::SystemTime};

use serde_json::{Value, json};

use crate::{
    List,
    client::{ClusterStatus, ListStats, Member, OwnerInfo, Purgatory, Stats, StoreInfo},
};

/// A 64-bit number as a string, since many JSON readers round anything above 2^53.
pub fn wide(number: impl Display) -> Value {
    number.to_string().into()
}

pub fn list_key(list: List) -> String {
    list.to_string().replace('-', "_")
}

/// `None` outside the years that RFC 3339 can write, where a wrong clock may be.
pub fn timestamp(time: SystemTime) -> Option<String> {
    const YEAR_10000: u64 = 253_402_300_800;
    let since_epoch = time.duration_since(SystemTime::UNIX_EPOCH).ok()?;
    (since_epoch.as_secs() < YEAR_10000)
        .then(|| humantime::format_rfc3339_seconds(time).to_string())
}

fn size(list: ListStats) -> Value {
    json!({ "handles": wide(list.handles), "extents": wide(list.extents) })
}

fn purgatory(it: Purgatory) -> Value {
    json!({ "seconds_per_free": it.seconds_per_free, "handles": it.handles, "fraction": it.fraction })
}

pub fn stats(name: &str, stats: &Stats) -> Value {
    let mut json = json!({
        "ledger": name,
        "paused": stats.paused,
        "importing": stats.importing,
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
        "reserved": size(stats.reserved),
        "largest_free_block": stats.largest_free_block.map(wide),
        "owners": wide(stats.owners),
        "owned": size(stats.owned),
        "leases": wide(stats.leases),
        "lapses": wide(stats.lapses),
        "bindings": wide(stats.bindings),
        "binding_bytes": wide(stats.binding_bytes),
        "exports": wide(stats.exports),
    });
    for list in List::ALL {
        json[list_key(list)] = size(stats.list(list));
    }
    json
}

pub fn store_info(info: &StoreInfo) -> Value {
    json!({
        "store_id": info.store_id,
        "server_version": info.server_version,
        "format_version": info.format_version,
        "newest_format_version": info.newest_format_version,
        "commits": wide(info.commits),
        "ledger_time_seconds": info.ledger_time.as_secs_f64(),
        "remembered_replies": wide(info.remembered_replies),
        "replies_dropped_early": wide(info.replies_dropped_early),
        "sessions": wide(info.sessions),
        "session_replies": wide(info.session_replies),
        "key_ids": info.key_ids,
    })
}

pub fn cluster(status: &ClusterStatus) -> Value {
    let member = |it: &Member| {
        json!({
            "node_id": wide(it.node_id),
            "address": it.address,
            "state": it.state.to_string(),
            "lag": it.lag.map(wide),
            "problem": it.problem,
            "server_version": it.server_version,
            "newest_format_version": it.newest_format_version,
        })
    };
    json!({
        "store_id": status.store_id,
        "node_id": status.node_id.map(wide),
        "leader_id": status.leader_id.map(wide),
        "term": wide(status.term),
        "members": status.members.iter().map(member).collect::<Value>(),
        "format_version": status.format_version,
        "upgrade_available": status.upgrade_available,
    })
}

pub fn owner(info: &OwnerInfo) -> Value {
    json!({
        "owner": info.name,
        "state": info.state.to_string(),
        "incarnation": info.incarnation.map(wide),
        "held": size(info.held),
        "unconfirmed": wide(info.unconfirmed),
        "quota": info.quota.map(wide),
        "lease_seconds": info.lease.map(|term| term.as_secs_f64()),
        "lease_left_seconds": info.lease_left.map(|left| left.as_secs_f64()),
        "last_heard_at": info.last_heard_at.and_then(timestamp),
    })
}
