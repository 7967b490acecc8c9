//! `info` and `upgrade`: the commands about a whole store.

use clap::Args;
use itertools::Itertools;
use serde_json::json;

use crate::{
    cli::{Result, output::roughly, remote::Remote},
    client::Member,
    console::facts,
    json,
    ledger::FormatVersion,
};

/// A store's format version, and what there is to say about raising it.
pub fn format_text(version: u32, upgrade_available: bool) -> String {
    if upgrade_available {
        format!("{version}; an upgrade is available: run `trove-ledger upgrade`")
    } else if FormatVersion(version) < FormatVersion::NEWEST {
        format!("{version}; it can be raised once every server is up and runs this release")
    } else {
        version.to_string()
    }
}

#[derive(Args)]
pub struct ShowInfo {
    #[command(flatten)]
    remote: Remote,
}

impl ShowInfo {
    pub async fn run(self) -> Result {
        let client = self.remote.connect().await?;
        let (info, cluster) = tokio::try_join!(client.store_info(), client.cluster_status())?;
        let upgrade_available = cluster.upgrade_available;
        let mut json = json::store_info(&info);
        json["upgrade_available"] = upgrade_available.into();
        json["members"] = json::cluster(&cluster)["members"].take();

        let release = |it: &Member| match &it.server_version {
            Some(release) => format!("{} runs {release}", it.node_id),
            None => format!("{} is down", it.node_id),
        };
        let members =
            cluster.node_id.map(|_| ("members", cluster.members.iter().map(release).join(", ")));
        let identity = [("store id", info.store_id), ("server version", info.server_version)];
        let text = facts(identity.into_iter().chain(members).chain([
            ("format version", format_text(info.format_version, upgrade_available)),
            ("commits", info.commits.to_string()),
            ("ledger time", roughly(info.ledger_time.as_secs_f64())),
            ("sessions", info.sessions.to_string()),
            ("session replies", info.session_replies.to_string()),
            ("remembered replies", info.remembered_replies.to_string()),
            ("replies dropped early", info.replies_dropped_early.to_string()),
            ("signing keys", info.key_ids.iter().join(", ")),
        ]));
        self.remote.format.print(json, text)
    }
}

#[derive(Args)]
pub struct Upgrade {
    #[command(flatten)]
    remote: Remote,
}

impl Upgrade {
    pub async fn run(self) -> Result {
        let (before, after) = self.remote.connect().await?.upgrade().await?;
        let text = match before == after {
            true => format!("the store already has format version {after}"),
            false => format!("raised the format version from {before} to {after}"),
        };
        let json = json!({ "format_version": after, "previous_format_version": before });
        self.remote.format.print(json, text)
    }
}
