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
mod budget;
mod connections;
mod fields;
mod gate;
mod http;
mod listener;
mod meters;
mod options;
mod pipeline;
mod reads;
pub(crate) mod replies;
mod requests;
mod service;
mod status;
mod streams;

use std::{
    io,
    net::{SocketAddr, TcpListener},
    path::Path,
    sync::Arc,
    thread,
};

use rustix::process::{Resource, getrlimit};
use tokio::sync::oneshot;

pub use options::Options;

use self::{access::Guard, meters::Meters};
use crate::{
    busy_poll,
    engine::{Engine, Watchdog, Writer},
    store::{self, Access, Checkpointer, Folder, Recovered},
};

/// Descriptors kept for the store, however many clients call.
const RESERVED_FILES: usize = 64;

/// Why a server could not start, or had to stop. The message says what to do.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    fn of_store(folder: &Path, error: &store::Error) -> Self {
        Self(format!("data folder {folder:?}: {error}"))
    }

    fn of_system(error: io::Error) -> Self {
        Self(format!("cannot start serving: {error}"))
    }
}

impl From<crate::text::Error> for Error {
    fn from(error: crate::text::Error) -> Self {
        Self(error.to_string())
    }
}

/// What both ports share.
#[derive(Clone)]
struct Edge {
    guard: Arc<Guard>,
    meters: Arc<Meters>,
}

impl Edge {
    fn note_failed_handshake(&self, peer: SocketAddr, error: &io::Error) {
        // Any other kind is a peer that left, as a port scan or a probe does.
        if error.kind() == io::ErrorKind::InvalidData && self.meters.may_warn("handshake") {
            tracing::warn!(%peer, cause = error.to_string(), "a TLS handshake failed");
        }
    }
}

/// Makes a server read its TLS files and its access file again.
#[derive(Clone)]
pub struct Reloader(Arc<Guard>);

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
    engine: Engine,
    checkpointer: Checkpointer,
    edge: Edge,
    http: Option<TcpListener>,
}

impl Server {
    /// Locks the data folder, creates a store if it is absent or empty, and reads and checks the
    /// store. This blocks, for a time that follows the number of extents.
    pub fn open(options: Options) -> Result<Self, Error> {
        let fresh = options.fresh_state()?;
        let edge = Edge { guard: Arc::new(Guard::new(&options)?), meters: Arc::new(Meters::new()) };
        let open = || {
            let path = &options.data_dir;
            let folder = if options.must_exist { Folder::lock(path) } else { Folder::make(path) }?;
            if !options.must_exist && !folder.has_store()? {
                let id = folder.create(&fresh)?;
                tracing::info!(store = %id, folder = ?path, "created a new store");
            }
            let recovered = Recovered::read(folder.disk(Access::Write)?)?;
            if let Err(error) = folder.make_private() {
                tracing::warn!("other users may be able to read the signing keys: {error}");
            }
            Engine::new(recovered)
        };
        let (engine, checkpointer) = open().map_err(|e| Error::of_store(&options.data_dir, &e))?;
        let state = engine.state();
        let (store, commits, ledgers) = (engine.store_id(), engine.commits(), state.ledger_count());
        tracing::info!(%store, commits, ledgers, "opened the store");
        options.warn_if_unused(state);
        for ledger in state.ledgers().filter(|ledger| ledger.stats(state.now()).paused) {
            tracing::warn!(ledger = ledger.name(), "paused: it allocates nothing until resumed");
        }
        Ok(Self { options, engine, checkpointer, edge, http: None })
    }

    /// Also serves metrics, health, JSON statistics and the status page on this listener.
    #[must_use]
    pub fn with_http(self, listener: TcpListener) -> Self {
        Self { http: Some(listener), ..self }
    }

    /// Take this before [`run`](Self::run), to renew certificates or revoke a caller while it runs.
    pub fn reloader(&self) -> Reloader {
        Reloader(self.edge.guard.clone())
    }

    /// Serves until `shutdown` completes, then finishes the calls under way and closes the store.
    ///
    /// The server has threads of its own, so it never blocks the tokio runtime that awaits this.
    /// After an error, such as a failed or hung disk write, the process should exit.
    pub async fn run(
        self,
        listener: TcpListener,
        shutdown: impl Future<Output = ()>,
    ) -> Result<(), Error> {
        for listener in self.http.iter().chain([&listener]) {
            self.options.check_address(listener.local_addr().map_err(Error::of_system)?)?;
        }
        let folder = self.options.data_dir.clone();
        let watchdog = Watchdog::default();
        let (stop, stopped) = oneshot::channel::<()>();
        let (report, ended) = oneshot::channel();
        let watched = watchdog.clone();
        let serve = move || report.send(self.serve(listener, watched, stopped));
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

    fn serve(
        self,
        listener: TcpListener,
        watchdog: Watchdog,
        stopped: oneshot::Receiver<()>,
    ) -> Result<(), Error> {
        let Self { options, engine, checkpointer, edge, http } = self;
        let of_store = |error: store::Error| Error::of_store(&options.data_dir, &error);
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.enable_all().build().map_err(Error::of_system)?.block_on(async {
            let listener = listener::adopt(listener).map_err(Error::of_system)?;
            let store = engine.store_id();
            let busy_poll = busy_poll::allowed(options.busy_poll);
            let meters = edge.meters.batches.clone();
            let (writer, queue) =
                Writer::new(engine, checkpointer, watchdog, busy_poll, meters).map_err(of_store)?;

            let reserved = RESERVED_FILES + http.as_ref().map_or(0, |_| http::MAX_CONNECTIONS);
            let files = getrlimit(Resource::Nofile).current.and_then(|it| usize::try_from(it).ok());
            let limit = options
                .max_connections
                .min(files.unwrap_or(usize::MAX).saturating_sub(reserved))
                .max(1);
            let site = Arc::new(http::Site::new(edge.clone(), queue.clone()));
            let _http = http
                .map(|it| http::start(it, site.clone()))
                .transpose()
                .map_err(Error::of_system)?;
            let stopped = async move {
                drop(stopped.await);
                site.stop_reading();
            };
            tokio::spawn(connections::serve(listener, limit, (queue, store), edge, stopped));
            // A task, not this future, so that the runtime's turns fall between its batches.
            let written = tokio::spawn(writer.run()).await;
            written.map_err(|_| Error("the writer panicked".into()))?.map_err(of_store)
        })
    }
}
