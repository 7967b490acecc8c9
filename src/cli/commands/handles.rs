//! The commands that allocate, free and look at handles.

use std::io::{self, BufWriter, IsTerminal, Write};

use clap::Args;
use indicatif::ProgressBar;
use serde_json::{Value, json};

use super::tokens::{tokens_json, tokens_text};
use crate::{
    Allocation, Extent, Grant, Handle, Ledger, List,
    cli::{
        Failure, Result,
        output::{extent_json, headed_table},
        remote::{Acting, ListName, Live, Signing, Target},
    },
    console::{JsonArray, counted, progress},
    extent::parse_number,
    json::{list_key, wide},
};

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
    /// Take them as one unbroken block
    #[arg(long, conflicts_with = "partial")]
    contiguous: bool,
    /// Start the block at a multiple of this power of two
    #[arg(long, value_name = "A", requires = "contiguous", value_parser = power_of_two)]
    align: Option<u64>,
}

fn power_of_two(text: &str) -> std::result::Result<u64, String> {
    match parse_number(text).map_err(|error| error.to_string())? {
        number if number.is_power_of_two() => Ok(number),
        _ => Err("it is not a power of two; use 1, 2, 4, 8 and so on".into()),
    }
}

impl From<Selection> for Allocation {
    fn from(Selection { count, within, partial, contiguous, align }: Selection) -> Self {
        let allocation = Self::new(count).within(within);
        let allocation =
            if contiguous { allocation.aligned(align.unwrap_or(1)) } else { allocation };
        if partial { allocation.partial() } else { allocation }
    }
}

fn grants_json(grants: impl IntoIterator<Item = Grant>) -> Value {
    grants.into_iter().map(|grant| extent_json(grant.extent(), Some(grant.generation()))).collect()
}

fn print_grants(target: &Target, grants: &[Grant]) -> Result {
    let row = |grant: &Grant| {
        let extent = grant.extent();
        [extent.to_string(), extent.count().to_string(), grant.generation().to_string()]
    };
    let heading = ["HANDLES", "COUNT", "GENERATION"];
    target.print(
        json!({ "grants": grants_json(grants.iter().copied()) }),
        headed_table(1, heading, grants.iter().map(row)),
    )
}

#[derive(Args)]
pub struct Alloc {
    #[command(flatten)]
    selection: Selection,
    /// Also print each handle's token
    #[arg(long)]
    tokens: bool,
    #[command(flatten)]
    signing: Signing,
    #[command(flatten)]
    acting: Acting,
}

impl Alloc {
    pub async fn run(self) -> Result {
        let Self { selection, tokens, signing, acting } = self;
        if !tokens && !signing.is_given() {
            let grants = acting.change(async |ledger| ledger.allocate(selection).await).await?;
            return print_grants(&acting.target, &grants);
        }
        let allocate =
            async |ledger: &Ledger| signing.of(ledger).allocate_with_tokens(selection).await;
        let signed = acting.change(allocate).await?;
        let grants = grants_json(signed.iter().map(|&(grant, _)| grant));
        acting.target.print(
            json!({ "grants": grants, "tokens": tokens_json(&signed) }),
            tokens_text(&signed),
        )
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
        print_grants(&self.target, &grants)
    }
}

#[derive(Args)]
pub struct Free {
    /// The handles, like 3-99,200
    #[arg(required = true, value_delimiter = ',')]
    ranges: Vec<Extent>,
    #[command(flatten)]
    live: Live,
    #[command(flatten)]
    acting: Acting,
}

impl Free {
    pub async fn run(self) -> Result {
        let free = async |ledger: &Ledger| match self.live.generation() {
            Some(generation) => {
                let grant = |&extent: &Extent| Grant::new(extent, generation);
                ledger.free(&self.ranges.iter().map(grant).collect::<Vec<_>>()).await
            }
            None => ledger.free_any_generation(&self.ranges).await,
        };
        let freed = self.acting.change(free).await?;
        self.acting
            .target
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
    acting: Acting,
}

impl Claim {
    pub async fn run(self) -> Result {
        let claim = async |ledger: &Ledger| match self.adopt {
            true => ledger.adopt(&self.ranges).await,
            false => ledger.claim(&self.ranges).await,
        };
        print_grants(&self.acting.target, &self.acting.change(claim).await?)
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
        let mut text = match (found.list, found.generation) {
            (_, Some(generation)) => {
                let owner = found.owner.as_ref().map(|name| format!(", owner {name:?}"));
                format!(
                    "{handle} is allocated, generation {generation}{}",
                    owner.unwrap_or_default()
                )
            }
            (Some(List::Free), _) => format!("{handle} is free"),
            (Some(list), _) => format!("{handle} is waiting on the {list} list"),
            (None, _) => format!("{handle} is outside the ledger's ranges"),
        };
        let mut json = json!({
            "handle": wide(handle),
            "state": found.list.map_or("out_of_range".into(), list_key),
            "generation": found.generation.map(wide),
            "owner": found.owner,
        });
        if found.reserved {
            json["reserved"] = true.into();
            text += "; only a claim can take it";
        }
        self.target.print(json, text)
    }
}

#[derive(Args)]
pub struct Extents {
    /// Which list
    #[arg(default_value = "allocated")]
    list: ListName,
    /// Only the handles that this owner holds
    #[arg(long, value_name = "NAME")]
    owner: Option<String>,
    #[command(flatten)]
    target: Target,
}

impl Extents {
    /// Prints as it receives, so the columns are as wide as a handle can be.
    pub async fn run(self) -> Result {
        let list = List::from(self.list);
        let ledger = self.target.connect().await?;
        let mut extents = match self.owner {
            None => ledger.extents(list).await?,
            Some(name) if list == List::Allocated => ledger.owner(&name).extents().await?,
            Some(_) => {
                return Err(Failure::Other(format!(
                    "handles on the {list} list have no owner; list the allocated ones"
                )));
            }
        };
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
