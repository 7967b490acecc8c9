//! Running the binary. A server is always on port 0, and is killed when its value is dropped.

use std::{
    fs,
    io::{BufRead, BufReader},
    path::Path,
    process::{Child, Command, ExitStatus, Stdio},
    sync::mpsc::{self, Receiver, RecvTimeoutError},
    thread,
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process};
use tonic::transport::{Channel, Endpoint};
use trove_ledger::Client;

use super::{PATIENCE, Stub};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Release {
    #[default]
    This,
    /// The binary that `LAST_RELEASE` names.
    Last,
}

impl Release {
    pub fn command(self, arguments: &str) -> Command {
        let unset = "LAST_RELEASE must be the path of the last release's binary";
        match self {
            Self::This => command_of(env!("CARGO_BIN_EXE_trove-ledger"), arguments),
            Self::Last => command_of(&std::env::var("LAST_RELEASE").expect(unset), arguments),
        }
    }

    pub fn serve(self, folder: &Path, flags: &str) -> Command {
        let mut command = self.command(&format!("serve --listen 127.0.0.1:0 {flags}"));
        command.arg("--data-dir").arg(folder);
        command
    }

    pub fn try_start(self, folder: &Path, flags: &str) -> Result<Server, Ended> {
        Server::spawn(self.serve(folder, flags)).listening()
    }

    /// Runs a command of its CLI against these addresses.
    pub fn cli(self, addresses: &str, arguments: &str) -> Ended {
        run(self.command(arguments).env("TROVE_LEDGER_SERVER", addresses))
    }
}

pub fn command(arguments: &str) -> Command {
    Release::This.command(arguments)
}

/// A binary, untouched by the environment of whoever runs the tests.
pub fn command_of(binary: &str, arguments: &str) -> Command {
    let mut command = Command::new(binary);
    command.args(arguments.split_whitespace());
    for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("TROVE_")) {
        command.env_remove(name);
    }
    command
}

#[derive(Debug)]
pub struct Ended {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Ended {
    #[track_caller]
    pub fn ok(self) -> String {
        assert!(self.status.success(), "{self:?}");
        self.stdout
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    #[track_caller]
    pub fn fails(&self, code: i32, naming: &str) {
        assert_eq!(self.status.code(), Some(code), "{self:?}");
        assert!(self.stderr.contains(naming), "{:?} lacks {naming:?}", self.stderr);
        assert!(!self.stderr.contains("panicked"), "{}", self.stderr);
    }
}

pub fn channel(address: &str) -> Channel {
    Endpoint::from_shared(format!("http://{address}")).unwrap().connect_lazy()
}

pub fn run(command: &mut Command) -> Ended {
    let output = command.output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Ended { status: output.status, stdout: text(output.stdout), stderr: text(output.stderr) }
}

#[derive(Debug)]
pub struct Server {
    child: Child,
    lines: Receiver<String>,
    /// What has been read of its standard error so far.
    pub log: String,
    pub address: String,
    /// How long it may log nothing while a test waits for it.
    pub patience: Duration,
}

impl Server {
    pub fn command(folder: &Path, flags: &str) -> Command {
        Release::This.serve(folder, flags)
    }

    /// Does not wait for it to listen.
    pub fn spawn(mut command: Command) -> Self {
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let (sender, lines) = mpsc::channel();
        let stderr = BufReader::new(child.stderr.take().unwrap());
        thread::spawn(move || {
            stderr.lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
        Self { child, lines, log: String::new(), address: String::new(), patience: PATIENCE }
    }

    /// Waits until it listens, or has ended.
    pub fn listening(mut self) -> Result<Self, Ended> {
        while let Some(line) = self.next_line() {
            if let Some((_, address)) = line.split_once("listening on ") {
                self.address = address.split('"').next().unwrap().into();
                return Ok(self);
            }
        }
        Err(self.wait())
    }

    pub fn try_start(folder: &Path, flags: &str) -> Result<Self, Ended> {
        Release::This.try_start(folder, flags)
    }

    #[track_caller]
    pub fn start(folder: &Path, flags: &str) -> Self {
        Self::try_start(folder, flags).unwrap()
    }

    /// A server on a new store, and the folder to keep for as long as it runs.
    pub fn fresh(flags: &str) -> (Self, tempfile::TempDir) {
        let folder = tempfile::tempdir().unwrap();
        (Self::start(folder.path(), flags), folder)
    }

    fn next_line(&mut self) -> Option<String> {
        let line = self.lines.recv_timeout(self.patience);
        assert_ne!(line, Err(RecvTimeoutError::Timeout), "the server hangs:\n{}", self.log);
        let line = line.ok()?;
        self.log += &format!("{line}\n");
        Some(line)
    }

    /// Reads the log up to the next line that has `text`, and returns that line.
    pub fn wait_for_log(&mut self, text: &str) -> String {
        loop {
            let line = self.next_line().unwrap_or_else(|| panic!("no {text:?} in:\n{}", self.log));
            if line.contains(text) {
                return line;
            }
        }
    }

    /// The `HOST:PORT` of `--http-listen`.
    pub fn http_address(&self) -> String {
        let (_, url) = self.log.split_once("status page at ").unwrap();
        url.split('/').nth(2).unwrap().into()
    }

    pub fn channel(&self) -> Channel {
        channel(&self.address)
    }

    /// On a connection of its own.
    pub fn stub(&self) -> Stub {
        Stub::new(self.channel())
    }

    pub async fn client(&self) -> Client {
        Client::connect(&self.address).await.unwrap()
    }

    /// Runs a command of the CLI against this server.
    pub fn cli(&self, arguments: &str) -> Ended {
        Release::This.cli(&self.address, arguments)
    }

    pub fn resident_bytes(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
        line.trim_end_matches("kB").trim().parse::<u64>().unwrap() << 10
    }

    #[cfg(feature = "node")]
    pub fn bytes_read(&self) -> u64 {
        let counts = fs::read_to_string(format!("/proc/{}/io", self.child.id())).unwrap();
        counts.split_whitespace().nth(1).unwrap().parse().unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Returns once every thread has stopped.
    pub fn freeze(&self) {
        self.signal(Signal::STOP);
        let running = || {
            let threads = fs::read_dir(format!("/proc/{}/task", self.child.id())).unwrap();
            let mut states =
                threads.filter_map(|it| fs::read_to_string(it.ok()?.path().join("stat")).ok());
            states.any(|state| !state.contains(") T "))
        };
        let start = Instant::now();
        while running() {
            assert!(start.elapsed() < PATIENCE, "the server did not stop");
            thread::sleep(Duration::from_millis(1));
        }
    }

    pub fn wait(mut self) -> Ended {
        while self.next_line().is_some() {}
        let status = self.child.wait().unwrap();
        Ended { status, stdout: String::new(), stderr: std::mem::take(&mut self.log) }
    }

    /// Also checks that it had not ended by itself.
    #[track_caller]
    pub fn kill(self) {
        self.signal(Signal::KILL);
        let ended = self.wait();
        assert!(ended.status.code().is_none() && !ended.stderr.contains("panicked"), "{ended:?}");
    }

    /// Waits on another thread, so that this runtime's connections can answer the drain.
    pub async fn stop(self) {
        self.signal(Signal::TERM);
        tokio::task::spawn_blocking(|| self.wait()).await.unwrap().ok();
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
