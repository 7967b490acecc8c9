//! How cost follows the number of extents, bindings, connections and threads. Linux only,
//! since it reads `/proc`.
//!
//! `cargo bench --bench scale [-- PART...]`, with the names in `main`. All take about 40 minutes.

mod blocks;
mod call;
mod connections;
mod fill;
mod holds;
mod import;
mod limit;
mod objects;
mod probe;
mod purgatory;
mod reads;
mod restart;
mod sizes;
#[path = "../support/mod.rs"]
mod support;
mod tail;

// `support::load` is shared with the crate, and finds these at the root.
use trove_ledger::{Extent, Grant, Ledger, MAX_EXTENTS, client};

const TASKS: u64 = 64;

fn finish(part: impl Future<Output = client::Result<()>>) {
    support::runtime().block_on(part).expect("every call succeeds");
}

fn main() {
    support::run_parts(&[
        ("sizes", || finish(sizes::run())),
        ("tail", || finish(tail::run())),
        ("holds", || finish(holds::run())),
        ("steady", || finish(purgatory::steady())),
        ("worst", || finish(purgatory::worst())),
        ("objects", || finish(objects::run())),
        ("limit", || finish(limit::run())),
        ("restart", || finish(restart::run())),
        ("blocks", || finish(blocks::run())),
        ("import", import::run),
        ("reads", || finish(reads::run())),
        ("instructions", call::instructions),
        ("threads", call::threads),
        ("connections", || finish(connections::run())),
    ]);
}
