//! `serve`: the server as a process, with its log and signals.

use std::{
    io::{self, ErrorKind},
    net::{SocketAddr, TcpListener},
    path::PathBuf,
    pin::pin,
    time::{Duration, Instant},
};

use clap::Args;
use itertools::Itertools;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};

use super::{Failure, Result, cannot_start, commands::cluster, limits, remote::OrderName};
use crate::{
    Extent,
    console::{DEFAULT_ADDRESS, Log, Switch, duration, interrupted, log},
    ledger::FormatVersion,
    server::{Options, Server},
    store::shortage::{Shortage, return_freed_memory},
};

const NAME_WAIT: Duration = Duration::from_secs(120);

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
    /// Threads that serve connections [default: one fewer than the processors, up to 8]
    #[arg(long, value_name = "N", env = "TROVE_LEDGER_THREADS", value_parser = clap::value_parser!(u32).range(1..=Options::MAX_THREADS as i64))]
    threads: Option<u32>,
    /// Under load, poll this long for the next call before sleeping, up to 10ms; 0s saves processor time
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
    /// Run as the member whose host in --peers begins with this machine's host name
    #[arg(
        long,
        env = "TROVE_LEDGER_NODE_ID_FROM_HOSTNAME",
        switch = true,
        help_heading = "Cluster"
    )]
    node_id_from_hostname: bool,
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
    /// How long a leader may be silent before another is elected, beyond what round trips take
    #[arg(long, value_name = "DURATION", env = "TROVE_LEDGER_ELECTION_TIMEOUT", default_value = "450ms", value_parser = duration, help_heading = "Cluster")]
    election_timeout: Duration,
    /// Write backups into this folder, which is made if it is absent [default: none are written]
    #[arg(long, value_name = "DIR", env = "TROVE_LEDGER_BACKUP_DIR", help_heading = "Backups")]
    backup_dir: Option<PathBuf>,
    /// The time between two backups [default: 1h]
    #[arg(long, value_name = "DURATION", env = "TROVE_LEDGER_BACKUP_EVERY", value_parser = duration, help_heading = "Backups")]
    backup_every: Option<Duration>,
    /// How many backups to keep [default: 24]
    #[arg(long, value_name = "N", env = "TROVE_LEDGER_BACKUP_KEEP", value_parser = clap::value_parser!(u32).range(1..), help_heading = "Backups")]
    backup_keep: Option<u32>,
    #[command(flatten)]
    log: Log,
}

/// Keeps trying for a while, since a machine's name may be published only after it has started, as
/// a pod's is.
async fn resolve(address: &str) -> io::Result<Vec<SocketAddr>> {
    let (start, mut has_warned) = (Instant::now(), false);
    loop {
        match tokio::net::lookup_host(address).await {
            Err(error)
                if error.kind() != ErrorKind::InvalidInput
                    && Shortage::of(&error).is_none()
                    && start.elapsed() < NAME_WAIT =>
            {
                if !std::mem::replace(&mut has_warned, true) {
                    let cause = error.to_string();
                    tracing::warn!(address, cause, limit = ?NAME_WAIT, "waiting for the name to resolve");
                }
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
            found => return found.map(Iterator::collect),
        }
    }
}

/// The member whose host matches `own`. Two names match if one is the first labels of the other.
fn member_named(own: &str, peers: &[(u64, String)]) -> Result<u64> {
    let with_dot = |name: &str| format!("{}.", name.trim_end_matches('.').to_ascii_lowercase());
    let is_own = |(_, address): &&(u64, String)| {
        let (host, own) = (with_dot(address.rsplit_once(':').unwrap_or_default().0), with_dot(own));
        host.starts_with(&own) || own.starts_with(&host)
    };
    peers.iter().filter(is_own).exactly_one().map(|peer| peer.0).map_err(|found| {
        Failure::Other(format!(
            "the host name {own:?} matches {} members in --peers; it must match one",
            found.count()
        ))
    })
}

/// An address that is not allowed is never bound, not even for a moment.
async fn bind(address: &str, flag: &str, options: &Options) -> Result<(TcpListener, SocketAddr)> {
    let failed = |error: io::Error| {
        let advice = match Shortage::of(&error) {
            Some(lack @ (Shortage::Descriptors | Shortage::Memory)) => lack.to_string(),
            _ => format!("choose another {flag}"),
        };
        Failure::Other(format!("cannot listen on {address:?}: {error}; {advice}"))
    };
    let candidates = resolve(address).await.map_err(failed)?;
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
    /// The server's options, checked.
    fn options(&self) -> Result<Options> {
        let refuse = |why: &str| Err(Failure::Other(why.into()));
        let node_id = match (self.node_id, self.node_id_from_hostname) {
            (Some(_), true) => {
                return refuse("give --node-id or --node-id-from-hostname, not both");
            }
            (None, true) => Some(member_named(
                &rustix::system::uname().nodename().to_string_lossy(),
                &self.peers,
            )?),
            (given, false) => given,
        };
        if self.backup_dir.is_none() && (self.backup_every.is_some() || self.backup_keep.is_some())
        {
            return refuse("the options for backups need a --backup-dir; give the folder");
        }
        let defaults = Options::new("");
        let options = Options {
            data_dir: self.data_dir.clone(),
            must_exist: self.must_exist,
            ranges: self.ranges.clone(),
            reuse_delay: self.reuse_delay,
            order: self.order.map(Into::into),
            format_version: self.format_version,
            max_connections: self.max_connections as usize,
            threads: self.threads.map_or(defaults.threads, |it| it as usize),
            busy_poll: self.busy_poll,
            tls_cert: self.tls_cert.clone(),
            tls_key: self.tls_key.clone(),
            tls_client_ca: self.tls_client_ca.clone(),
            access_file: self.access_file.clone(),
            insecure: self.insecure,
            node_id,
            peers: self.peers.clone(),
            peer_bearer_token_file: self.peer_bearer_token_file.clone(),
            peer_tls_ca: self.peer_tls_ca.clone(),
            election_timeout: self.election_timeout,
            backup_dir: self.backup_dir.clone(),
            backup_every: self.backup_every.unwrap_or(defaults.backup_every),
            backup_keep: self.backup_keep.map_or(defaults.backup_keep, |it| it as usize),
        };
        options.check()?;
        Ok(options)
    }

    pub async fn run(self) -> Result {
        limits::return_large_buffers();
        self.log.start().map_err(|error| Failure::Other(Shortage::explain(&error)))?;
        // Before the store is opened, so that a signal during start-up also ends in a clean exit.
        let mut interrupted = pin!(interrupted().map_err(cannot_start)?);
        let mut hangups = signal(SignalKind::hangup()).map_err(cannot_start)?;
        let files = getrlimit(Resource::Nofile);
        // If this fails, the limit on connections follows the lower one.
        let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });

        let options = self.options()?;
        let own =
            options.peers.iter().find(|peer| Some(peer.0) == options.node_id).map(|peer| &peer.1);
        let listen = self.listen.as_ref().or(own).map_or(DEFAULT_ADDRESS, String::as_str);
        let scheme = if options.tls_cert.is_some() { "https" } else { "http" };
        // Before the store too, so that a start that cannot serve creates nothing.
        let bind_both = async {
            let grpc = bind(listen, "--listen", &options).await?;
            let Some(http) = &self.http_listen else { return Ok((grpc, None)) };
            let (http, address) = bind(http, "--http-listen", &options).await?;
            tracing::info!("status page at {scheme}://{address}/");
            Ok::<_, Failure>((grpc, Some(http)))
        };
        let ((listener, address), http) = tokio::select! {
            biased;
            bound = bind_both => bound?,
            () = &mut interrupted => return Ok(()),
        };
        let server = Server::open_with_http(options, http)?;
        return_freed_memory();
        server.export_dropped_log_lines(log::dropped_lines);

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_name_picks_the_one_member_whose_host_has_the_same_first_labels() {
        let peers =
            [(1, "db-1.a.test:1"), (2, "db-10.a.test:1"), (3, "DB-2:1"), (4, "db-1.b.test:1")];
        let peers = peers.map(|(id, address)| (id, address.to_owned()));
        let found = ["db-10", "db-2.a.test", "db-1.b.test", "db-1", "db"];
        let found = found.map(|own| member_named(own, &peers).ok());
        assert_eq!(found, [Some(2), Some(3), Some(4), None, None]);
    }
}
