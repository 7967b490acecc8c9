//! `cluster`: showing and changing the members, and which of them leads.

use clap::Subcommand;
use serde_json::json;

use super::store::format_text;
use crate::{
    Client, ErrorKind,
    cli::{Result, output::headed_table, remote::Remote},
    client::{ClusterStatus, Member},
    cluster::check_member,
    console::{plain, progress},
    json::{self, wide},
};

#[derive(Subcommand)]
pub enum ClusterCommand {
    /// Show the members, and how far behind each is. This works without a leader
    Status(Remote),
    /// Take in a server that was started with --node-id on an empty folder, and wait until it votes
    Add {
        /// Its node id, and the address at which the other members reach it
        #[arg(value_name = "N=HOST:PORT", value_parser = peer)]
        member: (u64, String),
        /// Give it no vote, so that it keeps a copy and slows no commit
        #[arg(long)]
        learner: bool,
        #[command(flatten)]
        remote: Remote,
    },
    /// Give a learner its vote
    Promote {
        /// Its node id
        #[arg(value_name = "N")]
        member: u64,
        #[command(flatten)]
        remote: Remote,
    },
    /// Make another member lead, with a pause of some milliseconds
    TransferLeader {
        /// Its node id [default: the voter that is furthest ahead]
        #[arg(value_name = "N")]
        member: Option<u64>,
        #[command(flatten)]
        remote: Remote,
    },
    /// Remove a member, whose node id can never be used again
    Remove {
        /// Its node id
        #[arg(value_name = "N")]
        member: u64,
        #[command(flatten)]
        remote: Remote,
    },
}

pub fn peer(text: &str) -> std::result::Result<(u64, String), String> {
    let parts = text
        .split_once('=')
        .and_then(|(id, address)| Some((id.trim().parse().ok()?, address.trim())));
    let (id, address) = parts.ok_or("write a node id and an address, like 1=127.0.0.1:7741")?;
    check_member(id, address).map(|()| (id, address.into()))
}

impl ClusterCommand {
    pub async fn run(self) -> Result {
        match self {
            Self::Status(remote) => {
                let status = remote.cluster_status().await?;
                remote.format.print(json::cluster(&status), status_text(&status))
            }
            Self::Add { member: (id, address), learner, remote } => {
                let add = async |client: &Client| match learner {
                    true => client.add_learner(id, &address).await,
                    false => client.add_member(id, &address).await,
                };
                while_catching_up(&remote, id, add).await?;
                let role = if learner { "is a learner" } else { "votes" };
                let text = format!(
                    "member {id} has caught up and {role}; add it to --peers on every member, and to the clients' addresses"
                );
                remote.format.print(json!({ "node_id": wide(id), "address": address }), text)
            }
            Self::Promote { member, remote } => {
                while_catching_up(&remote, member, async |it| it.promote_learner(member).await)
                    .await?;
                remote
                    .format
                    .print(json!({ "node_id": wide(member) }), format!("member {member} votes"))
            }
            Self::TransferLeader { member, remote } => {
                let leader = remote.connect().await?.transfer_leader(member).await?;
                remote
                    .format
                    .print(json!({ "leader_id": wide(leader) }), format!("member {leader} leads"))
            }
            Self::Remove { member, remote } => {
                remote.connect().await?.remove_member(member).await?;
                remote
                    .format
                    .print(json!({ "node_id": wide(member) }), format!("removed member {member}"))
            }
        }
    }
}

/// Repeats `ask` after each timeout for as long as the member is up, since catching up with a large
/// state takes longer than one call may.
async fn while_catching_up(
    remote: &Remote,
    id: u64,
    ask: impl AsyncFn(&Client) -> crate::client::Result<()>,
) -> Result {
    let (client, _bar) = (remote.connect().await?, progress("catching up", "", None));
    while let Err(error) = ask(&client).await {
        let is_up = |status: ClusterStatus| {
            status.members.iter().any(|it| it.node_id == id && it.problem.is_none())
        };
        if error.kind() != ErrorKind::Timeout || !client.cluster_status().await.is_ok_and(is_up) {
            return Err(error.into());
        }
    }
    Ok(())
}

fn status_text(status: &ClusterStatus) -> String {
    let Some(own) = status.node_id else { return "this is a single server, not a cluster".into() };
    let leader = status.leader_id.map_or("no leader".into(), |id| format!("member {id} leads"));
    let summary = match &status.store_id {
        Some(store) => format!(
            "store {}, term {}: {leader}, as member {own} sees it",
            plain(store),
            status.term
        ),
        None => format!("member {own} is in no cluster yet; its log says what it waits for"),
    };
    let row = |it: &Member| {
        let known = |text: Option<String>| text.unwrap_or("-".into());
        let (lag, version) =
            (known(it.lag.map(|lag| lag.to_string())), known(it.server_version.clone()));
        [
            it.node_id.to_string(),
            it.address.clone(),
            it.state.to_string(),
            lag,
            version,
            it.problem.clone().unwrap_or_default(),
        ]
    };
    let heading = ["member", "address", "state", "lag", "version", ""];
    let members = headed_table(6, heading, status.members.iter().map(row));
    let format = status.format_version.map(|version| {
        format!("\nformat version {}", format_text(version, status.upgrade_available))
    });
    format!("{summary}\n{members}{}", format.unwrap_or_default())
}
