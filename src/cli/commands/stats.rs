//! `stats`: a ledger's statistics, once or until interrupted.

use std::{
    io::{self, IsTerminal, Write},
    time::Duration,
};

use clap::Args;

use super::ledgers::state_text;
use crate::{
    Ledger, List,
    cli::{
        Failure, Result, cannot_start,
        output::{exact, headed_table, roughly},
        remote::Target,
    },
    client::{ListStats, Purgatory, Stats},
    console::{counted, duration, facts, interrupted, plain},
    json::{self, timestamp},
};

#[derive(Args)]
pub struct ShowStats {
    /// Keep showing them until interrupted. With --json, one object on each line
    #[arg(long)]
    watch: bool,
    /// How often to show them
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = duration, requires = "watch")]
    interval: Duration,
    #[command(flatten)]
    target: Target,
}

impl ShowStats {
    pub async fn run(self) -> Result {
        let (name, ledger) = (&self.target.ledger, self.target.connect().await?);
        if self.watch {
            return tokio::select! {
                () = interrupted().map_err(cannot_start)? => Ok(()),
                ended = self.keep_watching(&ledger) => ended,
            };
        }
        let stats = ledger.stats().await?;
        self.target.print(json::stats(name, &stats), stats_text(name, &stats))
    }

    /// Goes on when the server does not answer, since its restart may be what is being watched.
    async fn keep_watching(&self, ledger: &Ledger) -> Result {
        loop {
            match self.watch_once(ledger).await {
                Err(Failure::Call(error)) if error.is_unanswered() => {
                    let _ = writeln!(
                        io::stderr(),
                        "out of date, and trying again: {}",
                        plain(&error.to_string())
                    );
                    tokio::time::sleep(Duration::from_millis(200)).await;
                }
                ended => return ended,
            }
        }
    }

    async fn watch_once(&self, ledger: &Ledger) -> Result {
        let (name, mut stream) = (&self.target.ledger, ledger.watch_stats(self.interval).await?);
        loop {
            let stats = stream.next().await?;
            let frame = match (self.target.remote.format.json, io::stdout().is_terminal()) {
                (true, _) => format!("{}\n", json::stats(name, &stats)),
                (false, false) => format!("{}\n\n", stats_text(name, &stats)),
                // From the top, clearing the rest of each line and of the screen, so it does not
                // flicker.
                (false, true) => format!(
                    "\x1b[H{}\x1b[K\n\x1b[J",
                    stats_text(name, &stats).replace('\n', "\x1b[K\n")
                ),
            };
            io::stdout().write_all(frame.as_bytes())?;
        }
    }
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
        (
            "ledger",
            format!("{name} ({}, {})", state_text(stats.paused, stats.importing), stats.order),
        ),
        ("reuse delay", exact(stats.reuse_delay)),
        ("cutoff", stats.cutoff.to_string()),
        ("generation", stats.generation.to_string()),
        ("rotations", stats.rotations.to_string()),
        ("next rotation", next_rotation),
        ("allocated", flow(stats.allocated_total, stats.allocation_rate)),
        ("freed", flow(stats.freed_total, stats.free_rate)),
        ("exhaustion", exhaustion),
        (
            "largest free block",
            stats.largest_free_block.map_or("-".into(), |it| counted(it, "handle")),
        ),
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

    let size = |name: String, it: ListStats| [name, it.handles.to_string(), it.extents.to_string()];
    let reserved = (stats.reserved.handles > 0).then(|| size("reserved".into(), stats.reserved));
    let sizes = List::ALL.map(|list| size(list.to_string(), stats.list(list)));
    let heading = ["LIST", "HANDLES", "EXTENTS"];
    let total = ["total".into(), stats.total.to_string(), String::new()];
    let lists = headed_table(1, heading, sizes.into_iter().chain(reserved).chain([total]));

    let row = |name: &str, cell: fn(Purgatory) -> String| {
        [name.into(), cell(stats.predicted), cell(stats.observed)]
    };
    let sizing = [
        row("T_r (time per free)", |it| it.seconds_per_free.map_or("-".into(), roughly)),
        row("N_purg (handles waiting)", |it| format!("{:.0}", it.handles)),
        row("F_purg (share of ledger)", |it| match it.fraction * 100.0 {
            percent if percent > 0.0 && percent < 0.01 => format!("{percent:.1e}%"),
            percent => format!("{percent:.2}%"),
        }),
    ];
    let sizing = headed_table(1, ["SIZING", "PREDICTED", "OBSERVED"], sizing);
    format!("{overview}\n\n{lists}\n\n{sizing}")
}
