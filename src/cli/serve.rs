//! `serve`: the server as a process, with its log and signals.

use std::{
    net::{SocketAddr, TcpListener, ToSocketAddrs},
    path::PathBuf,
    time::Duration,
};

use clap::Args;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};

use super::{Failure, Result, commands::cluster, remote::OrderName};
use crate::{
    Extent,
    console::{DEFAULT_ADDRESS, Log, Switch, duration, interrupted, log},
    ledger::FormatVersion,
    server::{Options, Server},
    store::shortage::{Shortage, return_freed_memory},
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
    /// Where to serve gRPC [default: 127.0.0.1:7734, or a member's own address in --peers]
    #[arg(long, value_name = "HOST:PORT", env = "TROVE_LEDGER_LISTEN")]
    listen: Option<String>,
    /// Where to serve metrics, health, JSON statistics and the status page [default: nowhere]
    #[arg(long, value_name = "HOST:PORT", env = "TROVE_LEDGER_HTTP_LISTEN")]
    http_listen: Option<String>,
    /// Never create a store, so that a volume that failed to mount is noticed
    #[arg(long, env = "TROVE_LEDGER_MUST_EXIST", switch = true)]
    must_exist: bool,
    /// The handles of a new store's default ledger [default: 1-9223372036854775807]
    #[arg(long, env = "TROVE_LEDGER_RANGES", value_delimiter = ',')]
    ranges: Vec<Extent>,
    /// The reuse delay of a new store's default ledger [default: 360s]
    #[arg(long, value_name = "DURATION", env = "TROVE_LEDGER_REUSE_DELAY", value_parser = duration)]
    reuse_delay: Option<Duration>,
    /// The order of a new store's default ledger [default: highest-first]
    #[arg(long, env = "TROVE_LEDGER_ORDER", ignore_case = true)]
    order: Option<OrderName>,
    /// The format of a new store; 1 lets release 0.1 open it [default: the newest]
    #[arg(long, value_name = "N", env = "TROVE_LEDGER_FORMAT_VERSION", value_parser = clap::value_parser!(u32).range(1..=i64::from(FormatVersion::NEWEST.0)))]
    format_version: Option<u32>,
    /// Close connections beyond this many
    #[arg(long, value_name = "N", env = "TROVE_LEDGER_MAX_CONNECTIONS", default_value_t = Options::DEFAULT_MAX_CONNECTIONS as u32, value_parser = clap::value_parser!(u32).range(1..))]
    max_connections: u32,
    /// Under load, poll this long for the next call before sleeping; 0s saves processor time
    #[arg(long, value_name = "DURATION", env = "TROVE_LEDGER_BUSY_POLL", default_value = "250us", value_parser = duration)]
    busy_poll: Duration,
    /// The server's certificate chain, in PEM. Both ports then speak only TLS
    #[arg(long, value_name = "FILE", env = "TROVE_LEDGER_TLS_CERT", help_heading = "Access")]
    tls_cert: Option<PathBuf>,
    /// That certificate's private key, in PEM
    #[arg(long, value_name = "FILE", env = "TROVE_LEDGER_TLS_KEY", help_heading = "Access")]
    tls_key: Option<PathBuf>,
    /// The authorities, in PEM, whose client certificates the access file may name
    #[arg(long, value_name = "FILE", env = "TROVE_LEDGER_TLS_CLIENT_CA", help_heading = "Access")]
    tls_client_ca: Option<PathBuf>,
    /// The callers and their roles, in TOML. Without it, anyone may do anything
    #[arg(long, value_name = "FILE", env = "TROVE_LEDGER_ACCESS_FILE", help_heading = "Access")]
    access_file: Option<PathBuf>,
    /// Listen beyond loopback without both TLS and an access file
    #[arg(long, env = "TROVE_LEDGER_INSECURE", switch = true, help_heading = "Access")]
    insecure: bool,
    /// Run as the member of a cluster that has this number
    #[arg(long, value_name = "N", env = "TROVE_LEDGER_NODE_ID", value_parser = clap::value_parser!(u64).range(1..), help_heading = "Cluster")]
    node_id: Option<u64>,
    /// Every member, this one too
    #[arg(long, value_name = "N=HOST:PORT", env = "TROVE_LEDGER_PEERS", value_delimiter = ',', value_parser = cluster::peer, help_heading = "Cluster")]
    peers: Vec<(u64, String)>,
    /// A file with the bearer token that this member shows the others [default: its certificate]
    #[arg(
        long,
        value_name = "FILE",
        env = "TROVE_LEDGER_PEER_BEARER_TOKEN_FILE",
        help_heading = "Cluster"
    )]
    peer_bearer_token_file: Option<PathBuf>,
    /// The authorities, in PEM, of the other members' certificates [default: --tls-client-ca, or the system's]
    #[arg(long, value_name = "FILE", env = "TROVE_LEDGER_PEER_TLS_CA", help_heading = "Cluster")]
    peer_tls_ca: Option<PathBuf>,
    #[command(flatten)]
    log: Log,
}

/// An address that is not allowed is never bound, not even for a moment.
fn bind(address: &str, flag: &str, options: &Options) -> Result<(TcpListener, SocketAddr)> {
    let failed = |error: std::io::Error| {
        let advice = match Shortage::of(&error) {
            Some(lack @ (Shortage::Descriptors | Shortage::Memory)) => lack.to_string(),
            _ => format!("choose another {flag}"),
        };
        Failure::Other(format!("cannot listen on {address:?}: {error}; {advice}"))
    };
    let candidates: Vec<SocketAddr> = address.to_socket_addrs().map_err(failed)?.collect();
    for &candidate in &candidates {
        options
            .check_address(candidate)
            .map_err(|error| Failure::Other(format!("{flag}: {error}")))?;
    }
    let listener = TcpListener::bind(&candidates[..]).map_err(failed)?;
    let bound = listener.local_addr().map_err(failed)?;
    if let Some(lacking) = options.lacking(bound) {
        tracing::warn!(address = %bound, lacking, "insecure: other machines can reach this port");
    }
    Ok((listener, bound))
}

impl Serve {
    pub async fn run(self) -> Result {
        return_large_buffers();
        self.log.start().map_err(|error| Failure::Other(Shortage::explain(&error)))?;
        // Before the store is opened, so that a signal during start-up also ends in a clean exit.
        let (interrupted, mut hangups) = (interrupted()?, signal(SignalKind::hangup())?);
        let files = getrlimit(Resource::Nofile);
        // If this fails, the limit on connections follows the lower one.
        let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });

        let options = Options {
            data_dir: self.data_dir,
            must_exist: self.must_exist,
            ranges: self.ranges,
            reuse_delay: self.reuse_delay,
            order: self.order.map(Into::into),
            format_version: self.format_version,
            max_connections: self.max_connections as usize,
            busy_poll: self.busy_poll,
            tls_cert: self.tls_cert,
            tls_key: self.tls_key,
            tls_client_ca: self.tls_client_ca,
            access_file: self.access_file,
            insecure: self.insecure,
            node_id: self.node_id,
            peers: self.peers,
            peer_bearer_token_file: self.peer_bearer_token_file,
            peer_tls_ca: self.peer_tls_ca,
        };
        options.check_peers()?;
        let own =
            options.peers.iter().find(|peer| Some(peer.0) == options.node_id).map(|peer| &peer.1);
        let listen = self.listen.as_ref().or(own).map_or(DEFAULT_ADDRESS, String::as_str);
        let scheme = if options.tls_cert.is_some() { "https" } else { "http" };
        // Before the store too, so that a start that cannot serve creates nothing.
        let (listener, address) = bind(listen, "--listen", &options)?;
        let http = self.http_listen.map(|it| bind(&it, "--http-listen", &options)).transpose()?;
        let mut server = Server::open(options)?;
        return_freed_memory();
        server.export_dropped_log_lines(log::dropped_lines);
        if let Some((listener, address)) = http {
            server = server.with_http(listener);
            tracing::info!("status page at {scheme}://{address}/");
        }

        let reloader = server.reloader();
        tokio::spawn(async move {
            while hangups.recv().await.is_some() {
                match reloader.reload() {
                    Ok(()) => tracing::info!("reloaded the TLS and access files"),
                    Err(error) => tracing::error!(
                        cause = error.to_string(),
                        "not reloaded; the old files stay in force"
                    ),
                }
            }
        });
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
