//! `serve`: the server as a process, with its log and signals.

use std::{
    io::{self, IsTerminal},
    net::TcpListener,
    path::PathBuf,
    time::Duration,
};

use clap::{Args, builder::BoolishValueParser};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::{filter::Targets, prelude::*};

use super::{
    Failure, Result, interrupted,
    remote::{DEFAULT_ADDRESS, OrderName, duration},
};
use crate::{
    Extent,
    server::{Options, Server},
};

#[derive(Args)]
pub struct Serve {
    /// The store's folder. A store is created if it is absent or empty
    #[arg(
        long,
        value_name = "DIR",
        env = "TROVE_LEDGER_DATA_DIR",
        default_value = "trove-ledger-data"
    )]
    data_dir: PathBuf,
    /// Where to serve gRPC
    #[arg(long, value_name = "HOST:PORT", env = "TROVE_LEDGER_LISTEN", default_value = DEFAULT_ADDRESS)]
    listen: String,
    /// Never create a store, so that a volume that failed to mount is noticed
    #[arg(long, env = "TROVE_LEDGER_MUST_EXIST", value_parser = BoolishValueParser::new())]
    must_exist: bool,
    /// The handles of a new store's default ledger [default: 1-9223372036854775807]
    #[arg(long, env = "TROVE_LEDGER_RANGES", value_delimiter = ',')]
    ranges: Vec<Extent>,
    /// The reuse delay of a new store's default ledger [default: 360s]
    #[arg(long, value_name = "DURATION", env = "TROVE_LEDGER_REUSE_DELAY", value_parser = duration)]
    reuse_delay: Option<Duration>,
    /// The order of a new store's default ledger [default: highest-first]
    #[arg(long, env = "TROVE_LEDGER_ORDER")]
    order: Option<OrderName>,
    /// Close connections beyond this many
    #[arg(long, value_name = "N", env = "TROVE_LEDGER_MAX_CONNECTIONS", default_value_t = Options::DEFAULT_MAX_CONNECTIONS as u32, value_parser = clap::value_parser!(u32).range(1..))]
    max_connections: u32,
    /// Under load, poll this long for the next call before sleeping; 0s saves processor time
    #[arg(long, value_name = "DURATION", env = "TROVE_LEDGER_BUSY_POLL", default_value = "250us", value_parser = duration)]
    busy_poll: Duration,
    /// What to log on standard error: off, error, warn or info
    #[arg(long, value_name = "LEVEL", env = "TROVE_LEDGER_LOG_LEVEL", default_value = "info")]
    log_level: LevelFilter,
}

impl Serve {
    pub async fn run(self) -> Result {
        let log = tracing_subscriber::fmt::layer()
            .with_writer(io::stderr)
            .with_ansi(io::stderr().is_terminal())
            .with_target(false)
            // A full or closed log must not take the server down.
            .log_internal_errors(false);
        let ours = Targets::new().with_target(env!("CARGO_CRATE_NAME"), self.log_level);
        tracing_subscriber::registry().with(log).with(ours).init();

        // Before the store is opened, so that a signal during start-up also ends in a clean exit.
        let interrupted = interrupted()?;
        return_large_buffers();
        let files = getrlimit(Resource::Nofile);
        // If this fails, the limit on connections follows the lower one.
        let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });

        // Before the store too, so that a start that cannot serve creates nothing.
        let bound = TcpListener::bind(&self.listen).and_then(|it| Ok((it.local_addr()?, it)));
        let (address, listener) = bound.map_err(|error| {
            let listen = &self.listen;
            Failure::Other(format!("cannot listen on {listen:?}: {error}; choose another --listen"))
        })?;
        let server = Server::open(Options {
            data_dir: self.data_dir,
            must_exist: self.must_exist,
            ranges: self.ranges,
            reuse_delay: self.reuse_delay,
            order: self.order.map(Into::into),
            max_connections: self.max_connections as usize,
            busy_poll: self.busy_poll,
        })?;
        return_freed_memory();
        if !address.ip().is_loopback() {
            tracing::warn!("anyone who can reach {address} can change or delete every ledger");
        }
        tracing::info!("listening on {address}");
        server.run(listener, interrupted).await?;
        tracing::info!("stopped");
        Ok(())
    }
}

/// Makes glibc give large buffers back to the system when they are freed.
///
/// By default it raises this threshold as it goes, and then keeps sled's 1 MiB buffers and those of
/// large requests for good: 37 MB rather than 17 MB of heap at a million extents.
#[allow(unsafe_code)]
fn return_large_buffers() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: `mallopt` takes two integers, and no other thread has been started yet.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 128 << 10);
    }
}

/// Makes glibc give back what reading the store took: sled's copy of it, and the raw pages.
///
/// It would otherwise keep 170 MB of them at a million bindings.
#[allow(unsafe_code)]
fn return_freed_memory() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: `malloc_trim` takes an integer, and locks each arena that it works on.
    unsafe {
        libc::malloc_trim(0);
    }
}
