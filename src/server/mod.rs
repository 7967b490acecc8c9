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
mod forward;
mod grpc;
mod http;
pub(crate) mod messages;
mod metrics;
mod options;
mod reads;
mod slots;
mod transport;

use std::{
    io,
    net::{SocketAddr, TcpListener},
    path::Path,
    sync::Arc,
    thread,
};

use rustix::process::{Resource, getrlimit};
use tokio::{
    sync::{oneshot, watch},
    task::JoinHandle,
};

pub use options::Options;

use self::{
    access::Authenticator,
    grpc::{accept, members::Mode, router::Router},
    metrics::Metrics,
    transport::listener,
};
use crate::{
    busy_poll,
    cluster::{self, Dial, End, Member},
    engine::{Background, Local, Queue, SharedStore, Watchdog, Writer},
    ledger::{FormatVersion, RELEASE, State},
    store::{self, Access, Checkpointer, Folder, Recovered, Store},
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

enum Opened {
    Single(Box<(Store, Checkpointer, State)>),
    Member(Box<Member>),
}

impl Opened {
    fn new(options: &Options, fresh: &State) -> Result<Self, store::Error> {
        let path = &options.data_dir;
        let folder = if options.must_exist { Folder::lock(path) } else { Folder::make(path) }?;
        if !options.must_exist && !folder.has_store()? {
            let raft_state =
                options.node_id.map(|_| cluster::blank_hard_state()).unwrap_or_default();
            let id = folder.create(fresh, raft_state)?;
            tracing::info!(store = %id, folder = ?path, "created a new store");
        }
        let recovered = Recovered::read(folder.disk(Access::Write)?)?;
        if let Err(error) = folder.make_private() {
            tracing::warn!("other users may be able to read the signing keys: {error}");
        }
        let (store, commits, state) = (recovered.id, recovered.commits(), &recovered.state);
        if options.node_id.is_none() && recovered.member.is_some() {
            let why = "it is a cluster member's; start it with its --node-id and --peers, or make a \
                       single server's store of it with `trove-ledger restore --from-store`";
            return Err(store::Error::Membership(why.into()));
        }
        let (ledgers, format) = (state.ledger_count(), recovered.format());
        tracing::info!(%store, commits, ledgers, %format, release = RELEASE, "opened the store");
        if options.node_id.is_none() && format < FormatVersion::NEWEST {
            cluster::log_available(format);
        } else if options.node_id.is_none() && options.new_format() < format {
            cluster::log_unused_option(options.new_format(), format);
        }
        options.warn_if_unused(state);
        for ledger in state.ledgers().filter(|ledger| ledger.stats(state.now()).paused) {
            tracing::warn!(ledger = ledger.name(), "paused: it allocates nothing until resumed");
        }
        Ok(match options.node_id {
            Some(node) => {
                Self::Member(Box::new(Member::open(recovered, node, options.new_format())?))
            }
            None => Self::Single(Box::new(Store::resume(recovered)?)),
        })
    }
}

/// An open store, ready to be served.
pub struct Server {
    options: Options,
    opened: Opened,
    context: ServerContext,
    http: Option<TcpListener>,
}

impl Server {
    /// Locks the data folder, creates a store if it is absent or empty, and reads and checks the
    /// store. This blocks, for a time that follows the number of extents.
    pub fn open(options: Options) -> Result<Self, Error> {
        options.check_peers()?;
        let fresh = options.fresh_state()?;
        let context = ServerContext {
            authenticator: Arc::new(Authenticator::new(&options)?),
            metrics: Arc::new(Metrics::new()),
        };
        let opened =
            Opened::new(&options, &fresh).map_err(|e| Error::of_store(&options.data_dir, &e))?;
        Ok(Self { options, opened, context, http: None })
    }

    /// Also serves metrics, health, JSON statistics and the status page on this listener.
    #[must_use]
    pub fn with_http(self, listener: TcpListener) -> Self {
        Self { http: Some(listener), ..self }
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
    ///
    /// The server has threads of its own, so it never blocks the tokio runtime that awaits this.
    /// A member also returns, with no error, when it has been removed from its cluster.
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
        let Self { options, opened, context, http } = self;
        let of_store = |error: store::Error| Error::of_store(&options.data_dir, &error);
        let panicked = || Error("the writer panicked".into());
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.enable_all().build().map_err(Error::of_system)?.block_on(async {
            let (metrics, busy_poll) = (context.metrics.batches.clone(), busy_poll::allowed(options.busy_poll));
            let ports = Ports { listener, http, context: context.clone(), max_connections: options.max_connections };
            match opened {
                Opened::Single(opened) => {
                    let (store, checkpointer, state) = *opened;
                    let mode = Mode::Single(store.id(), store.witness().clone());
                    let background = Background::start(checkpointer, &store, &watchdog).map_err(of_store)?;
                    let committer = Local::new(state, SharedStore::new(store, watchdog.commit), background).map_err(of_store)?;
                    let (queue, jobs) = Queue::new();
                    let writer = Writer::new(committer, jobs, busy_poll, metrics);
                    let _serving = ports.serve(queue, mode, async { drop(stopped.await) })?;
                    // A task, not this future, so that the runtime's turns fall between its batches.
                    tokio::spawn(writer.run()).await.map_err(|_| panicked())?.map_err(of_store)
                }
                Opened::Member(member) => {
                    let dial: Dial = Arc::new(move |address| context.authenticator.dial(address).map_err(|it| it.to_string()));
                    let peers = options.peers.iter().cloned().collect();
                    let (cluster, queue, mut closed) = member.start(peers, dial, watchdog, metrics).map_err(of_store)?;
                    let (leave, left) = oneshot::channel::<()>();
                    let stopped = async { drop(futures_util::future::select(stopped, left).await) };
                    let (mut drained, _http) = ports.serve(queue, Mode::Member(cluster.clone()), stopped)?;
                    let end = tokio::select! {
                        biased;
                        closed = &mut closed => return closed.map_err(|_| panicked())?.map_err(of_store),
                        _ = &mut drained => None,
                        end = cluster.run(busy_poll) => Some(end),
                    };
                    if let Some(End::Removed) = end {
                        tracing::warn!("this member has been removed from the cluster, and its folder can be deleted");
                        drop(leave);
                        drop(drained.await);
                    }
                    cluster.close().await;
                    let closed = closed.await.map_err(|_| panicked())?.map_err(of_store);
                    match end {
                        Some(End::Failed(why)) => Err(of_store(store::Error::Membership(why))),
                        _ => closed,
                    }
                }
            }
        })
    }
}

struct Ports {
    listener: TcpListener,
    http: Option<TcpListener>,
    context: ServerContext,
    max_connections: usize,
}

impl Ports {
    /// The task ends once the calls under way at `stopped` have. The HTTP port is open until dropped.
    fn serve(
        self,
        queue: Queue,
        mode: Mode,
        stopped: impl Future<Output = ()> + Send + 'static,
    ) -> Result<(JoinHandle<()>, Option<http::Running>), Error> {
        let listener = listener::adopt(self.listener).map_err(Error::of_system)?;
        let reserved = RESERVED_FILES
            + self.http.as_ref().map_or(0, |_| http::MAX_CONNECTIONS)
            + mode.cluster().map_or(0, |_| forward::MAX_CONNECTIONS + accept::SPARE_CONNECTIONS);
        let files = getrlimit(Resource::Nofile).current.and_then(|it| usize::try_from(it).ok());
        let limit =
            self.max_connections.min(files.unwrap_or(usize::MAX).saturating_sub(reserved)).max(1);
        let service =
            Arc::new(http::HttpService::new(self.context.clone(), queue.local(), mode.clone()));
        let http = self
            .http
            .map(|it| http::start(it, service.clone()))
            .transpose()
            .map_err(Error::of_system)?;
        let stopped = async move {
            stopped.await;
            service.stop_reading();
        };
        let (drain, draining) = watch::channel(());
        let router = Router::new(queue, mode, self.context, draining).map_err(Error::of_system)?;
        Ok((tokio::spawn(accept::serve(listener, limit, (router, drain), stopped)), http))
    }
}
