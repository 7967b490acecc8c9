//! A server's log, on standard error.

use std::{
    io::{self, IsTerminal},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use clap::{Args, ValueEnum};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::{filter::Targets, prelude::*};

static IS_JSON: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

#[derive(Args)]
#[command(next_help_heading = "Log")]
pub struct Log {
    /// What to log on standard error: off, error, warn or info
    #[arg(long, value_name = "LEVEL", env = "TROVE_LEDGER_LOG_LEVEL", default_value = "info")]
    log_level: LevelFilter,
    /// With json, each line is one object
    #[arg(
        long,
        value_name = "FORMAT",
        env = "TROVE_LEDGER_LOG_FORMAT",
        default_value = "text",
        ignore_case = true
    )]
    log_format: LogFormat,
}

impl Log {
    pub fn start(&self) {
        // A full or closed log must not take the server down.
        let log = tracing_subscriber::fmt::layer()
            .with_writer(io::stderr)
            .with_target(false)
            .log_internal_errors(false);
        let log = match self.log_format {
            LogFormat::Text => log.with_ansi(io::stderr().is_terminal()).boxed(),
            LogFormat::Json => log.json().flatten_event(true).boxed(),
        };
        let ours = Targets::new().with_target(env!("CARGO_CRATE_NAME"), self.log_level);
        tracing_subscriber::registry().with(log).with(ours).init();
        IS_JSON.store(
            self.log_format == LogFormat::Json && self.log_level != LevelFilter::OFF,
            Relaxed,
        );
    }
}

/// Whether the log is JSON, which a line of text would break.
pub fn is_json() -> bool {
    IS_JSON.load(Relaxed)
}
