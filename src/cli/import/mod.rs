//! `import`: making ledgers from another system's configuration and its list of handles in use.
//!
//! The files are read into a plan for each ledger, which is then sent to the server and reported.

mod directives;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod orangefs;
mod plan;
mod report;
mod send;
mod spool;

use std::{
    fmt::Display,
    io::{self, Write},
    path::PathBuf,
};

use clap::{Args, Subcommand};
use itertools::Itertools;
use serde_json::{Value, json};

use self::{
    orangefs::{Config, FileSystem},
    plan::Plan,
    report::Outcome,
};
use super::{Failure, Result, remote::Remote};
use crate::{
    ledger::{Refusal, check_name},
    text::in_file,
};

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

fn owner_name(text: &str) -> std::result::Result<String, Refusal> {
    check_name("owner", text).map(|()| text.into())
}

fn ledger_name(text: &str) -> std::result::Result<String, Refusal> {
    check_name("ledger", text).map(|()| text.into())
}

fn warn(what: impl Display) {
    drop(writeln!(io::stderr(), "warning: {what}"));
}

/// The first ten names, quoted, for a message.
fn some_of<'a>(names: impl ExactSizeIterator<Item = &'a String>) -> String {
    let more = if names.len() > 10 { ", ..." } else { "" };
    names.take(10).map(|name| format!("{name:?}")).join(", ") + more
}

impl ImportCommand {
    /// Everything is checked, by the server too, before anything is changed.
    pub async fn run(self) -> Result {
        let Self::Orangefs(import) = self;
        let mut plans: Vec<Plan> =
            import.file_systems()?.into_iter().map(|it| Plan::new(&import, it)).try_collect()?;
        let mut reports = Vec::new();
        if import.dry_run {
            for plan in &plans {
                plan.check_new_names().map_err(|why| Failure::Other(why.to_string()))?;
            }
            reports.extend(plans.iter().map(|plan| plan.report(Outcome::WouldImport, None)));
        } else {
            let client = import.remote.connect().await?;
            if import.hold {
                client.refuse_old_server("hold on an import's free handles").await?;
            }
            for plan in &plans {
                plan.check_with(&client).await?;
            }
            for plan in &mut plans {
                let outcome = plan.carry_out(&client).await?;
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
    /// The file systems to import: those in which the alias has ranges, or the one that is named.
    fn file_systems(&self) -> Result<Vec<FileSystem>> {
        let Config { aliases, mut file_systems, warnings } = Config::read(&self.orangefs_config)?;
        let alias = &self.alias;
        for warning in &warnings.first {
            warn(warning);
        }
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
}
