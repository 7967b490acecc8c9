//! The C library beside the Rust client, on one server. `PKG_CONFIG_PATH` must lead to the library.

mod support;

use std::{
    hint::black_box,
    path::Path,
    process::Command,
    thread,
    time::{Duration, Instant},
};

use support::{Server, median, output, scratch};
// `support::load` is shared with the crate, and finds these at the root.
use trove_ledger::{Extent, Grant, Ledger, MAX_EXTENTS, client};

const ROUNDS: usize = 5;
const DURATION: Duration = Duration::from_secs(2);
const TAKES_PER_LOOK_AT_THE_CLOCK: u64 = 4096;

/// What `clients/c/benches/load.c` does, with the blocking client.
fn rust_threads(address: &str, work: &str, threads: usize) -> f64 {
    let ledger = client::blocking::Client::connect(address).expect("the server").default_ledger();
    let (pool, start) = ((work == "pool").then(|| ledger.pool()), Instant::now());
    let work = || {
        let mut count = 0_u64;
        while (pool.is_some() && !count.is_multiple_of(TAKES_PER_LOOK_AT_THE_CLOCK))
            || start.elapsed() < DURATION
        {
            black_box(
                pool.as_ref()
                    .map_or_else(|| ledger.allocate_one(), |it| it.take())
                    .expect("a handle"),
            );
            count += 1;
        }
        count
    };
    let total: u64 = thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
        workers.into_iter().map(|worker| worker.join().expect("no panic")).sum()
    });
    total as f64 / start.elapsed().as_secs_f64()
}

fn build_c(program: &Path) {
    let pkg_config =
        |flags: &str| output(Command::new("pkg-config").args(flags.split(' ')).arg("trove-ledger"));
    output(
        Command::new("cc")
            .args([
                "-O2",
                "-pthread",
                concat!(env!("CARGO_MANIFEST_DIR"), "/clients/c/benches/load.c"),
            ])
            .args(pkg_config("--cflags --libs").split_whitespace())
            .arg(format!("-Wl,-rpath,{}", pkg_config("--variable=libdir").trim()))
            .arg("-o")
            .arg(program),
    );
}

fn main() {
    let (store, programs) = (scratch(), scratch());
    let (server, c) = (Server::start(store.path(), ""), programs.path().join("load"));
    build_c(&c);
    println!(
        "| work | C, a second | Rust, a second | ratio | of the rounds |\n|---|--:|--:|--:|--:|"
    );
    for (work, threads) in [("pool", 1), ("calls", 1), ("calls", 64)] {
        let round = |_| {
            let arguments = format!("{} {work} {threads} {}", server.address, DURATION.as_secs());
            let ours: f64 =
                output(Command::new(&c).args(arguments.split(' '))).trim().parse().expect("a rate");
            (ours, rust_threads(&server.address, work, threads))
        };
        let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
        let ratios = || rounds.iter().map(|(ours, rust)| ours / rust);
        println!(
            "| {work}, {threads} | {:.0} | {:.0} | {:.2} | {:.2} to {:.2} |",
            median(rounds.iter().map(|it| it.0)),
            median(rounds.iter().map(|it| it.1)),
            median(ratios()),
            ratios().fold(f64::MAX, f64::min),
            ratios().fold(0.0, f64::max),
        );
    }
}
