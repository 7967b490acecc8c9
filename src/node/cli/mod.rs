//! The `trove-node` command line. Its flags and JSON are stable; this module is not API.

mod check;
mod get;
mod list;
mod manage;
mod options;
mod paths;
mod put;
mod serve;
mod transfer;
mod usage;

use std::{io, process::ExitCode, sync::atomic::AtomicBool};

use clap::{CommandFactory, Parser};

use super::handles::errors::is_outage;
use crate::console;

/// A storage node on trove-ledger: a file system in one file, served over NFS.
#[derive(Parser)]
#[command(name = "trove-node", version)]
enum Command {
    /// Serve a volume over NFS version 3, making it if it is absent
    Serve(serve::Serve),
    /// List a directory of a volume
    Ls(list::List),
    /// Copy a file or a tree into a volume, making that if it is absent
    Put(put::Put),
    /// Copy a file or a tree out of a volume
    Get(get::Get),
    /// Delete from a volume. This works without the ledger
    Rm(manage::Remove),
    /// Move or rename within a volume. This works without the ledger
    Mv(manage::Move),
    /// Verify a volume and show its space, leaving it unchanged
    Check(check::Check),
}

fn note(text: &str) {
    console::log::write_line(&format!("note: {}", console::plain(text)));
}

/// Runs the command that the process was started with.
pub fn main() -> ExitCode {
    let _log = console::log::FlushOnDrop;
    // A limit on the size of files is then a full disk, and not the end of the process.
    static IS_OVER_THE_LIMIT: AtomicBool = AtomicBool::new(false);
    drop(signal_hook::flag::register(signal_hook::consts::SIGXFSZ, &IS_OVER_THE_LIMIT));
    let command = Command::try_parse()
        .unwrap_or_else(|error| usage::name_empty_variable(error, &Command::command()).exit());
    let outcome = match command {
        Command::Serve(command) => command.run(),
        Command::Ls(command) => command.run(),
        Command::Put(command) => command.run(),
        Command::Get(command) => command.run(),
        Command::Rm(command) => command.run(),
        Command::Mv(command) => command.run(),
        Command::Check(command) => command.run(),
    };
    match outcome {
        // The reader has what it wanted, as with `| head`.
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            console::fail(&error, is_outage(&error))
        }
        _ => ExitCode::SUCCESS,
    }
}
