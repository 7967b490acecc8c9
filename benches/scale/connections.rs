//! The server's memory for each connection, while it is open and after it has closed.

use std::time::Duration;

use tokio::time::sleep;

use crate::{
    client::Result,
    support::{Server, raise_file_limit, scratch},
};

const CONNECTIONS: usize = 10_000;
const CALLS_EACH: usize = 10;

pub async fn run() -> Result<()> {
    raise_file_limit();
    let folder = scratch();
    let server = Server::start(folder.path(), "");
    server.client().await.default_ledger().allocate_one().await?;
    let (idle, mut ledgers) = (server.memory_bytes("VmRSS"), Vec::new());
    let each = async || {
        sleep(Duration::from_secs(5)).await;
        (server.memory_bytes("VmRSS") - idle) / 1e3 / CONNECTIONS as f64
    };
    for _ in 0..CONNECTIONS {
        let ledger = server.client().await.default_ledger();
        for _ in 0..CALLS_EACH {
            ledger.stats().await?;
        }
        ledgers.push(ledger);
    }
    let open = each().await;
    drop(ledgers);
    println!("{open:.1} kB for each of {CONNECTIONS} open, and {:.1} once closed", each().await);
    Ok(())
}
