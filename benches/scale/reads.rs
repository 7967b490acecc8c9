//! A look-up beside writers whose syncs are slow.

use std::time::Duration;

use crate::{
    Ledger,
    client::Result,
    support::{
        LONE_MEMBER, Server,
        load::{Allocator, Caller, measure},
        median, scratch,
        slow::SlowSystem,
    },
};

const ROUNDS: usize = 5;
const DURATION: Duration = Duration::from_secs(1);
const SYNC_MILLIS: u32 = 10;
const WRITERS: usize = 8;

#[derive(Clone)]
struct Reader(Ledger);

impl Caller for Reader {
    async fn call(&mut self) -> Result<()> {
        assert!(self.0.look_up("key").await?.is_some());
        Ok(())
    }
}

pub async fn run() -> Result<()> {
    let system = SlowSystem::new();
    system.syncs_take(SYNC_MILLIS);
    println!("| server | quiet p50 µs | beside writers: p50 µs | p99 µs | × quiet |");
    println!("|---|--:|--:|--:|--:|");
    for (name, flags) in [
        ("one thread", "--threads 1"),
        ("two threads", "--threads 2"),
        ("a lone member", LONE_MEMBER),
    ] {
        let folder = scratch();
        let mut command = Server::command("127.0.0.1:0", folder.path(), flags);
        let server = Server::run(command.envs(system.variables()));
        let (reader, mut writers) = (Reader(server.client().await.default_ledger()), Vec::new());
        reader.0.get_or_allocate("key").await?;
        for _ in 0..WRITERS {
            writers.push(Allocator(server.client().await.default_ledger()));
        }
        let (read, mut rounds) = (|| measure(vec![reader.clone()], DURATION), Vec::new());
        for _ in 0..ROUNDS {
            let quiet = read().await?.0.micros();
            let (busy, _) = tokio::try_join!(read(), measure(writers.clone(), DURATION))?;
            let busy = busy.0.micros();
            rounds.push([quiet[0], busy[0], busy[1], busy[0] / quiet[0]]);
        }
        let [quiet, p50, p99, ratio] =
            [0, 1, 2, 3].map(|at| median(rounds.iter().map(|it| it[at])));
        println!("| {name} | {quiet:.0} | {p50:.0} | {p99:.0} | {ratio:.2} |");
    }
    Ok(())
}
