//! What a plain Allocate from h2load costs the server, and on which threads.

use std::{fs, process::Command, time::Duration};

use rustix::process::Signal;

use crate::support::{Server, allocations, median, scratch, usage};

const ROUNDS: usize = 5;

/// The instructions of a whole run under valgrind, and its calls.
fn count(connections: u64, seconds: u64) -> [f64; 2] {
    let (folder, other) = (scratch(), scratch());
    let (server, counts) = (
        Server::command("127.0.0.1:0", folder.path(), "--threads 1 --busy-poll 0s"),
        other.path().join("counts"),
    );
    let mut valgrind = Command::new("valgrind");
    valgrind.args(["--tool=cachegrind", "--cache-sim=no", "--fair-sched=yes"]);
    valgrind.arg(format!("--cachegrind-out-file={}", counts.display()));
    let mut server = Server::run(valgrind.arg(server.get_program()).args(server.get_args()));
    let calls = allocations(&server.address, connections, Duration::from_secs(seconds)).calls;
    server.process.end(Signal::TERM);
    let counts = fs::read_to_string(counts).expect("valgrind's counts");
    let total = counts.lines().find_map(|line| line.strip_prefix("summary: ")?.parse().ok());
    [total.expect("a summary"), calls as f64]
}

/// The difference between two runs leaves out the start and the stop.
pub fn instructions() {
    println!("| connections | instructions |\n|--:|--:|");
    for connections in [1, 64] {
        let (short, long) = (count(connections, 2), count(connections, 8));
        println!("| {connections} | {:.0} |", (long[0] - short[0]) / (long[1] - short[1]));
    }
}

pub fn threads() {
    println!("| connections | threads | calls/s | server µs | writer µs | its share |");
    println!("|--:|--:|--:|--:|--:|--:|");
    let run = |(connections, threads): (u64, u64)| {
        let folder = scratch();
        let server = Server::start(folder.path(), &format!("--threads {threads}"));
        let used = || ["", "writer"].map(|name| usage::of_threads(&server.process, name));
        let before = used();
        let (done, after) =
            (allocations(&server.address, connections, Duration::from_secs(2)), used());
        let [all, writer] =
            [0, 1].map(|it| (after[it] - before[it]).as_secs_f64() * 1e6 / done.calls as f64);
        [done.per_second(), all, writer, writer / all]
    };
    let cases = [(64, 1), (64, 2), (64, 4), (512, 1), (512, 2), (512, 4)];
    let rounds = [(); ROUNDS].map(|()| cases.map(run));
    for (index, (connections, threads)) in cases.into_iter().enumerate() {
        let [rate, all, writer, share] =
            [0, 1, 2, 3].map(|at| median(rounds.iter().map(|it| it[index][at])));
        println!("| {connections} | {threads} | {rate:.0} | {all:.1} | {writer:.1} | {share:.2} |");
    }
}
