//! What the two commands share: options, output, the log, signals and the exit status.

mod credentials;
pub mod log;
mod options;
mod output;

use std::{fmt::Display, io, process::ExitCode};

use tokio::signal::unix::{SignalKind, signal};
pub use {credentials::Credentials, log::Log, options::*, output::*};

/// 2 is taken: clap exits with it on a usage error.
const EXIT_NO_ANSWER: u8 = 3;

/// Catches SIGTERM and SIGINT from now on. The future completes at the first.
pub fn interrupted() -> io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// Says why the process ends. `is_silence` means that the ledger gave no answer.
pub fn fail(failure: &dyn Display, is_silence: bool) -> ExitCode {
    // So that the most useful line does not find the queue full.
    log::flush();
    if log::is_json() {
        tracing::error!(cause = failure.to_string(), "exiting");
    } else {
        log::write_line(&format!("error: {}", plain(&failure.to_string())));
    }
    if is_silence { EXIT_NO_ANSWER.into() } else { ExitCode::FAILURE }
}
