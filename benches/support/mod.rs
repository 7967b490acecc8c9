//! What the benchmarks share: the release server as a process, and the Rust client's loads.

// Each benchmark uses a part.
#![allow(dead_code)]

#[path = "../../src/cli/bench/load.rs"]
pub mod load;
mod process;
#[path = "../../tests/binary/support/slow.rs"]
pub mod slow;
pub mod usage;

#[allow(clippy::all)]
pub mod proto {
    tonic::include_proto!("trove.ledger.v1");
}

use std::{
    fs, net::TcpListener, os::unix::fs::MetadataExt, path::Path, process::Command, time::Duration,
};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tempfile::TempDir;

use self::load::Measurement;
#[allow(unused_imports)]
pub use self::process::{Process, Server};

pub const BINARY: &str = env!("CARGO_BIN_EXE_trove-ledger");

/// The flags for a cluster of one. Nothing calls its address.
pub const LONE_MEMBER: &str = "--node-id 1 --peers 1=127.0.0.1:1";

/// A temporary folder on the disk under test, which `TMPDIR` chooses.
pub fn scratch() -> TempDir {
    const TMPFS_MAGIC: i128 = 0x0102_1994;
    let folder = tempfile::tempdir().expect("a temporary folder");
    let in_memory =
        rustix::fs::statfs(folder.path()).is_ok_and(|it| i128::from(it.f_type) == TMPFS_MAGIC);
    assert!(!in_memory, "the temporary folder is in memory, where a sync is free; set TMPDIR");
    folder
}

pub fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread().enable_all().build().expect("a runtime")
}

/// Runs a program to its end and returns what it printed.
pub fn output(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

/// Repeats one call on each connection. `message` is the encoded request, of at most 255 bytes. With
/// TLS, `address` starts with `https://`.
pub fn h2load(
    address: &str,
    method: &str,
    message: &[u8],
    connections: u64,
    duration: Duration,
) -> Measurement {
    let folder = scratch();
    let scheme = if address.contains("://") { "" } else { "http://" };
    let (body, log) = (folder.path().join("body"), folder.path().join("log"));
    fs::write(&body, [&[0, 0, 0, 0, message.len() as u8], message].concat()).expect("a file");
    output(
        Command::new("h2load")
            .args(["-H", "content-type: application/grpc", "-H", "te: trailers"])
            .args([format!("-c{connections}"), format!("-D{}", duration.as_secs())])
            .args(["--data".as_ref(), body.as_path(), "--log-file".as_ref(), log.as_path()])
            .arg(format!("{scheme}{address}/{method}")),
    );
    let mut measurement = Measurement { elapsed: duration, ..Measurement::default() };
    for line in fs::read_to_string(log).expect("h2load's log").lines() {
        if let [_, "200", micros] = line.split('\t').collect::<Vec<&str>>()[..] {
            measurement.record(Duration::from_micros(micros.parse().expect("a number")), 1);
        }
    }
    measurement
}

/// Plain calls for one handle each, from h2load.
pub fn allocations(address: &str, connections: u64, duration: Duration) -> Measurement {
    let request = proto::AllocateRequest { count: 1, ..Default::default() };
    let message = prost::Message::encode_to_vec(&request);
    h2load(address, "trove.ledger.v1.LedgerService/Allocate", &message, connections, duration)
}

/// Has the kernel forget what it has cached of the files in a folder, as after a reboot.
pub fn drop_from_cache(folder: &Path) {
    for path in fs::read_dir(folder).expect("the folder").flatten().map(|it| it.path()) {
        let file = fs::File::open(path).expect("a file");
        file.sync_all().expect("a sync");
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).expect("advice");
    }
}

/// For a server whose port must be known before it starts.
pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").and_then(|it| it.local_addr()).expect("a port").port()
}

pub fn free_address() -> String {
    format!("127.0.0.1:{}", free_port())
}

/// Lets this process, and those that it starts, open as many files as the system allows.
pub fn raise_file_limit() {
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most }).expect("more files");
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Runs the parts that the command line names, or all of them.
pub fn run_parts(parts: &[(&str, fn())]) {
    let wanted = arguments();
    let unknown = wanted.iter().find(|name| parts.iter().all(|part| part.0 != *name));
    assert!(unknown.is_none(), "there is no part {unknown:?}");
    for (name, run) in parts {
        if wanted.is_empty() || wanted.iter().any(|it| it == name) {
            println!("\n{name}");
            run();
        }
    }
}

/// The words after `--` on cargo's command line.
pub fn arguments() -> Vec<String> {
    std::env::args().skip(1).filter(|argument| argument != "--bench").collect()
}

/// The disk space that a folder's files take, including what is preallocated.
pub fn disk_bytes(folder: &Path) -> f64 {
    let files = fs::read_dir(folder).expect("the folder").filter_map(|it| it.ok()?.metadata().ok());
    files.map(|file| file.blocks() as f64 * 512.0).sum()
}
