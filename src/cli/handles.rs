//! The commands that allocate, free and look at handles.

use std::io::{self, BufWriter, IsTerminal, Write};

use clap::Args;
use indicatif::ProgressBar;
use serde_json::{Value, json};

use super::{
    Result,
    output::{Format, JsonArray, counted, extent_json, list_key, progress, table, wide},
    remote::{ListName, Retry, Target},
};
use crate::{Allocation, Extent, Generation, Grant, Handle, Ledger, List};

#[derive(Args)]
struct Selection {
    /// How many handles
    #[arg(default_value_t = 1)]
    count: u64,
    /// Take handles only from these ranges
    #[arg(long, value_name = "RANGES", value_delimiter = ',')]
    within: Vec<Extent>,
    /// Accept as many as there are
    #[arg(long)]
    partial: bool,
}

impl From<Selection> for Allocation {
    fn from(Selection { count, within, partial }: Selection) -> Self {
        let allocation = Self::new(count).within(within);
        if partial { allocation.partial() } else { allocation }
    }
}

fn print_grants(format: Format, grants: &[Grant]) -> Result {
    let json = |grant: &Grant| extent_json(grant.extent(), Some(grant.generation()));
    let row = |grant: &Grant| {
        let extent = grant.extent();
        [extent.to_string(), extent.count().to_string(), grant.generation().to_string()]
    };
    let heading = ["HANDLES", "COUNT", "GENERATION"].map(String::from);
    format.print(
        json!({ "grants": grants.iter().map(json).collect::<Value>() }),
        table(1, [heading].into_iter().chain(grants.iter().map(row))),
    )
}

#[derive(Args)]
pub struct Alloc {
    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    retry: Retry,
    #[command(flatten)]
    target: Target,
}

impl Alloc {
    pub async fn run(self) -> Result {
        let Target { ledger, remote } = self.target;
        let allocate = async |ledger: &Ledger| ledger.allocate(self.selection).await;
        print_grants(remote.format, &remote.change(&ledger, &self.retry, allocate).await?)
    }
}

#[derive(Args)]
pub struct Peek {
    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    target: Target,
}

impl Peek {
    pub async fn run(self) -> Result {
        let grants = self.target.connect().await?.peek(self.selection).await?;
        print_grants(self.target.remote.format, &grants)
    }
}

#[derive(Args)]
pub struct Free {
    /// The handles, like 3-99,200
    #[arg(required = true, value_delimiter = ',')]
    ranges: Vec<Extent>,
    /// Refuse unless they all have this generation
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    generation: Option<u64>,
    #[command(flatten)]
    retry: Retry,
    #[command(flatten)]
    target: Target,
}

impl Free {
    pub async fn run(self) -> Result {
        let Target { ledger, remote } = self.target;
        let free = async |ledger: &Ledger| match self.generation.and_then(Generation::new) {
            Some(generation) => {
                let grants = self.ranges.iter().map(|&extent| Grant::new(extent, generation));
                ledger.free(&grants.collect::<Vec<_>>()).await
            }
            None => ledger.free_any_generation(&self.ranges).await,
        };
        let freed = remote.change(&ledger, &self.retry, free).await?;
        remote
            .format
            .print(json!({ "freed": wide(freed) }), format!("freed {}", counted(freed, "handle")))
    }
}

#[derive(Args)]
pub struct Claim {
    /// The handles, like 3-99,200
    #[arg(required = true, value_delimiter = ',')]
    ranges: Vec<Extent>,
    /// On a paused ledger: mark them as in use, whichever list they are on
    #[arg(long)]
    adopt: bool,
    #[command(flatten)]
    retry: Retry,
    #[command(flatten)]
    target: Target,
}

impl Claim {
    pub async fn run(self) -> Result {
        let Target { ledger, remote } = self.target;
        let claim = async |ledger: &Ledger| match self.adopt {
            true => ledger.adopt(&self.ranges).await,
            false => ledger.claim(&self.ranges).await,
        };
        print_grants(remote.format, &remote.change(&ledger, &self.retry, claim).await?)
    }
}

#[derive(Args)]
pub struct Resolve {
    /// The handle, like 200 or 0xc8
    handle: Handle,
    #[command(flatten)]
    target: Target,
}

impl Resolve {
    pub async fn run(self) -> Result {
        let handle = self.handle;
        let found = self.target.connect().await?.resolve(handle).await?;
        let text = match (found.list, found.generation) {
            (_, Some(generation)) => format!("{handle} is allocated, generation {generation}"),
            (Some(List::Free), _) => format!("{handle} is free"),
            (Some(list), _) => format!("{handle} is waiting on the {list} list"),
            (None, _) => format!("{handle} is outside the ledger's ranges"),
        };
        let json = json!({
            "handle": wide(handle),
            "state": found.list.map_or("out_of_range".into(), list_key),
            "generation": found.generation.map(wide),
        });
        self.target.remote.format.print(json, text)
    }
}

#[derive(Args)]
pub struct Extents {
    /// Which list
    #[arg(default_value = "allocated")]
    list: ListName,
    #[command(flatten)]
    target: Target,
}

impl Extents {
    /// Prints as it receives, so the columns are as wide as a handle can be.
    pub async fn run(self) -> Result {
        let list = List::from(self.list);
        let mut extents = self.target.connect().await?.extents(list).await?;
        let bar = match io::stdout().is_terminal() {
            true => ProgressBar::hidden(),
            false => progress("listing", "{human_pos} extents", None),
        };
        let mut out = BufWriter::new(io::stdout().lock());
        if self.target.remote.format.json {
            write!(out, "{{\"list\": \"{}\", \"extents\": ", list_key(list))?;
            let mut array = JsonArray::default();
            while let Some(listed) = extents.next().await? {
                array.push(&mut out, &extent_json(listed.extent, listed.generation))?;
                bar.inc(1);
            }
            array.end(&mut out)?;
            writeln!(out, "}}")?;
        } else {
            let generation = if list == List::Allocated { "  GENERATION" } else { "" };
            writeln!(out, "{:>20}  {:>20}  {:>20}{generation}", "FIRST", "LAST", "COUNT")?;
            while let Some(listed) = extents.next().await? {
                let extent = listed.extent;
                write!(out, "{:>20}  {:>20}  {:>20}", extent.first, extent.last, extent.count())?;
                match listed.generation {
                    Some(generation) => writeln!(out, "  {generation:>10}")?,
                    None => writeln!(out)?,
                }
                bar.inc(1);
            }
        }
        Ok(out.flush()?)
    }
}
