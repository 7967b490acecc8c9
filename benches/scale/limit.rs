//! A ledger with as many bindings as it may have.

use std::{
    fs,
    process::Command,
    time::{Duration, Instant},
};

use rustix::process::Signal;
use trove_ledger::{Client, ErrorKind, client::Options};

use crate::{
    client::Result,
    fill::{bind_files, key},
    probe::until_folded,
    support::{BINARY, Server, disk_bytes, free_address, output, scratch},
};

const BINDINGS: u64 = 1 << 24;

fn report(step: &str, start: Instant, server: &Server, bytes: f64) {
    let [memory, peak] = ["VmRSS", "VmHWM"].map(|field| server.memory_bytes(field) / 1e6);
    let seconds = start.elapsed().as_secs_f64();
    println!("| {step} | {seconds:.0} | {memory:.0} | {peak:.0} | {:.0} |", bytes / 1e6);
}

async fn assert_whole(server: &Server) -> Result<()> {
    let ledger = server.client().await.default_ledger();
    assert!(ledger.look_up(key(BINDINGS - 1)).await?.is_some());
    let refused = ledger.get_or_allocate("one more").await.expect_err("it is full");
    assert_eq!(refused.kind(), ErrorKind::LimitReached);
    Ok(())
}

pub async fn run() -> Result<()> {
    println!("| step | seconds | memory MB | peak MB | disk MB |\n|---|--:|--:|--:|--:|");
    let (folder, other, start) = (scratch(), scratch(), Instant::now());
    let mut server = Server::start(folder.path(), "");
    bind_files(&server, BINDINGS, false).await?;
    report("fill", start, &server, disk_bytes(folder.path()));
    until_folded(&server).await?;

    server.process.end(Signal::KILL);
    let start = Instant::now();
    server = Server::start(folder.path(), "");
    report("restart after a SIGKILL", start, &server, disk_bytes(folder.path()));
    assert_whole(&server).await?;

    let (file, start) = (other.path().join("backup"), Instant::now());
    let mut backup = Command::new(BINARY);
    output(backup.args(["backup", "--server", &server.address]).arg(&file));
    report("backup, and its check", start, &server, disk_bytes(other.path()));
    fs::remove_file(file).expect("our own file");

    server.process.end(Signal::KILL);
    let [first, second] = [(); 2].map(|()| free_address());
    let flags = format!("--node-id 1 --peers 1={first}");
    server = Server::start_at(&first, folder.path(), &flags);
    let flags = format!("--node-id 2 --peers 1={first},2={second}");
    let (joiner, mut options) =
        (Server::start_at(&second, other.path(), &flags), Options::default());
    options.timeout = Duration::from_secs(540);
    let client = Client::connect_with(&first, options).await?;
    let start = Instant::now();
    client.add_member(2, &second).await?;
    report("a new member catches up by snapshot", start, &joiner, disk_bytes(other.path()));
    report("its leader meanwhile", start, &server, disk_bytes(folder.path()));
    assert_whole(&joiner).await
}
