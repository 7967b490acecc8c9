//! Child processes, and the release server as one of them.

use std::{
    fs,
    io::{self, BufRead, BufReader},
    path::Path,
    process::{Child, Command, Stdio},
    thread,
};

use rustix::process::{Pid, Signal, kill_process};
use tonic::transport::{Channel, Endpoint};
use trove_ledger::Client;

use super::BINARY;

/// Killed when dropped.
pub struct Process(pub Child);

impl Process {
    /// A `field` of its status in `/proc`. `None` once it has ended.
    pub fn memory_bytes(&self, field: &str) -> Option<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0.id())).ok()?;
        let line = status.lines().find_map(|line| line.strip_prefix(field))?;
        Some(line.trim_matches(|c: char| !c.is_ascii_digit()).parse::<f64>().ok()? * 1024.0)
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).expect("our own child");
    }

    pub fn end(&mut self, signal: Signal) {
        if let Ok(None) = self.0.try_wait() {
            self.signal(signal);
            self.0.wait().expect("our own child");
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.end(Signal::KILL);
    }
}

pub struct Server {
    pub process: Process,
    pub address: String,
}

impl Server {
    pub fn start(folder: &Path, flags: &str) -> Self {
        Self::start_at("127.0.0.1:0", folder, flags)
    }

    pub fn start_at(address: &str, folder: &Path, flags: &str) -> Self {
        Self::run(&mut Self::command(address, folder, flags))
    }

    pub fn command(address: &str, folder: &Path, flags: &str) -> Command {
        let mut command = Command::new(BINARY);
        command.args(["serve", "--listen", address, "--data-dir"]).arg(folder);
        command.args(flags.split_whitespace());
        command
    }

    /// Returns once it listens.
    pub fn run(command: &mut Command) -> Self {
        let mut process = Process(command.stderr(Stdio::piped()).spawn().expect("the server"));
        let mut log = BufReader::new(process.0.stderr.take().expect("piped"));
        let mut text = String::new();
        while !text.contains("listening on ") {
            assert!(log.read_line(&mut text).expect("its log") > 0, "{text}");
        }
        thread::spawn(move || io::copy(&mut log, &mut io::sink()));
        Self { process, address: text.split_whitespace().last().expect("an address").into() }
    }

    pub async fn client(&self) -> Client {
        Client::connect(&self.address).await.expect("the server")
    }

    pub fn channel(&self) -> Channel {
        Endpoint::from_shared(format!("http://{}", self.address))
            .expect("an address")
            .connect_lazy()
    }

    /// `field` is `VmRSS` for now, or `VmHWM` for the most so far.
    pub fn memory_bytes(&self, field: &str) -> f64 {
        self.process.memory_bytes(field).expect("a running server")
    }
}
