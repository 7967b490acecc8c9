//! The clients in C, Python and Go beside the Rust client and stock grpcio, on one server.
//!
//! `PKG_CONFIG_PATH` must lead to the C library, and `python3` must have the package and grpcio.

mod support;

use std::{
    hint::black_box,
    path::Path,
    process::Command,
    thread,
    time::{Duration, Instant},
};

use support::{Server, load, median, output, scratch};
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

fn rust_tasks(address: &str, tasks: usize) -> f64 {
    let load = async {
        let ledger = client::Client::connect(address).await.expect("the server").default_ledger();
        load::measure(vec![load::Allocator(ledger); tasks], DURATION)
            .await
            .expect("replies")
            .0
            .per_second()
    };
    support::runtime().block_on(load)
}

fn pkg_config(flags: &str) -> String {
    output(Command::new("pkg-config").args(flags.split(' ')).arg("trove-ledger")).trim().into()
}

fn at_root(program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = Command::new(program);
    command.current_dir(env!("CARGO_MANIFEST_DIR")).env("PYTHONPATH", "examples/python");
    command.env("LD_LIBRARY_PATH", pkg_config("--variable=libdir"));
    command
}

fn build(folder: &Path) {
    let (flags, c) =
        (pkg_config("--cflags --libs"), ["-O2", "-pthread", "clients/c/benches/load.c"]);
    output(at_root("cc").args(c).args(flags.split_whitespace()).arg("-o").arg(folder.join("C")));
    let go = Path::new(env!("CARGO_MANIFEST_DIR")).join("clients/go/internal/load");
    output(at_root("go").current_dir(go).args(["build", "-o"]).arg(folder.join("Go")));
    output(&mut at_root("examples/python/generate.sh"));
}

fn main() {
    let (store, programs) = (scratch(), scratch());
    let server = Server::start(store.path(), "");
    build(programs.path());
    let rate = |who: &str, work: &str, callers: usize| -> f64 {
        let (mut command, work) = match who {
            "Rust threads" => return rust_threads(&server.address, work, callers),
            "Rust tasks" => return rust_tasks(&server.address, callers),
            "Python" => (at_root("python3"), work),
            "grpcio" => (at_root("python3"), who),
            _ => (at_root(programs.path().join(who)), work),
        };
        if command.get_program() == "python3" {
            command.arg("clients/python/benches/load.py");
        }
        let arguments = format!("{} {work} {callers} {}", server.address, DURATION.as_secs());
        output(command.args(arguments.split(' '))).trim().parse().expect("a rate")
    };
    println!("| client | work | handles/s | peer | its handles/s | ratio | of the rounds |");
    println!("|---|---|--:|---|--:|--:|--:|");
    for (who, work, callers, peer) in [
        ("C", "pool", 1, "Rust threads"),
        ("C", "calls", 1, "Rust threads"),
        ("C", "calls", 64, "Rust threads"),
        ("Python", "pool", 1, "Rust threads"),
        ("Python", "calls", 1, "grpcio"),
        ("Go", "pool", 1, "Rust threads"),
        ("Go", "calls", 1, "Rust tasks"),
        ("Go", "calls", 64, "Rust tasks"),
    ] {
        let round = |_| (rate(who, work, callers), rate(peer, work, callers));
        let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
        let ratios = || rounds.iter().map(|(ours, theirs)| ours / theirs);
        println!(
            "| {who} | {work}, {callers} at once | {:.0} | {peer} | {:.0} | {:.2} | {:.2} to {:.2} |",
            median(rounds.iter().map(|it| it.0)),
            median(rounds.iter().map(|it| it.1)),
            median(ratios()),
            ratios().fold(f64::MAX, f64::min),
            ratios().fold(0.0, f64::max),
        );
    }
}
