//! Three members, each a process of the release server.

use std::time::Duration;

use tempfile::TempDir;
use trove_ledger::Client;

use crate::support::{Server, free_port, scratch};

pub struct Members {
    folder: TempDir,
    pub addresses: Vec<String>,
    pub members: Vec<Server>,
}

impl Members {
    pub fn start() -> Self {
        let addresses = (0..3).map(|_| format!("127.0.0.1:{}", free_port())).collect();
        let mut ours = Self { folder: scratch(), addresses, members: Vec::new() };
        ours.members = (0..3).map(|index| ours.member(index)).collect();
        ours
    }

    pub fn member(&self, index: usize) -> Server {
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

    /// Waits until all have caught up. Also returns the leader's index, and the term.
    pub async fn settled(&self) -> (Client, usize, u64) {
        let client = Client::connect(&self.addresses.join(",")).await.expect("a leader");
        loop {
            let status = client.cluster_status().await.expect("a status");
            if let Some(leader) = status.leader_id.filter(|_| {
                status.members.iter().all(|it| it.lag == Some(0) && it.problem.is_none())
            }) {
                return (client, leader as usize - 1, status.term);
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }
}
