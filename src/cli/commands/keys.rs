//! `key ...`: the commands for the keys that sign tokens.

use clap::Subcommand;
use itertools::Itertools;
use serde_json::json;

use crate::{
    cli::{Result, files::new_file::Destination, output::headed_table, remote::Remote},
    console::counted,
};

#[derive(Subcommand)]
pub enum KeyCommand {
    /// List the ids of the keys
    List(Remote),
    /// Sign with a new random key from now on; older tokens stay valid
    Rotate(Remote),
    /// Forget a key, which makes its tokens forged
    Retire {
        /// The key's id
        id: u8,
        #[command(flatten)]
        remote: Remote,
    },
    /// Write the secret keys to a file that only you can read
    Save {
        #[command(flatten)]
        destination: Destination,
        #[command(flatten)]
        remote: Remote,
    },
}

impl KeyCommand {
    pub async fn run(self) -> Result {
        match self {
            Self::List(remote) => {
                let ids = remote.connect().await?.store_info().await?.key_ids;
                let signing = ids.last();
                let row = |id: &u8| {
                    [
                        id.to_string(),
                        if Some(id) == signing { "signs and verifies" } else { "verifies" }.into(),
                    ]
                };
                let text = headed_table(2, ["KEY", "USE"], ids.iter().map(row));
                remote.format.print(json!({ "key_ids": ids, "signing_key_id": signing }), text)
            }
            Self::Rotate(remote) => {
                let id = remote.connect().await?.rotate_key().await?;
                let text =
                    format!("key {id} signs from now on; give it to the nodes that hold keys");
                remote.format.print(json!({ "key_id": id }), text)
            }
            Self::Retire { id, remote } => {
                remote.connect().await?.retire_key(id).await?;
                remote.format.print(json!({ "key_id": id }), format!("retired key {id}"))
            }
            Self::Save { destination, remote } => {
                let file = destination.begin()?;
                let keys = remote.connect().await?.keys().await?;
                file.write(keys.to_secret_text().as_bytes())?;
                let ids = keys.ids().collect_vec();
                let text = format!("wrote {} to {destination}", counted(ids.len() as u64, "key"));
                file.finish(remote.format, json!({ "key_ids": ids }), text)
            }
        }
    }
}
