//! A ledger's statistics.

use std::{iter, mem::MaybeUninit};

use ::trove_ledger::Ledger;

use crate::{
    context::trove_ledger_context,
    ledger::{read, trove_ledger},
    results::{Block, millis, result},
    status::{status_of, trove_ledger_status},
};

/// A ledger's statistics. Later releases may add fields at the end.
#[repr(C)]
pub struct trove_ledger_stats {
    /// The handles of the ledger, which the next five add up to.
    pub total: u64,
    /// Those that can be allocated now.
    pub free: u64,
    /// Those that someone holds.
    pub allocated: u64,
    /// Those that are free again after the next rotation.
    pub recently_freed: u64,
    /// Those that are free again one rotation later.
    pub overflow: u64,
    /// Those that only a claim can take, and that are neither allocated nor waiting.
    pub reserved: u64,
    /// The most adjacent handles that are free. 0 from a server of release 0.1.
    pub largest_free_block: u64,
    /// Handles allocated over the ledger's life.
    pub allocated_total: u64,
    /// Handles freed over the ledger's life.
    pub freed_total: u64,
    /// Handles allocated per second, over the last minute.
    pub allocation_rate: f64,
    /// Handles freed per second, over the last minute.
    pub free_rate: f64,
    /// The time until no handle is free at these rates, or infinity.
    pub seconds_to_exhaustion: f64,
    /// How long a freed handle waits at least.
    pub reuse_delay_ms: u64,
    /// What the next allocation is stamped with.
    pub generation: u64,
    /// How many owners it has.
    pub owners: u64,
    /// The allocated handles that have an owner.
    pub owned: u64,
    /// The handles with a key, a value, a parent or several references.
    pub bindings: u64,
    /// Whether it is paused, after a restore or during an import.
    pub paused: bool,
    /// Whether that is because its import is not whole.
    pub importing: bool,
}

/// Reads the ledger's statistics.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_get_stats(
    ledger: Option<&trove_ledger>,
    context: Option<&trove_ledger_context>,
    stats: Option<&mut MaybeUninit<*mut trove_ledger_stats>>,
) -> trove_ledger_status {
    status_of(|| {
        let (stats, now) = (result("stats", stats)?, read(ledger, context, Ledger::stats)?);
        *stats = Block::of(iter::once(trove_ledger_stats {
            total: now.total,
            free: now.free.handles,
            allocated: now.allocated.handles,
            recently_freed: now.recently_freed.handles,
            overflow: now.overflow.handles,
            reserved: now.reserved.handles,
            largest_free_block: now.largest_free_block.unwrap_or(0),
            allocated_total: now.allocated_total,
            freed_total: now.freed_total,
            allocation_rate: now.allocation_rate,
            free_rate: now.free_rate,
            seconds_to_exhaustion: now.seconds_to_exhaustion.unwrap_or(f64::INFINITY),
            reuse_delay_ms: millis(now.reuse_delay),
            generation: now.generation.get(),
            owners: now.owners,
            owned: now.owned.handles,
            bindings: now.bindings,
            paused: now.paused,
            importing: now.importing,
        }))?;
        Ok(())
    })
}
