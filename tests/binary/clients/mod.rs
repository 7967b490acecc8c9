//! The clients in other languages and the adapter for OrangeFS, as they are installed.
//!
//! `PKG_CONFIG_PATH` must lead to the C library. The programs are built with nothing but what pkg-config says.

mod c;
mod orangefs;
mod samples;

use std::{
    collections::BTreeSet,
    io::{BufRead, BufReader, Write},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::mpsc::{self, Receiver, RecvTimeoutError},
    thread,
};

use itertools::Itertools;
use trove_ledger::{Handle, Ledger, List};

use crate::support::{files::Files, *};

fn pkg_config(arguments: &str) -> String {
    run(Command::new("pkg-config").args(arguments.split(' '))).ok().trim().into()
}

fn libraries() -> PathBuf {
    pkg_config("--variable=libdir trove-ledger").into()
}

/// A program of `clients/`, and a folder for its files.
struct Program(Files);

/// Whether a program runs under a memory checker.
#[derive(Clone, Copy)]
enum Watched {
    No,
    ByValgrind,
}

impl Program {
    fn build(source: &str, package: &str) -> Self {
        Self::build_with(
            "cc -std=c99 -pedantic",
            source,
            &pkg_config(&format!("--cflags --libs {package}")),
        )
    }

    fn build_with(compiler: &str, source: &str, flags: &str) -> Self {
        let (files, source) =
            (Files::new(), Path::new(env!("CARGO_MANIFEST_DIR")).join("clients").join(source));
        let (compiler, dialect) = compiler.split_once(' ').unwrap();
        let mut build =
            command_of(compiler, &format!("{dialect} -g -pthread -Wall -Wextra -Werror"));
        run(build.arg(source).args(flags.split_whitespace()).arg("-o").arg(files.path("program")))
            .ok();
        Self(files)
    }

    fn command(&self, watched: Watched, server: &str) -> Command {
        let program = self.0.path("program").display().to_string();
        let mut command = match watched {
            Watched::No => command_of(&program, ""),
            Watched::ByValgrind => command_of(
                "valgrind",
                &format!(
                    "-q --error-exitcode=99 --leak-check=full --errors-for-leak-kinds=definite,indirect \
                     --show-leak-kinds=definite,indirect --fair-sched=yes {program}"
                ),
            ),
        };
        command.env("LD_LIBRARY_PATH", libraries()).env("TROVE_LEDGER_SERVER", server);
        command
    }
}

/// A program that the test talks to, a line at a time. It is killed when dropped.
struct Running {
    child: Child,
    lines: Receiver<String>,
    log: tempfile::NamedTempFile,
}

impl Running {
    fn start(command: &mut Command) -> Self {
        let log = tempfile::NamedTempFile::new().unwrap();
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(log.reopen().unwrap());
        let (mut child, (sender, lines)) = (command.spawn().unwrap(), mpsc::channel());
        let output = BufReader::new(child.stdout.take().unwrap());
        thread::spawn(move || {
            for line in output.lines().map_while(Result::ok) {
                if sender.send(line).is_err() {
                    break;
                }
            }
        });
        Self { child, lines, log }
    }

    fn log(&self) -> String {
        std::fs::read_to_string(self.log.path()).unwrap()
    }

    fn say(&mut self, line: &str) {
        writeln!(self.child.stdin.as_mut().unwrap(), "{line}").unwrap();
    }

    #[track_caller]
    fn hear(&self) -> String {
        self.lines.recv_timeout(PATIENCE).unwrap_or_else(|why| panic!("{why}:\n{}", self.log()))
    }

    /// Returns the lines that `hear` has not taken yet.
    #[track_caller]
    fn kill(mut self) -> Vec<String> {
        self.child.kill().unwrap();
        assert_eq!(self.child.wait().unwrap().code(), None, "{}", self.log());
        self.lines.iter().collect()
    }

    #[track_caller]
    fn finish(mut self) {
        drop(self.child.stdin.take());
        assert_eq!(self.lines.recv_timeout(PATIENCE), Err(RecvTimeoutError::Disconnected));
        assert!(self.child.wait().unwrap().success(), "{}", self.log());
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

async fn allocated(ledger: &Ledger) -> BTreeSet<u64> {
    let (mut listing, mut all) = (ledger.extents(List::Allocated).await.unwrap(), BTreeSet::new());
    while let Some(listed) = listing.next().await.unwrap() {
        all.extend(listed.extent.handles().map(Handle::get));
    }
    all
}

async fn assert_allocated(ledger: &Ledger, objects: BTreeSet<u64>) {
    let held = allocated(ledger).await;
    assert_eq!(held.difference(&objects).take(9).collect_vec(), [&0; 0], "leaked");
    assert_eq!(objects.difference(&held).take(9).collect_vec(), [&0; 0], "not held");
}
