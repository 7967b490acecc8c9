//! `owner ...`: the commands that manage owners and their handles.

use std::{path::PathBuf, time::Duration};

use clap::{ArgGroup, Args, Subcommand};
use itertools::Itertools;
use serde_json::{Value, json};

use crate::{
    Extent, Ledger, Owner,
    cli::{
        Result,
        files::listing,
        output::{exact, extents_json, headed_table, roughly},
        remote::{Retry, Target},
    },
    client::{self, OwnerInfo, Reconciled},
    console::{counted, duration, facts},
    extent::count_handles,
    json::{self, wide},
};

#[derive(Subcommand)]
pub enum OwnerCommand {
    /// List the owners, with how many handles each holds
    List(Target),
    /// Show one owner
    Show {
        /// The owner's name
        name: String,
        #[command(flatten)]
        target: Target,
    },
    /// Begin a new incarnation, and refuse the older ones from now on
    Start {
        #[command(flatten)]
        change: Change,
        /// Free all its handles if it is not renewed for this long
        #[arg(long, value_name = "DURATION", value_parser = duration)]
        lease: Option<Duration>,
    },
    /// Start the term of its lease again
    Renew {
        /// The owner's name
        name: String,
        /// From `owner start`
        #[arg(long, value_name = "N", env = "TROVE_LEDGER_INCARNATION")]
        incarnation: u64,
        #[command(flatten)]
        target: Target,
    },
    /// Free what it held at its start, but for the handles in a file
    Reconcile(Reconcile),
    /// Set or remove the most handles that it may hold
    Quota {
        #[command(flatten)]
        change: Change,
        /// A number of handles, or "none"
        #[arg(value_parser = quota)]
        quota: Quota,
    },
    /// Give handles to another owner or to none
    Transfer(Transfer),
    /// Free all its handles, and refuse its running incarnation from now on
    ReleaseAll(Change),
    /// Forget an owner that holds no handles
    Delete(Change),
}

#[derive(Clone, Copy)]
pub struct Quota(Option<u64>);

fn quota(text: &str) -> std::result::Result<Quota, &'static str> {
    let number = (!text.eq_ignore_ascii_case("none")).then(|| text.parse());
    number.transpose().map(Quota).map_err(|_| "write a number of handles, or none")
}

#[derive(Args)]
pub struct Change {
    /// The owner's name
    name: String,
    #[command(flatten)]
    retry: Retry,
    #[command(flatten)]
    target: Target,
}

impl Change {
    async fn make<T>(&self, call: impl AsyncFnOnce(&Owner) -> client::Result<T>) -> Result<T> {
        self.target.change(&self.retry, async |ledger| call(&ledger.owner(&self.name)).await).await
    }

    fn print(&self, mut json: Value, text: String) -> Result {
        json["owner"] = self.name.as_str().into();
        self.target.print(json, format!("owner {:?}: {text}", self.name))
    }
}

impl OwnerCommand {
    pub async fn run(self) -> Result {
        match self {
            Self::List(target) => list(&target).await,
            Self::Show { name, target } => {
                let info = target.connect().await?.owner(&name).info().await?;
                let names = HEADING.map(str::to_lowercase);
                target.print(
                    json::owner(&info),
                    facts(names.iter().map(String::as_str).zip(row(&info))),
                )
            }
            Self::Start { change, lease } => {
                let incarnation =
                    change.make(async |it| it.start(lease).await).await?.incarnation();
                let text = format!("started incarnation {}", incarnation.unwrap_or_default());
                change.print(json!({ "incarnation": incarnation.map(wide) }), text)
            }
            Self::Renew { name, incarnation, target } => {
                let owner = target.connect().await?.owner(&name).with_incarnation(incarnation);
                let term = owner.renew().await?;
                let text =
                    term.map_or("has no lease".into(), |it| format!("renewed for {}", exact(it)));
                let json =
                    json!({ "owner": name, "lease_seconds": term.map(|it| it.as_secs_f64()) });
                target.print(json, format!("owner {name:?}: {text}"))
            }
            Self::Reconcile(command) => command.run().await,
            Self::Quota { change, quota: Quota(quota) } => {
                change.make(async |owner| owner.set_quota(quota).await).await?;
                let text = quota.map_or("no quota".into(), |it| {
                    format!("a quota of {}", counted(it, "handle"))
                });
                change.print(json!({ "quota": quota.map(wide) }), text)
            }
            Self::Transfer(command) => command.run().await,
            Self::ReleaseAll(change) => {
                let freed = change.make(async |owner| owner.forced().release_all().await).await?;
                change.print(
                    json!({ "freed": wide(freed) }),
                    format!("freed {}", counted(freed, "handle")),
                )
            }
            Self::Delete(change) => {
                change.make(Owner::delete).await?;
                change.print(json!({}), "deleted".into())
            }
        }
    }
}

const HEADING: [&str; 9] = [
    "OWNER",
    "STATE",
    "LEASE",
    "INCARNATION",
    "HANDLES",
    "EXTENTS",
    "UNCONFIRMED",
    "QUOTA",
    "LAST HEARD",
];

fn row(info: &OwnerInfo) -> [String; 9] {
    let lease = info
        .lease
        .zip(info.lease_left)
        .map(|(term, left)| format!("{} left of {}", roughly(left.as_secs_f64()), exact(term)));
    let ago = info.last_heard_at.map(|at| at.elapsed().unwrap_or_default().as_secs());
    let number = |number: Option<u64>| number.map_or("-".into(), |number| number.to_string());
    [
        info.name.clone(),
        info.state.to_string(),
        lease.unwrap_or("-".into()),
        number(info.incarnation),
        info.held.handles.to_string(),
        info.held.extents.to_string(),
        info.unconfirmed.to_string(),
        number(info.quota),
        ago.map_or("-".into(), |ago| format!("{} ago", roughly(ago as f64))),
    ]
}

async fn list(target: &Target) -> Result {
    let owners = target.connect().await?.owners().await?;
    target.print(
        json!({ "owners": owners.iter().map(json::owner).collect::<Value>() }),
        headed_table(3, HEADING, owners.iter().map(row)),
    )
}

#[derive(Args)]
pub struct Reconcile {
    /// The owner's name
    name: String,
    /// Every handle that it uses, listed after its start: one handle or range on each line
    #[arg(required_unless_present = "none")]
    file: Option<PathBuf>,
    /// It uses no handles at all
    #[arg(long, conflicts_with = "file")]
    none: bool,
    /// From `owner start`. A dry run without it shows what would happen after a start
    #[arg(
        long,
        value_name = "N",
        env = "TROVE_LEDGER_INCARNATION",
        required_unless_present = "dry_run"
    )]
    incarnation: Option<u64>,
    /// Show what would be freed, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    target: Target,
}

impl Reconcile {
    async fn run(self) -> Result {
        let in_use = self.file.as_deref().map(listing::read).transpose()?.unwrap_or_default();
        let owner = self.target.connect().await?.owner(&self.name);
        let owner = owner.with_incarnation(self.incarnation.unwrap_or(0));
        let Reconciled { freed, freed_extents, missing, missing_extents } = match self.dry_run {
            true => owner.reconcile_dry_run(in_use.untagged()).await?,
            false => owner.reconcile(in_use.untagged()).await?,
        };

        let listed = |count: u64, extents: &[Extent]| {
            let more = if count_handles(extents.iter().copied()) < count { ",..." } else { "" };
            let colon = if count > 0 { ": " } else { "" };
            format!("{}{colon}{}{more}", counted(count, "handle"), extents.iter().join(","))
        };
        let done = if self.dry_run { "would free" } else { "freed" };
        let mut text = format!("{done} {}", listed(freed, &freed_extents));
        if missing > 0 {
            text += &format!(
                "\nlisted, but not the owner's to use: {}",
                listed(missing, &missing_extents)
            );
        }
        let json = json!({
            "owner": self.name,
            "dry_run": self.dry_run,
            "freed": wide(freed),
            "freed_extents": extents_json(&freed_extents),
            "missing": wide(missing),
            "missing_extents": extents_json(&missing_extents),
        });
        self.target.print(json, text)
    }
}

#[derive(Args)]
#[command(group = ArgGroup::new("which").required(true), group = ArgGroup::new("receiver").required(true))]
pub struct Transfer {
    /// The handles, like 3-99,200
    #[arg(group = "which", value_delimiter = ',')]
    ranges: Vec<Extent>,
    /// All the handles of --from, whose running incarnation is refused from now on
    #[arg(long, group = "which", requires = "from")]
    all: bool,
    /// Refuse unless they are this owner's
    #[arg(long, value_name = "NAME")]
    from: Option<String>,
    /// Act as this incarnation of --from, instead of overruling it as an operator
    #[arg(long, value_name = "N", requires = "from")]
    incarnation: Option<u64>,
    /// The new owner
    #[arg(long, group = "receiver", value_name = "NAME")]
    to: Option<String>,
    /// Leave them with no owner
    #[arg(long, group = "receiver")]
    to_none: bool,
    #[command(flatten)]
    retry: Retry,
    #[command(flatten)]
    target: Target,
}

impl Transfer {
    async fn run(self) -> Result {
        let to = self.to.as_deref();
        let acting =
            |owner: Owner| self.incarnation.map_or(owner.forced(), |it| owner.with_incarnation(it));
        let transfer =
            async |ledger: &Ledger| match self.from.map(|name| acting(ledger.owner(&name))) {
                Some(from) if self.all => from.transfer_all(to).await,
                Some(from) => from.ledger().transfer(self.ranges, to).await,
                None => ledger.transfer(self.ranges, to).await,
            };
        let count = self.target.change(&self.retry, transfer).await?;
        let receiver = to.map_or("no owner".into(), |name| format!("owner {name:?}"));
        let text = format!("transferred {} to {receiver}", counted(count, "handle"));
        self.target.print(json!({ "transferred": wide(count), "to": to }), text)
    }
}
