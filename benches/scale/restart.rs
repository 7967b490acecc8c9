//! The most memory that a start takes, against what the same server runs in.

use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::{
    Extent,
    client::Result,
    fill::{bind_all, claim_all},
    support::{LONE_MEMBER, Server, proto::GetOrAllocateRequest, scratch},
};

#[derive(Clone, Copy)]
enum Contents {
    Bindings { count: u64, bytes: usize },
    Extents(u64),
}

impl Contents {
    fn name(self) -> String {
        match self {
            Self::Bindings { count, bytes } => format!("{count} bindings of {bytes} B"),
            Self::Extents(count) => format!("{count} extents"),
        }
    }

    async fn fill(self, server: &Server) -> Result<()> {
        match self {
            Self::Bindings { count, bytes } => bind(server, count, bytes).await,
            Self::Extents(count) => {
                let ledger = server.client().await.default_ledger();
                let lone = (1..=count / 2).flat_map(|n| Extent::new(2 * n, 2 * n));
                claim_all(&ledger, &lone.collect::<Vec<_>>()).await?;
            }
        }
        Ok(())
    }
}

async fn bind(server: &Server, count: u64, bytes: usize) {
    let request = move |number: u64| GetOrAllocateRequest {
        key: format!("{number:032}").into(),
        value: vec![7; bytes - 32],
        ..Default::default()
    };
    bind_all(server, (0..count).map(request)).await;
}

/// Megabytes now and at most, once a member has applied its log and a fold has had time to end.
async fn settled_memory(server: &Server) -> [f64; 2] {
    let ledger = server.client().await.default_ledger();
    let is_serving = async { while ledger.allocate(1).await.is_err() {} };
    tokio::time::timeout(Duration::from_secs(600), is_serving).await.expect("a server that serves");
    tokio::time::sleep(Duration::from_secs(5)).await;
    ["VmRSS", "VmHWM"].map(|field| server.memory_bytes(field) / 1e6)
}

pub async fn run() -> Result<()> {
    println!(
        "| store | server | running MB | peak in restart | × running | after restart | restart s |"
    );
    println!("|---|---|--:|--:|--:|--:|--:|");
    for contents in [
        Contents::Bindings { count: 40_000, bytes: 2000 },
        Contents::Bindings { count: 500_000, bytes: 48 },
        Contents::Extents(4_000_000),
    ] {
        for (kind, flags) in [("single", ""), ("member", LONE_MEMBER)] {
            let folder = scratch();
            let mut server = Server::start(folder.path(), flags);
            contents.fill(&server).await?;
            let [running, _] = settled_memory(&server).await;

            server.process.end(Signal::KILL);
            let start = Instant::now();
            server = Server::start(folder.path(), flags);
            let seconds = start.elapsed().as_secs_f64();
            let [after, peak] = settled_memory(&server).await;
            println!(
                "| {} | {kind} | {running:.0} | {peak:.0} | {:.2} | {after:.0} | {seconds:.1} |",
                contents.name(),
                peak / running,
            );
        }
    }
    Ok(())
}
