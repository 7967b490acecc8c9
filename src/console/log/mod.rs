//! A server's log, on standard error.
//!
//! Once it has started, one thread does all the writing there, and no other waits for the reader.

mod queue;

use std::{
    backtrace::{Backtrace, BacktraceStatus},
    io::{self, IsTerminal, Write},
    panic::{self, PanicHookInfo},
    sync::{
        LazyLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
};

use clap::{Args, ValueEnum};
use serde_json::json;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::{
    filter::Targets,
    fmt::{
        format::Writer,
        time::{FormatTime, SystemTime},
    },
    prelude::*,
};

use self::queue::Queue;

static QUEUE: LazyLock<Queue> = LazyLock::new(Queue::default);
static IS_STARTED: AtomicBool = AtomicBool::new(false);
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
    pub fn start(&self) -> io::Result<()> {
        let (format, is_off) = (self.log_format, self.log_level == LevelFilter::OFF);
        let notice = move |dropped| if is_off { String::new() } else { notice(format, dropped) };
        thread::Builder::new()
            .name("log".into())
            .spawn(move || QUEUE.write_to(io::stderr(), notice))
            .map_err(|error| {
                io::Error::new(error.kind(), format!("cannot start the log: {error}"))
            })?;
        IS_STARTED.store(true, Relaxed);

        // tracing would write its own errors straight to standard error.
        let log = tracing_subscriber::fmt::layer()
            .with_writer(|| &*QUEUE)
            .with_target(false)
            .log_internal_errors(false);
        let log = match format {
            LogFormat::Text => log.with_ansi(io::stderr().is_terminal()).boxed(),
            LogFormat::Json => log.json().flatten_event(true).boxed(),
        };
        let ours = Targets::new().with_target(env!("CARGO_CRATE_NAME"), self.log_level);
        tracing_subscriber::registry().with(log).with(ours).init();
        IS_JSON.store(format == LogFormat::Json && !is_off, Relaxed);
        panic::set_hook(Box::new(report_panic));
        Ok(())
    }
}

/// The line that reports dropped ones. It is not made by tracing, which would
/// filter it by level and put it at the back of the queue.
fn notice(format: LogFormat, dropped: u64) -> String {
    const MESSAGE: &str = "lines were dropped here, since standard error did not take them";
    let mut timestamp = String::new();
    // A string takes every write.
    let _ = SystemTime.format_time(&mut Writer::new(&mut timestamp));
    match format {
        LogFormat::Text => format!("{timestamp}  WARN {MESSAGE} dropped={dropped}\n"),
        LogFormat::Json => {
            let line = json!({
                "timestamp": timestamp, "level": "WARN", "message": MESSAGE, "dropped": dropped,
            });
            format!("{line}\n")
        }
    }
}

/// The standard hook writes from the thread that panics, which would then never unwind.
fn report_panic(panic: &PanicHookInfo<'_>) {
    let mut report = format!("thread '{}' {panic}", thread::current().name().unwrap_or("unnamed"));
    let backtrace = Backtrace::capture();
    if backtrace.status() == BacktraceStatus::Captured {
        report += &format!("\n{backtrace}");
    }
    if is_json() {
        tracing::error!(cause = report, "panicked");
    } else {
        write_line(&report);
    }
}

/// Writes to standard error at any level, through the queue if the log has started.
pub fn write_line(text: &str) {
    let line = format!("{text}\n");
    if is_started() {
        QUEUE.push(line.as_bytes());
    } else {
        let _ = io::stderr().write_all(line.as_bytes());
    }
}

/// Waits for the lines logged so far to be written, unless their reader has stopped.
pub fn flush() {
    QUEUE.flush();
}

/// Flushes the log when `main` ends, also by a panic.
pub struct FlushOnDrop;

impl Drop for FlushOnDrop {
    fn drop(&mut self) {
        flush();
    }
}

#[cfg(feature = "server")]
pub fn dropped_lines() -> u64 {
    QUEUE.dropped()
}

pub fn is_started() -> bool {
    IS_STARTED.load(Relaxed)
}

/// Whether the log is JSON, which a line of text would break.
pub fn is_json() -> bool {
    IS_JSON.load(Relaxed)
}

#[cfg(test)]
mod tests {
    use std::{
        env,
        io::Read,
        process::{self, Command, Stdio},
        thread,
        time::{Duration, Instant},
    };

    use super::*;

    /// Set for the copy of this test that panics, since a hook belongs to a whole process.
    const IS_CHILD: &str = "TROVE_TEST_PANICS";

    #[test]
    fn a_panic_does_not_wait_for_the_logs_reader() {
        if env::var_os(IS_CHILD).is_some() {
            Log { log_level: LevelFilter::INFO, log_format: LogFormat::Text }.start().unwrap();
            for _ in 0..8 {
                thread::spawn(|| panic!("{}", "x".repeat(1 << 15))).join().unwrap_err();
            }
            flush();
            process::exit(0);
        }
        let mut command = Command::new(env::current_exe().unwrap());
        command.args(["--exact", "--nocapture", thread::current().name().unwrap()]);
        command.env(IS_CHILD, "1").stdout(Stdio::null()).stderr(Stdio::piped());
        let (mut child, start) = (command.spawn().unwrap(), Instant::now());
        while child.try_wait().unwrap().is_none() && start.elapsed() < Duration::from_secs(120) {
            thread::sleep(Duration::from_millis(5));
        }
        child.kill().unwrap();
        assert!(child.wait().unwrap().success(), "it hangs");
        let mut log = String::new();
        child.stderr.unwrap().read_to_string(&mut log).unwrap();
        assert!(log.contains("panicked at src/console/log"), "{log}");
    }
}
