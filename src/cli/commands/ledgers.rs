//! `ledger ...`: the commands that manage ledgers.

use std::time::Duration;

use clap::{ArgGroup, Args, Subcommand};
use itertools::Itertools;
use serde_json::{Value, json};

use crate::{
    Extent, Ledger, NewLedger,
    cli::{
        Result,
        output::{exact, extents_json, headed_table},
        remote::{OrderName, Remote, Retry},
    },
    client::{self, LedgerSummary, LedgerUpdate, Resume},
    console::{counted, duration, facts},
    json::wide,
    ledger::DEFAULT_LEDGER,
};

#[derive(Subcommand)]
pub enum LedgerCommand {
    /// Create a ledger
    Create {
        #[command(flatten)]
        change: Change,
        /// Its handles, like 3-99,200
        #[arg(required = true, value_delimiter = ',')]
        ranges: Vec<Extent>,
        /// Those of them that only `claim` can take
        #[arg(long, value_name = "RANGES", value_delimiter = ',')]
        reserve: Vec<Extent>,
        /// How long a freed handle waits at least
        #[arg(long, value_name = "DURATION", default_value = "360s", value_parser = duration)]
        reuse_delay: Duration,
        /// Which end of the free list to allocate from
        #[arg(long, default_value = "highest-first")]
        order: OrderName,
        /// Handles that the recently-freed list takes; 0 is a quarter of the ledger plus one
        #[arg(long, value_name = "N", default_value_t = 0)]
        cutoff: u64,
        /// Start it paused, as if restored: for a lost ledger that no backup holds
        #[arg(long)]
        paused: bool,
    },
    /// List the ledgers
    List(Remote),
    /// Show a ledger's settings and ranges
    Show {
        /// The ledger's name
        #[arg(default_value = DEFAULT_LEDGER)]
        name: String,
        #[command(flatten)]
        remote: Remote,
    },
    /// Add handles to a ledger
    AddRanges(Ranges),
    /// Take free handles out of a ledger
    RemoveRanges(Ranges),
    /// Let only `claim` take these handles
    Reserve(Ranges),
    /// Let `alloc` take these handles again
    Unreserve(Ranges),
    /// Change a ledger's reuse delay or cutoff
    #[command(group = ArgGroup::new("settings").required(true).multiple(true))]
    Update {
        #[command(flatten)]
        change: Change,
        /// The new delay. Handles already waiting serve the longer of the old and the new
        #[arg(long, group = "settings", value_name = "DURATION", value_parser = duration)]
        reuse_delay: Option<Duration>,
        /// The new cutoff; 0 is a quarter of the ledger plus one
        #[arg(long, group = "settings", value_name = "N")]
        cutoff: Option<u64>,
        /// Apply a shorter delay to the handles already waiting as well
        #[arg(long, group = "settings")]
        shorten_waiting: bool,
    },
    /// Delete a ledger
    Delete {
        #[command(flatten)]
        change: Change,
        /// Delete it even with handles allocated
        #[arg(long)]
        force: bool,
    },
    /// Free every handle of a ledger, and refuse the running incarnations of its owners
    ReleaseAll {
        #[command(flatten)]
        change: Change,
        /// Required, since the handles may be in use
        #[arg(long, required = true)]
        force: bool,
    },
    /// Let a restored ledger allocate again
    #[command(group = ArgGroup::new("basis").required(true))]
    Resume {
        #[command(flatten)]
        change: Change,
        /// Every handle in use has been claimed; all others first wait out the delay
        #[arg(long, group = "basis")]
        claimed: bool,
        /// At most N handles were allocated after the backup; set that many aside
        #[arg(long, group = "basis", value_name = "N")]
        margin: Option<u64>,
    },
}

#[derive(Args)]
pub struct Change {
    /// The ledger's name
    name: String,
    #[command(flatten)]
    retry: Retry,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Args)]
pub struct Ranges {
    #[command(flatten)]
    change: Change,
    /// The handles, like 3-99,200
    #[arg(required = true, value_delimiter = ',')]
    ranges: Vec<Extent>,
}

impl Change {
    async fn make(
        self,
        done: &str,
        call: impl AsyncFnOnce(&Ledger) -> client::Result<()>,
    ) -> Result {
        let Self { name, retry, remote } = self;
        remote.change(&name, &retry, call).await?;
        remote.format.print(json!({ "ledger": name }), format!("{done} ledger {name:?}"))
    }
}

impl LedgerCommand {
    pub async fn run(self) -> Result {
        match self {
            Self::Create { change, ranges, reserve, reuse_delay, order, cutoff, paused } => {
                let new = NewLedger::new(ranges)
                    .reserve(reserve)
                    .reuse_delay(reuse_delay)
                    .order(order.into())
                    .cutoff(cutoff);
                let new = if paused { new.paused() } else { new };
                change.make("created", async |ledger| ledger.create(new).await).await
            }
            Self::List(remote) => list(&remote).await,
            Self::Show { name, remote } => show(&name, &remote).await,
            Self::AddRanges(Ranges { change, ranges }) => {
                change
                    .make("added ranges to", async |ledger| ledger.add_ranges(&ranges).await)
                    .await
            }
            Self::RemoveRanges(Ranges { change, ranges }) => {
                let remove = async |ledger: &Ledger| ledger.remove_ranges(&ranges).await;
                change.make("removed ranges from", remove).await
            }
            Self::Reserve(Ranges { change, ranges }) => {
                change.make("reserved handles of", async |it| it.reserve(&ranges).await).await
            }
            Self::Unreserve(Ranges { change, ranges }) => {
                change.make("unreserved handles of", async |it| it.unreserve(&ranges).await).await
            }
            Self::Update { change, reuse_delay, cutoff, shorten_waiting } => {
                let update = LedgerUpdate { reuse_delay, cutoff, shorten_waiting };
                change.make("updated", async |ledger| ledger.update(update).await).await
            }
            Self::Delete { change, force: false } => change.make("deleted", Ledger::delete).await,
            Self::Delete { change, force: true } => {
                change.make("deleted", Ledger::force_delete).await
            }
            Self::ReleaseAll { change: Change { name, retry, remote }, .. } => {
                let freed = remote.change(&name, &retry, Ledger::release_whole_ledger).await?;
                let text = format!("freed {} of ledger {name:?}", counted(freed, "handle"));
                remote.format.print(json!({ "ledger": name, "freed": wide(freed) }), text)
            }
            Self::Resume { change, margin, .. } => {
                let resume = margin.map_or(Resume::Claimed, Resume::Margin);
                change.make("resumed", async |ledger| ledger.resume(resume).await).await
            }
        }
    }
}

fn summary_json(summary: &LedgerSummary) -> Value {
    json!({
        "ledger": summary.name,
        "total": wide(summary.total),
        "free": wide(summary.free),
        "allocated": wide(summary.allocated),
        "reuse_delay_seconds": summary.reuse_delay.as_secs_f64(),
        "order": summary.order.to_string(),
        "cutoff": wide(summary.cutoff),
        "paused": summary.paused,
        "importing": summary.importing,
        "number": summary.number,
    })
}

pub fn state_text(paused: bool, importing: bool) -> String {
    match (importing, paused) {
        (true, _) => "importing",
        (_, true) => "paused",
        _ => "active",
    }
    .into()
}

async fn list(remote: &Remote) -> Result {
    let ledgers = remote.connect().await?.ledgers().await?;
    let heading = ["LEDGER", "STATE", "ORDER", "DELAY", "ALLOCATED", "FREE", "TOTAL"];
    let rows = ledgers.iter().map(|ledger| {
        [
            ledger.name.clone(),
            state_text(ledger.paused, ledger.importing),
            ledger.order.to_string(),
            exact(ledger.reuse_delay),
            ledger.allocated.to_string(),
            ledger.free.to_string(),
            ledger.total.to_string(),
        ]
    });
    remote.format.print(
        json!({ "ledgers": ledgers.iter().map(summary_json).collect::<Value>() }),
        headed_table(3, heading, rows),
    )
}

async fn show(name: &str, remote: &Remote) -> Result {
    let ledger = remote.connect().await?.ledger(name);
    let ((summary, ranges), reserved) = (ledger.describe().await?, ledger.reserved().await?);
    let (mut json, mut lines) = (summary_json(&summary), Vec::new());
    for (key, label, ranges) in
        [("ranges", "ranges", ranges), ("reserved_ranges", "reserved", reserved)]
    {
        json[key] = extents_json(&ranges);
        let labels = [label].into_iter().chain(std::iter::repeat(""));
        lines.extend(labels.zip(ranges.chunks(4).map(|ranges| ranges.iter().join(","))));
    }
    let settings = [
        ("ledger", summary.name),
        ("state", state_text(summary.paused, summary.importing)),
        ("order", summary.order.to_string()),
        ("reuse delay", exact(summary.reuse_delay)),
        ("cutoff", summary.cutoff.to_string()),
        ("handles", summary.total.to_string()),
    ];
    remote.format.print(json, facts(settings.into_iter().chain(lines)))
}
