//! What the user is told of each ledger of an import.

use itertools::Itertools;
use serde_json::{Value, json};

use super::{orangefs::FileSystem, plan::Plan, warn};
use crate::{
    cli::output::{exact, extents_json, roughly},
    client::Stats,
    console::{counted, facts},
    json::wide,
};

#[derive(Clone, Copy, PartialEq)]
pub enum Outcome {
    WouldImport,
    Imported,
    AlreadyImported,
}

impl Outcome {
    fn key(self) -> &'static str {
        match self {
            Self::WouldImport => "would_import",
            Self::Imported => "imported",
            Self::AlreadyImported => "already_imported",
        }
    }
}

impl Plan {
    /// The JSON and the text. `stats` are the ledger's after the import, and `None` in a dry run.
    pub fn report(&self, outcome: Outcome, stats: Option<Stats>) -> (Value, String) {
        let (name, FileSystem { root, delay, .. }) = (&self.ledger, &self.file_system);
        // A repeat leaves the ledger's own delay, which may have been changed on either side.
        let delay = stats.as_ref().map_or(*delay, |stats| stats.reuse_delay);
        let wait = match &stats {
            Some(stats) => stats.next_rotation_in.filter(|_| stats.free.handles == 0),
            None => self.hold.then_some(delay),
        };
        let free = match wait {
            Some(wait) => format!("held back for {}", roughly(wait.as_secs_f64())),
            None => "given out at once".into(),
        };
        if wait.is_none() && self.hold {
            warn(format_args!(
                "{name:?} has been used, or has no free handle, so none is held back"
            ));
        } else if wait.is_none() && outcome != Outcome::AlreadyImported {
            warn(format_args!(
                "{name:?} gives out at once even handles that OrangeFS has just freed; to make them \
                 wait, repeat with --hold before the ledger is used"
            ));
        }
        let allocated = stats.map(|stats| stats.allocated.handles);
        let json = json!({
            "ledger": name,
            "outcome": outcome.key(),
            "ranges": extents_json(&self.ranges),
            "reuse_delay_seconds": delay.as_secs_f64(),
            "root": wide(root),
            "root_claimed": self.root.is_some(),
            "listed": self.listed.map(wide),
            "allocated": allocated.map(wide),
            "held": wait.is_some(),
        });
        let more = if self.ranges.len() > 8 { ",..." } else { "" };
        let unlisted = "none given; if this server holds objects, repeat with --used before the ledger is used";
        let lines = [
            ("ranges", self.ranges.iter().take(8).join(",") + more),
            ("reuse delay", exact(delay)),
            (
                "root",
                format!(
                    "{root}, {}",
                    if self.root.is_some() { "claimed" } else { "not in these ranges" }
                ),
            ),
            ("listing", self.listed.map_or(unlisted.into(), |count| counted(count, "handle"))),
        ];
        let allocated = allocated.map(|count| ("allocated", counted(count, "handle")));
        let lines = lines
            .into_iter()
            .filter(|line| outcome != Outcome::AlreadyImported || line.0 == "reuse delay")
            .chain(allocated)
            .chain([("free handles", free)]);
        (json, format!("{} ledger {name:?}\n{}", outcome.key().replace('_', " "), facts(lines)))
    }
}
