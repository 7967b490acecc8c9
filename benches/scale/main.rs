//! How cost follows the number of extents and bindings. Linux only, since it reads `/proc`.
//!
//! `cargo bench --bench scale [-- sizes | tail | steady | worst | objects | restart | import | blocks]`.
//! All take about 25 minutes.

mod blocks;
mod import;
mod objects;
mod purgatory;
mod restart;
mod sizes;
#[path = "../support/mod.rs"]
mod support;
mod tail;

// `support::load` is shared with the crate, and finds these at the root.
use trove_ledger::{Extent, Grant, Ledger, MAX_EXTENTS, client};

const TASKS: u64 = 64;

fn main() -> client::Result<()> {
    let chosen = support::arguments();
    let wants = |name: &str| chosen.is_empty() || chosen.iter().any(|it| it == name);
    support::runtime().block_on(async {
        if wants("sizes") {
            sizes::run().await?;
        }
        if wants("tail") {
            tail::run().await?;
        }
        if wants("steady") {
            purgatory::steady().await?;
        }
        if wants("worst") {
            purgatory::worst().await?;
        }
        if wants("objects") {
            objects::run().await?;
        }
        if wants("restart") {
            restart::run().await?;
        }
        if wants("blocks") {
            blocks::run().await?;
        }
        if wants("import") {
            import::run();
        }
        Ok(())
    })
}
