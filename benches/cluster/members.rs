//! Three members, each a process of the release server.

use std::time::Duration;

use tempfile::TempDir;
use trove_ledger::Client;

use crate::support::{Server, free_address, scratch};

pub struct Members {
    folder: TempDir,
    pub addresses: Vec<String>,
    pub members: Vec<Server>,
}

/// A cluster whose members have all caught up.
pub struct Settled {
    pub client: Client,
    /// An index into `members`.
    pub leader: usize,
    pub term: u64,
}

impl Members {
    pub fn start() -> Self {
        let addresses = (0..3).map(|_| free_address()).collect();
        let mut ours = Self { folder: scratch(), addresses, members: Vec::new() };
        ours.members = (0..3).map(|index| ours.start_member(index)).collect();
        ours
    }

    pub fn start_member(&self, index: usize) -> Server {
        let peers: Vec<String> =
            self.addresses.iter().zip(1..).map(|(at, id)| format!("{id}={at}")).collect();
        let flags = format!(
            "--order lowest-first --reuse-delay 500ms --node-id {} --peers {}",
            index + 1,
            peers.join(",")
        );
        Server::start_at(
            &self.addresses[index],
            &self.folder.path().join(index.to_string()),
            &flags,
        )
    }

    pub fn is_up(&self, index: usize) -> bool {
        self.members[index].process.memory_bytes("VmRSS").is_some()
    }

    pub async fn settled(&self) -> Settled {
        let client = Client::connect(&self.addresses.join(",")).await.expect("a leader");
        loop {
            let status = client.cluster_status().await.expect("a status");
            if let Some(leader) = status.leader_id.filter(|_| {
                status.members.iter().all(|it| it.lag == Some(0) && it.problem.is_none())
            }) {
                return Settled { client, leader: leader as usize - 1, term: status.term };
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }
}
