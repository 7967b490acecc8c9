//! The server, for programs and tests that run one in their own process.
//!
//! ```
//! use trove_ledger::{Client, server::{Options, Server}};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
//! let address = listener.local_addr()?.to_string();
//! let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
//! let server = Server::open(Options::new(folder.path()))?;
//! let running = tokio::spawn(server.run(listener, async { drop(stopped.await) }));
//!
//! let ledger = Client::connect(&address).await?.default_ledger();
//! assert_eq!(ledger.allocate_one().await?.first().get(), (1 << 63) - 1);
//!
//! drop(stop);
//! running.await??;
//! # Ok(())
//! # }
//! ```

mod access;
mod backups;
mod descriptors;
mod forward;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod grpc;
mod http;
pub(crate) mod messages;
mod metrics;
mod mode;
mod opening;
mod options;
mod reads;
mod running;
mod slots;
mod threads;
mod transport;

use std::{
    io,
    net::{SocketAddr, TcpListener},
    path::Path,
    sync::Arc,
    thread,
};

use tokio::sync::oneshot;

pub use options::Options;

use self::{
    access::Authenticator, backups::Schedule, descriptors::Shares, http::HttpService,
    metrics::Metrics, opening::Opened,
};
use crate::{engine::Watchdog, store};

/// Why a server could not start, or had to stop. The message says what to do.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    fn of_store(folder: &Path, error: &store::Error) -> Self {
        Self(format!("data folder {folder:?}: {error}"))
    }

    fn of_system(error: io::Error) -> Self {
        Self(format!("cannot start serving: {}", store::shortage::Shortage::explain(&error)))
    }
}

impl From<crate::text::Error> for Error {
    fn from(error: crate::text::Error) -> Self {
        Self(error.to_string())
    }
}

/// What both ports share.
#[derive(Clone)]
struct ServerContext {
    authenticator: Arc<Authenticator>,
    metrics: Arc<Metrics>,
}

impl ServerContext {
    fn note_failed_handshake(&self, peer: SocketAddr, error: &io::Error) {
        // Any other kind is a peer that left, as a port scan or a probe does.
        if error.kind() == io::ErrorKind::InvalidData && self.metrics.may_warn("handshake") {
            tracing::warn!(%peer, cause = error.to_string(), "a TLS handshake failed");
        }
    }

    fn note_slow_handshake(&self, peer: SocketAddr) {
        if self.metrics.may_warn("slow handshake") {
            let limit = transport::listener::HANDSHAKE_LIMIT;
            tracing::warn!(%peer, ?limit, "closed a connection that did not finish its handshake");
        }
    }
}

/// Makes a server read its TLS files and its access file again.
#[derive(Clone)]
pub struct Reloader(Arc<Authenticator>);

impl Reloader {
    /// New connections get the new certificates, and every call from now on is judged by the new
    /// access file. After an error nothing has changed. This blocks while it reads the files.
    pub fn reload(&self) -> Result<(), Error> {
        self.0.load()
    }
}

/// An open store, ready to be served.
pub struct Server {
    options: Options,
    opened: Opened,
    context: ServerContext,
    backups: Option<Schedule>,
    http_service: Arc<HttpService>,
    http: Option<HttpPort>,
}

enum HttpPort {
    Bound(TcpListener),
    Serving(http::Running),
}

impl Server {
    /// Locks the data folder, creates a store if it is absent or empty, and reads and checks the
    /// store. This blocks, for a time that follows the number of extents.
    pub fn open(options: Options) -> Result<Self, Error> {
        Self::open_with_http(options, None)
    }

    /// The HTTP port answers while the store is being read. Its address must have been checked.
    pub(crate) fn open_with_http(
        options: Options,
        http: Option<TcpListener>,
    ) -> Result<Self, Error> {
        options.check()?;
        let fresh = options.fresh_state()?;
        let context = ServerContext {
            authenticator: Arc::new(Authenticator::new(&options)?),
            metrics: Arc::new(Metrics::new()),
        };
        let backups = Schedule::new(&options, &context.metrics)?;
        let http_service = Arc::new(HttpService::new(context.clone()));
        let limit = Shares::of(&options, true).http;
        let http = http.map(|it| http::start(it, limit, http_service.clone())).transpose();
        let http = http.map_err(Error::of_system)?.map(HttpPort::Serving);
        let opened = Opened::new(&options, &fresh, &http_service.progress)
            .map_err(|error| Error::of_store(&options.data_dir, &error))?;
        http_service.note_open();
        Ok(Self { options, opened, context, backups, http_service, http })
    }

    /// Also serves metrics, health, JSON statistics and the status page on this listener.
    #[must_use]
    pub fn with_http(self, listener: TcpListener) -> Self {
        Self { http: Some(HttpPort::Bound(listener)), ..self }
    }

    /// The log belongs to the process, so whoever started that says how to read its count.
    pub(crate) fn export_dropped_log_lines(&self, count: fn() -> u64) {
        self.context.metrics.export_dropped_log_lines(count);
    }

    /// Take this before [`run`](Self::run), to renew certificates or revoke a caller while it runs.
    pub fn reloader(&self) -> Reloader {
        Reloader(self.context.authenticator.clone())
    }

    /// Serves until `shutdown` completes, then finishes the calls under way and closes the store.
    /// A leader first hands over to another member.
    ///
    /// The server has threads of its own, so it never blocks the tokio runtime that awaits this.
    /// A member also returns, with no error, when it has been removed from its cluster.
    /// After an error, such as a failed or hung disk write, the process should exit.
    pub async fn run(
        self,
        listener: TcpListener,
        shutdown: impl Future<Output = ()>,
    ) -> Result<(), Error> {
        let http = if let Some(HttpPort::Bound(http)) = &self.http { Some(http) } else { None };
        for listener in http.into_iter().chain([&listener]) {
            self.options.check_address(listener.local_addr().map_err(Error::of_system)?)?;
        }
        let folder = self.options.data_dir.clone();
        let watchdog = Watchdog::default();
        let (stop, stopped) = oneshot::channel::<()>();
        let (report, ended) = oneshot::channel();
        let watched = watchdog.clone();
        let serve = move || report.send(running::serve(self, listener, watched, stopped));
        thread::Builder::new().name("server".into()).spawn(serve).map_err(Error::of_system)?;

        let relay_shutdown = async {
            shutdown.await;
            drop(stop);
            std::future::pending().await
        };
        tokio::select! {
            ended = ended => ended.unwrap_or_else(|_| Err(Error("the server's thread panicked".into()))),
            error = watchdog.tripped() => Err(Error::of_store(&folder, &error)),
            never = relay_shutdown => never,
        }
    }
}
