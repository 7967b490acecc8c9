//! The `trove-ledger` command line. Its flags and JSON are stable; this module is not API.

mod bench;
mod commands;
mod config;
mod files;
mod import;
mod limits;
mod output;
mod recovery;
mod remote;
mod serve;

use std::{
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
};

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

#[cfg(any(test, fuzzing))]
pub use self::import::fuzz::ORANGEFS_FILE;
use self::{
    commands::{bindings, cluster, exports, handles, keys, ledgers, owners, stats, store, tokens},
    recovery::{adopt, backup, check, dump, restore},
};
use crate::{console, store::shortage::Shortage, unfinished};

/// Hands out unique 64-bit object handles, and reuses freed ones only after a delay.
///
/// Write handles as 200 or 0xc8, ranges as 3-99,200 and durations as 90s or 5m.
#[derive(Parser)]
#[command(name = "trove-ledger", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// A TOML file of defaults: options of `serve`, and a client table for the other commands
    #[arg(
        long,
        global = true,
        value_name = "FILE",
        env = "TROVE_LEDGER_CONFIG",
        help_heading = "Configuration"
    )]
    config: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Command {
    /// Run the server
    Serve(serve::Serve),
    /// Allocate handles
    Alloc(handles::Alloc),
    /// Free handles, which starts their reuse delay
    Free(handles::Free),
    /// Allocate exactly these handles
    Claim(handles::Claim),
    /// Show which list a handle is on
    Resolve(handles::Resolve),
    /// Show what alloc would give, without taking it
    Peek(handles::Peek),
    /// Print one of a ledger's four lists
    Extents(handles::Extents),
    /// Show a ledger's statistics
    Stats(stats::ShowStats),
    /// Show the store's identity and counters
    Info(store::ShowInfo),
    /// Create, list, change and delete ledgers
    #[command(subcommand)]
    Ledger(ledgers::LedgerCommand),
    /// List, start, reconcile and clean up after the owners of handles
    #[command(subcommand)]
    Owner(owners::OwnerCommand),
    /// Attach keys, values, parents and references to handles
    #[command(subcommand)]
    Binding(bindings::BindingCommand),
    /// Issue and verify signed handles
    #[command(subcommand)]
    Token(tokens::TokenCommand),
    /// Rotate, retire and save the keys that sign tokens
    #[command(subcommand)]
    Key(keys::KeyCommand),
    /// Set the rules for the use of tokens
    #[command(subcommand)]
    Export(exports::ExportCommand),
    /// Show and change the members of a cluster, and its leader
    #[command(subcommand)]
    Cluster(cluster::ClusterCommand),
    /// Raise the store's format to the newest. No older release can open it afterwards
    Upgrade(store::Upgrade),
    /// Save a running server's store to a file or a pipe
    Backup(backup::Backup),
    /// Make a store, with its ledgers paused, from a backup or a damaged store
    Restore(restore::Restore),
    /// Tell a restored ledger which handles are in use
    Adopt(adopt::Adopt),
    /// Verify a stopped store or a backup, leaving it unchanged
    Check(check::Check),
    /// Print a stopped store or a backup as JSON
    Dump(dump::Dump),
    /// Measure a running server, on a scratch ledger
    Bench(bench::Bench),
    /// Make ledgers from another system's handles
    #[command(subcommand)]
    Import(import::ImportCommand),
    /// Print a script that completes these commands in a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write the manual pages of these commands into a folder, for packaging
    #[command(hide = true)]
    ManPages {
        /// A folder that exists
        folder: PathBuf,
    },
}

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("{0}{doubt}", doubt = if .0.may_have_applied() { "; the change may have been made" } else { "" })]
    Call(#[from] crate::Error),
    #[error("{0}; the change may have been made: to find out, repeat it with --request-id {1}")]
    InDoubt(crate::Error, String),
    #[error(transparent)]
    Server(#[from] crate::server::Error),
    #[error(transparent)]
    File(#[from] crate::text::Error),
    #[error("cannot write the output: {0}")]
    Output(#[from] io::Error),
    #[error("{0}")]
    Other(String),
}

type Result<T = ()> = std::result::Result<T, Failure>;

fn cannot_start(error: io::Error) -> Failure {
    Failure::Other(format!("cannot start: {}", Shortage::explain(&error)))
}

impl Command {
    fn makes_scratch_files(&self) -> bool {
        use {Command::*, keys::KeyCommand::Save};
        matches!(self, Backup(_) | Restore(_) | Check(_) | Dump(_) | Key(Save { .. }))
    }

    async fn run(self) -> Result {
        if self.makes_scratch_files() {
            unfinished::clean_up_when_stopped().map_err(cannot_start)?;
        }
        match self {
            Self::ManPages { folder } => clap_mangen::generate_to(Arguments::command(), &folder)
                .map_err(|error| Failure::Other(format!("cannot write in {folder:?}: {error}"))),
            Self::Serve(command) => command.run().await,
            Self::Alloc(command) => command.run().await,
            Self::Free(command) => command.run().await,
            Self::Claim(command) => command.run().await,
            Self::Resolve(command) => command.run().await,
            Self::Peek(command) => command.run().await,
            Self::Extents(command) => command.run().await,
            Self::Stats(command) => command.run().await,
            Self::Info(command) => command.run().await,
            Self::Ledger(command) => command.run().await,
            Self::Owner(command) => command.run().await,
            Self::Binding(command) => command.run().await,
            Self::Token(command) => command.run().await,
            Self::Key(command) => command.run().await,
            Self::Export(command) => command.run().await,
            Self::Cluster(command) => command.run().await,
            Self::Upgrade(command) => command.run().await,
            Self::Backup(command) => command.run().await,
            Self::Restore(command) => command.run(),
            Self::Adopt(command) => command.run().await,
            Self::Check(command) => command.run(),
            Self::Dump(command) => command.run(),
            Self::Bench(command) => command.run().await,
            Self::Import(command) => command.run().await,
            Self::Completions { shell } => {
                // Not straight to the output, where it would panic on a closed pipe.
                let mut script = Vec::new();
                clap_complete::generate(
                    shell,
                    &mut Arguments::command(),
                    "trove-ledger",
                    &mut script,
                );
                Ok(io::stdout().write_all(&script)?)
            }
        }
    }
}

/// Exits by itself on a usage error, and after `--help`.
fn run() -> Result {
    limits::prepare();
    let mut options = Arguments::command();
    if let Some(path) = config::path(&options) {
        options = config::apply(&path, options)?;
    }
    let arguments =
        Arguments::from_arg_matches(&options.get_matches()).unwrap_or_else(|it| it.exit());
    let runtime = crate::store::shortage::require_descriptors()
        .and_then(|()| tokio::runtime::Builder::new_current_thread().enable_all().build())
        .map_err(cannot_start)?;
    let ended = runtime.block_on(arguments.command.run());
    // Without waiting for a name look-up that nobody needs any more.
    runtime.shutdown_background();
    ended
}

/// Runs the command that the process was started with.
pub fn main() -> ExitCode {
    let _log = console::log::FlushOnDrop;
    let failure = match run() {
        Ok(()) => return ExitCode::SUCCESS,
        // The reader has what it wanted, as with `| head`.
        Err(Failure::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => {
            return ExitCode::SUCCESS;
        }
        Err(failure) => failure,
    };
    let is_silence = matches!(&failure, Failure::Call(error) | Failure::InDoubt(error, _)
        if error.is_unanswered());
    console::fail(&failure, is_silence)
}
