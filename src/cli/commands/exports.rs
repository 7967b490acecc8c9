//! `export ...`: the commands that manage exports.

use clap::{ArgGroup, Args, Subcommand};
use serde_json::{Value, json};

use crate::{
    Handle, Ledger,
    cli::{
        Failure, Result,
        output::{headed_table, object_json},
        remote::{Retry, Target},
    },
    client::{self, Export, ExportRules},
};

#[derive(Subcommand)]
pub enum ExportCommand {
    /// Create an export
    Create {
        #[command(flatten)]
        change: Change,
        /// Its root, an allocated handle
        #[arg(long, value_name = "HANDLE")]
        root: Handle,
        /// Allow only clients in these networks, like 10.0.0.0/8,fd00::/8 [default: any client]
        #[arg(long, value_name = "NETWORKS", value_delimiter = ',')]
        allow: Vec<String>,
        /// Deny writes
        #[arg(long)]
        read_only: bool,
        /// Deny handles whose parents do not lead to the root
        #[arg(long)]
        subtree_check: bool,
    },
    /// Change some of an export's rules, for the tokens already issued as well
    Update(Update),
    /// Delete an export, which denies its tokens for good
    Delete(Change),
    /// List the exports
    List(Target),
}

#[derive(Args)]
pub struct Change {
    /// The export's name
    name: String,
    #[command(flatten)]
    retry: Retry,
    #[command(flatten)]
    target: Target,
}

impl Change {
    async fn make(
        &self,
        done: &str,
        call: impl AsyncFnOnce(&Ledger, &str) -> client::Result<()>,
    ) -> Result {
        let name = &self.name;
        self.target.change(&self.retry, async |ledger| call(ledger, name).await).await?;
        self.target.print(json!({ "export": name }), format!("{done} export {name:?}"))
    }
}

#[derive(Args)]
#[command(group = ArgGroup::new("rules").required(true).multiple(true))]
pub struct Update {
    #[command(flatten)]
    change: Change,
    /// The new root
    #[arg(long, group = "rules", value_name = "HANDLE")]
    root: Option<Handle>,
    /// The networks to allow, instead of those before
    #[arg(long, group = "rules", value_name = "NETWORKS", value_delimiter = ',')]
    allow: Vec<String>,
    /// Allow any client
    #[arg(long, group = "rules", conflicts_with = "allow")]
    allow_any: bool,
    /// Whether to deny writes
    #[arg(long, group = "rules", value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    read_only: Option<bool>,
    /// Whether to deny handles whose parents do not lead to the root
    #[arg(long, group = "rules", value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    subtree_check: Option<bool>,
}

impl Update {
    async fn run(self) -> Result {
        let name = &self.change.name;
        let exports = self.change.target.connect().await?.exports().await?;
        let old = exports.into_iter().find(|export| export.name == *name).ok_or_else(|| {
            Failure::Other(format!("there is no export named {name:?} in this ledger; create it"))
        })?;
        let networks =
            if self.allow.is_empty() && !self.allow_any { old.networks } else { self.allow };
        let rules =
            self.root.map_or(ExportRules::new(old.root), ExportRules::new).networks(networks);
        let rules = rules.read_only(self.read_only.unwrap_or(old.read_only));
        let rules = rules.subtree_check(self.subtree_check.unwrap_or(old.subtree_check));
        self.change
            .make("updated", async |ledger, name| ledger.update_export(name, rules).await)
            .await
    }
}

impl ExportCommand {
    pub async fn run(self) -> Result {
        match self {
            Self::Create { change, root, allow, read_only, subtree_check } => {
                let rules = ExportRules::new(root).networks(allow);
                let rules = rules.read_only(read_only).subtree_check(subtree_check);
                change
                    .make("created", async |ledger, name| ledger.create_export(name, rules).await)
                    .await
            }
            Self::Update(command) => command.run().await,
            Self::Delete(change) => change.make("deleted", Ledger::delete_export).await,
            Self::List(target) => list(&target).await,
        }
    }
}

pub fn export_json(export: &Export) -> Value {
    json!({
        "export": export.name,
        "number": export.number,
        "root": object_json(export.root),
        "networks": export.networks,
        "read_only": export.read_only,
        "subtree_check": export.subtree_check,
    })
}

async fn list(target: &Target) -> Result {
    let exports = target.connect().await?.exports().await?;
    let row = |export: &Export| {
        [
            export.name.clone(),
            if export.read_only { "read-only" } else { "read-write" }.into(),
            if export.subtree_check { "checked" } else { "unchecked" }.into(),
            if export.networks.is_empty() { "any".into() } else { export.networks.join(",") },
            export.root.first().to_string(),
        ]
    };
    let heading = ["EXPORT", "ACCESS", "SUBTREE", "CLIENTS", "ROOT"];
    target.print(
        json!({ "exports": exports.iter().map(export_json).collect::<Value>() }),
        headed_table(4, heading, exports.iter().map(row)),
    )
}
