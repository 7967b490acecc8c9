//! A log that is read late, slowly or never.

use std::{
    fs::OpenOptions,
    io::{self, BufRead, BufReader, PipeReader, PipeWriter, Read, Write},
    os::{fd::AsRawFd, unix::fs::OpenOptionsExt},
    process::{Child, Command},
    thread,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use rustix::{
    fs::OFlags,
    process::{Pid, Signal, kill_process},
};
use serde_json::Value;
use tokio::net::TcpStream;

use crate::support::{http::HTTP, *};

/// More than the pipe and the log's queue hold together.
const FLOOD: u64 = 20_480;
const CALLERS: u64 = 64;

/// A process whose standard error is read only when the test says so.
pub struct Piped {
    child: Child,
    reader: BufReader<PipeReader>,
    /// Kept to fill the pipe with.
    writer: Option<PipeWriter>,
}

/// Fills the pipe with empty lines. It is opened anew for that, since `O_NONBLOCK` on the descriptor
/// that the process shares would keep the process's own writes from blocking.
fn fill(pipe: &PipeWriter) {
    let mut options = OpenOptions::new();
    options.write(true).custom_flags(OFlags::NONBLOCK.bits() as i32);
    let mut pipe = options.open(format!("/proc/self/fd/{}", pipe.as_raw_fd())).unwrap();
    while pipe.write(b"\n").is_ok() {}
}

impl Piped {
    pub fn spawn(command: Command) -> Self {
        Self::spawn_on(command, io::pipe().unwrap())
    }

    pub fn spawn_on_a_full_pipe(command: Command) -> Self {
        let (reader, writer) = io::pipe().unwrap();
        fill(&writer);
        Self::spawn_on(command, (reader, writer))
    }

    fn spawn_on(mut command: Command, (reader, writer): (PipeReader, PipeWriter)) -> Self {
        let child = command.stderr(writer.try_clone().unwrap()).spawn().unwrap();
        Self { child, reader: BufReader::new(reader), writer: Some(writer) }
    }

    /// Reads up to the line that has `text`, and returns the address after that.
    pub fn address_after(&mut self, text: &str) -> String {
        let mut lines = self.reader.by_ref().lines().map(Result::unwrap);
        let address =
            |line: String| Some(line.split_once(text)?.1.split(['"', '/']).next()?.into());
        lines.find_map(address).unwrap()
    }

    pub fn stall(&mut self) {
        fill(&self.writer.take().unwrap());
    }

    pub fn terminate(&self) {
        kill_process(Pid::from_child(&self.child), Signal::TERM).unwrap();
    }

    /// Reads nothing meanwhile.
    pub fn exit_code(&mut self) -> Option<i32> {
        let start = Instant::now();
        loop {
            if let Some(status) = self.child.try_wait().unwrap() {
                return status.code();
            }
            assert!(start.elapsed() < PATIENCE, "the process does not end");
            thread::sleep(Duration::from_millis(5));
        }
    }

    /// The lines that are not empty.
    fn lines(&mut self) -> impl Iterator<Item = String> {
        self.reader.by_ref().lines().map(Result::unwrap).filter(|line| !line.is_empty())
    }
}

impl Drop for Piped {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Makes `count` changes that are logged with a line each.
async fn log_lines(address: &str, count: u64) {
    let stub = Stub::new(channel(address));
    let caller = async |_| {
        for _ in 0..count / CALLERS {
            let request = proto::SetQuotaRequest { owner: "node".into(), ..Default::default() };
            stub.clone().set_quota(request).await.unwrap();
        }
    };
    let calls = join_all((0..CALLERS).map(caller));
    tokio::time::timeout(PATIENCE, calls).await.expect("the server answers");
}

async fn dropped_lines(http_address: &str) -> u64 {
    let stream = TcpStream::connect(http_address).await.unwrap();
    http::exchange(stream, "GET /metrics", "").await.metric("log_lines_dropped_total") as u64
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_whose_log_is_never_read_answers_and_stops() {
    let folder = tempfile::tempdir().unwrap();
    let mut server = Piped::spawn(Server::command(folder.path(), ""));
    let address = server.address_after("listening on ");
    log_lines(&address, FLOOD).await;
    server.terminate();
    assert_eq!(server.exit_code(), Some(0));
}

#[tokio::test(flavor = "multi_thread")]
async fn dropped_lines_are_counted_and_reported_in_the_logs_format_once_it_moves() {
    for format in ["text", "json"] {
        let (folder, flags) =
            (tempfile::tempdir().unwrap(), format!("{HTTP} --log-format {format}"));
        let mut server = Piped::spawn(Server::command(folder.path(), &flags));
        let http_address = server.address_after("status page at http://");
        let address = server.address_after("listening on ");
        assert_eq!(dropped_lines(&http_address).await, 0);
        server.stall();
        log_lines(&address, FLOOD).await;
        let dropped = dropped_lines(&http_address).await;
        assert!((1..FLOOD).contains(&dropped), "{dropped}");

        let mut lines = server.lines().zip(0..);
        let (notice, kept) = lines.find(|(line, _)| !line.contains("changed")).unwrap();
        assert_eq!(kept + dropped, FLOOD);
        if format == "json" {
            let notice: Value = serde_json::from_str(&notice).unwrap();
            assert!(notice["timestamp"].is_string() && notice["level"] == "WARN", "{notice}");
            assert_eq!(notice["dropped"], dropped);
        } else {
            assert!(notice.contains(" WARN ") && notice.ends_with(&format!(" dropped={dropped}")));
        }
        log_lines(&address, CALLERS).await;
        let changes = lines.take(CALLERS as usize).filter(|(line, _)| line.contains("changed"));
        assert_eq!(changes.count() as u64, CALLERS);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reader_that_is_behind_at_a_stop_gets_every_line() {
    let folder = tempfile::tempdir().unwrap();
    let mut server = Piped::spawn(Server::command(folder.path(), ""));
    let address = server.address_after("listening on ");
    server.stall();
    log_lines(&address, 2048).await;
    server.terminate();
    // In all, this takes longer than the server waits for a reader that has stopped.
    let slowly = |_: &String| thread::sleep(Duration::from_millis(1));
    let lines: Vec<String> = server.lines().inspect(slowly).collect();
    assert_eq!(lines.iter().filter(|line| line.contains("changed")).count(), 2048);
    assert!(lines.last().unwrap().ends_with("stopped"));
    assert_eq!(server.exit_code(), Some(0));
}

#[test]
fn a_server_that_cannot_start_exits_though_it_cannot_say_why() {
    let folder = tempfile::tempdir().unwrap();
    let mut servers = ["", "--log-format json", "--log-level off"].map(|flags| {
        Piped::spawn_on_a_full_pipe(Server::command(
            folder.path(),
            &format!("--must-exist {flags}"),
        ))
    });
    assert_eq!(servers.each_mut().map(Piped::exit_code), [Some(1); 3]);
}
