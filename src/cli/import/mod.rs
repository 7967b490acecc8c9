//! `import`: making ledgers from another system's configuration and its list of handles in use.

mod directives;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod orangefs;
mod spool;

use std::{
    fmt::Display,
    io::{self, Write},
    path::{Path, PathBuf},
};

use clap::{Args, Subcommand};
use itertools::Itertools;
use serde_json::{Value, json};

use self::{
    orangefs::{Config, FileSystem},
    spool::{Spool, fingerprint},
};
use super::{
    Failure, Result,
    files::listing::{self, Collection, Form},
    output::{exact, extent_json, reading, roughly},
    remote::Remote,
};
use crate::{
    Client, Extent, MAX_EXTENTS,
    client::{Stats, duration_message},
    console::{counted, facts, progress},
    json::wide,
    ledger::{Refusal, check_name, check_visible},
    proto::{
        ImportRequest,
        import_request::{Begin, Claim, Finish, Step},
        messages,
    },
    text::in_file,
};

/// The position at which OrangeFS takes a scan to have ended, although it is also a handle.
const END_OF_SCAN: u64 = 2_147_483_645;

#[derive(Subcommand)]
pub enum ImportCommand {
    /// Create a ledger for each file system of one OrangeFS server
    Orangefs(Import),
}

#[derive(Args)]
pub struct Import {
    /// The OrangeFS server configuration
    #[arg(value_name = "CONFIG")]
    orangefs_config: PathBuf,
    /// The server whose ranges to take, by its alias in the configuration
    #[arg(long)]
    alias: String,
    /// The handles in use: the output of pvfs2-showcoll, or one handle or range on each line; - for standard input
    #[arg(long, value_name = "LISTING")]
    used: Option<PathBuf>,
    /// Import only this file system
    #[arg(long, value_name = "NAME")]
    filesystem: Option<String>,
    /// Name the ledger this, and not as the file system is named
    #[arg(long = "as", value_name = "NAME", value_parser = ledger_name)]
    ledger: Option<String>,
    /// Make all free handles wait one reuse delay, since OrangeFS may have freed some just before
    #[arg(long)]
    hold: bool,
    /// Give the handles in use to this owner
    #[arg(long, value_name = "NAME", value_parser = owner_name)]
    owner: Option<String>,
    /// Check the files and show what they give, without calling the server
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    remote: Remote,
}

/// One ledger to make.
struct Plan {
    ledger: String,
    hold: bool,
    file_system: FileSystem,
    ranges: Vec<Extent>,
    /// If it lies in the ranges.
    root: Option<Extent>,
    /// The handles of the listing, with repeats. `None` if there is no listing.
    listed: Option<u64>,
    in_use: Spool,
    /// Empty for none.
    owner: String,
    fingerprint: u64,
}

fn owner_name(text: &str) -> std::result::Result<String, Refusal> {
    check_name("owner", text).map(|()| text.into())
}

fn ledger_name(text: &str) -> std::result::Result<String, Refusal> {
    check_name("ledger", text).map(|()| text.into())
}

fn warn(what: impl Display) {
    drop(writeln!(io::stderr(), "warning: {what}"));
}

fn spool_failed(error: io::Error) -> Failure {
    Failure::Other(format!(
        "cannot use a temporary file: {error}; set TMPDIR to a folder with room"
    ))
}

fn some_of<'a>(names: impl ExactSizeIterator<Item = &'a String>) -> String {
    let more = if names.len() > 10 { ", ..." } else { "" };
    names.take(10).map(|name| format!("{name:?}")).join(", ") + more
}

impl ImportCommand {
    /// Everything is checked, by the server too, before anything is changed.
    pub async fn run(self) -> Result {
        let Self::Orangefs(import) = self;
        let mut plans: Vec<Plan> =
            import.file_systems()?.into_iter().map(|it| import.plan(it)).try_collect()?;
        let mut reports = Vec::new();
        if import.dry_run {
            for plan in &plans {
                plan.check_new_names().map_err(|why| Failure::Other(why.to_string()))?;
            }
            reports.extend(plans.iter().map(|plan| plan.report("would_import", None)));
        } else {
            let client = import.remote.connect().await?;
            if import.hold {
                client.refuse_old_server("hold on an import's free handles").await?;
            }
            for plan in &plans {
                plan.send(&client, plan.begin(true)).await?;
            }
            for plan in &mut plans {
                let outcome =
                    if plan.carry_out(&client).await? { "imported" } else { "already_imported" };
                let stats = client.ledger(&plan.ledger).stats().await?;
                reports.push(plan.report(outcome, Some(stats)));
            }
        }
        let (ledgers, texts): (Vec<Value>, Vec<String>) = reports.into_iter().unzip();
        import
            .remote
            .format
            .print(json!({ "alias": import.alias, "ledgers": ledgers }), texts.join("\n\n"))
    }
}

impl Import {
    fn file_systems(&self) -> Result<Vec<FileSystem>> {
        let (Config { aliases, mut file_systems, warnings }, alias) =
            (Config::read(&self.orangefs_config)?, &self.alias);
        warnings.first.iter().for_each(warn);
        if warnings.more > 0 {
            warn(format_args!("and {} more of those", warnings.more));
        }
        let refuse = |why: String| Err(in_file(&self.orangefs_config)(why).into());
        let names = |all: &[FileSystem]| some_of(all.iter().map(|it| &it.name));
        if !aliases.contains(alias) {
            return refuse(format!(
                "it has no alias {alias:?}; its aliases are {}",
                some_of(aliases.iter())
            ));
        }
        if let Some(name) = &self.filesystem {
            if file_systems.iter().all(|it| it.name != *name) {
                return refuse(format!(
                    "it has no file system {name:?}; it has {}",
                    names(&file_systems)
                ));
            }
            file_systems.retain(|it| it.name == *name);
        }
        let considered = names(&file_systems);
        file_systems.retain(|it| !it.ranges_of(alias).is_empty());
        match file_systems.len() {
            0 => refuse(format!(
                "alias {alias:?} has no Range in {considered}; there is nothing to import"
            )),
            2.. if self.used.is_some() => refuse(format!(
                "a listing is of one file system, and {alias:?} has {}; pick one with --filesystem",
                names(&file_systems)
            )),
            2.. if self.ledger.is_some() => refuse(format!(
                "--as names one ledger, and {alias:?} has {}; pick one with --filesystem",
                names(&file_systems)
            )),
            _ => Ok(file_systems),
        }
    }

    fn plan(&self, file_system: FileSystem) -> Result<Plan> {
        let (ranges, name) = (file_system.ranges_of(&self.alias), &file_system.name);
        let ledger = self.ledger.clone().map_or_else(|| ledger_name(name), Ok).map_err(|why| {
            file_system.named_at.fault(format_args!("{why}; give it another with --as NAME"))
        })?;
        if ranges.len() > MAX_EXTENTS {
            let why =
                format!("{name:?} has over {MAX_EXTENTS} separate ranges for {:?}", self.alias);
            return Err(in_file(&self.orangefs_config)(why).into());
        }
        let covers = |extent: Extent| {
            let range = ranges.get(ranges.partition_point(|range| range.last < extent.first));
            range.is_some_and(|range| range.first <= extent.first && extent.last <= range.last)
        };
        let root = Some(Extent::from(file_system.root)).filter(|&root| covers(root));
        let mut in_use = Spool::new().map_err(spool_failed)?;
        root.into_iter().try_for_each(|root| in_use.push(root)).map_err(spool_failed)?;

        // Each part is turned differently, so that no handle can stand in for a range.
        let sum = |extents: &[Extent]| {
            extents.iter().copied().map(fingerprint).fold(0, u64::wrapping_add)
        };
        let (mut all, mut listed) =
            (sum(&ranges).rotate_left(21) ^ sum(root.as_slice()).rotate_left(42), 0_u64);
        if let Some(path) = &self.used {
            let (mut lowest, mut has_root) = (u64::MAX, false);
            let take = |extent: Extent| {
                if !covers(extent) {
                    let alias = &self.alias;
                    return Err(format!(
                        "{extent} is not in the ranges of {alias:?} in {name:?}; give that server's listing"
                    ));
                }
                (all, listed) =
                    (all.wrapping_add(fingerprint(extent)), listed.saturating_add(extent.count()));
                lowest = lowest.min(extent.first);
                has_root |= (extent.first..=extent.last).contains(&file_system.root.get());
                in_use.push(extent).map_err(|error| spool_failed(error).to_string())
            };
            let collection = Collection { name, id: file_system.id };
            let form = reading(path, |input| listing::scan(input, Some(collection), take))?;
            if let Some(root) = root.filter(|_| !has_root) {
                lacks_root(path, form, root, listed)?;
            } else if form == Form::Showcoll
                && listed > 0
                && lowest > END_OF_SCAN
                && covers(Extent { first: END_OF_SCAN, last: END_OF_SCAN })
            {
                warn(in_file(path)(format!(
                    "it ends above handle {END_OF_SCAN}, where pvfs2-showcoll can stop early; \
                     check that the server has {listed} objects"
                )));
            }
        }
        in_use.rewind().map_err(spool_failed)?;
        let listed = self.used.as_ref().map(|_| listed);
        let owner = self.owner.clone().unwrap_or_default();
        let fingerprint = all ^ xxhash_rust::xxh3::xxh3_64(owner.as_bytes());
        Ok(Plan {
            ledger,
            hold: self.hold,
            file_system,
            ranges,
            root,
            listed,
            in_use,
            owner,
            fingerprint,
        })
    }
}

/// The tool can stop half way and report success. A plain list may leave the root to the import.
fn lacks_root(path: &Path, form: Form, root: Extent, listed: u64) -> Result {
    let lacks = match listed {
        0 => "it lists no object, not even the root, which is this server's".into(),
        _ => format!(
            "it lists {} but not the root, {root}, which is this server's",
            counted(listed, "object")
        ),
    };
    if form == Form::Showcoll {
        let why = format!("{lacks}, so pvfs2-showcoll stopped early; see docs/orangefs.md");
        return Err(in_file(path)(why).into());
    }
    warn(in_file(path)(format!(
        "{lacks}; the root is claimed all the same, but check that the list is whole"
    )));
    Ok(())
}

impl Plan {
    /// For a dry run. Otherwise the server checks them, since it knows whether they are new.
    fn check_new_names(&self) -> std::result::Result<(), Refusal> {
        if self.ledger == "default" {
            warn("every new store has a ledger named \"default\"; delete that, or use --as NAME");
        }
        check_visible("ledger", &self.ledger)?;
        check_visible("owner", &self.owner)
    }

    fn begin(&self, check_only: bool) -> Step {
        let (ranges, reuse_delay) =
            (messages(&self.ranges), Some(duration_message(self.file_system.delay)));
        Step::Begin(Begin { ranges, reuse_delay, lists_handles: self.listed.is_some(), check_only })
    }

    /// Returns whether the import is whole.
    async fn send(&self, client: &Client, step: Step) -> Result<bool> {
        let (ledger, owner) = (self.ledger.clone(), self.owner.clone());
        Ok(client
            .import(ImportRequest {
                ledger,
                owner,
                fingerprint: self.fingerprint,
                step: Some(step),
            })
            .await?)
    }

    /// Returns false if it had been done before.
    async fn carry_out(&mut self, client: &Client) -> Result<bool> {
        let finish = Step::Finish(Finish { hold: self.hold });
        if self.send(client, self.begin(false)).await? {
            if self.hold {
                self.send(client, finish).await?;
            }
            return Ok(false);
        }
        let bar =
            progress("claiming", "{wide_bar} {percent}%, {eta} left", Some(self.in_use.extents));
        while let Some((count, extents)) = self.in_use.next_chunk().map_err(spool_failed)? {
            self.send(client, Step::Claim(Claim { extents: messages(&extents) })).await?;
            bar.inc(count);
        }
        self.send(client, finish).await
    }

    fn report(&self, outcome: &str, stats: Option<Stats>) -> (Value, String) {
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
        } else if wait.is_none() && outcome != "already_imported" {
            warn(format_args!(
                "{name:?} gives out at once even handles that OrangeFS has just freed; to make them \
                 wait, repeat with --hold before the ledger is used"
            ));
        }
        let allocated = stats.map(|stats| stats.allocated.handles);
        let json = json!({
            "ledger": name,
            "outcome": outcome,
            "ranges": self.ranges.iter().map(|&range| extent_json(range, None)).collect::<Value>(),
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
            .filter(|line| outcome != "already_imported" || line.0 == "reuse delay")
            .chain(allocated)
            .chain([("free handles", free)]);
        (json, format!("{} ledger {name:?}\n{}", outcome.replace('_', " "), facts(lines)))
    }
}
