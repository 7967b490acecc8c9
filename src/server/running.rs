//! The server's thread: it starts the writer and the ports on an open store, and stops them in order.

use std::{net::TcpListener, sync::Arc};

use tokio::{
    sync::{oneshot, watch},
    task::JoinHandle,
};

use super::{
    Error, HttpPort, Server, ServerContext,
    backups::Schedule,
    descriptors::Shares,
    grpc::{accept, router::Router},
    http::{self, HttpService},
    mode::Mode,
    opening::Opened,
    threads::SocketThreads,
    transport::listener,
};
use crate::{
    busy_poll,
    cluster::{Dial, End, Timers},
    engine::{Background, Committer, Engine, Local, SharedStore, Thread, Watchdog, Writer},
    store,
};

pub fn serve(
    server: Server,
    listener: TcpListener,
    watchdog: Watchdog,
    stopped: oneshot::Receiver<()>,
) -> Result<(), Error> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.map_err(Error::of_system)?;
    let ended = runtime.block_on(run(server, listener, watchdog, stopped));
    // Without waiting for the look-up of a member's name.
    runtime.shutdown_background();
    ended
}

async fn run(
    Server { options, opened, context, backups, http_service, http }: Server,
    listener: TcpListener,
    watchdog: Watchdog,
    stopped: oneshot::Receiver<()>,
) -> Result<(), Error> {
    let of_store = |error: store::Error| Error::of_store(&options.data_dir, &error);
    let panicked = || Error("the writer panicked".into());
    let (metrics, busy_poll) =
        (context.metrics.batches.clone(), busy_poll::allowed(options.busy_poll));
    let shares = Shares::of(&options, http.is_some());
    if shares.clients < options.max_connections {
        let (clients, wanted) = (shares.clients, options.max_connections);
        tracing::warn!(clients, wanted, "the limit on open files allows fewer connections");
    }
    tokio::spawn(context.authenticator.clone().watch_certificates());
    let start = |name| Thread::start(name).map_err(Error::of_system);
    let (writers, rehearsals) = (start("writer")?, Some(start("rehearsals")?));
    let threads = Arc::new(SocketThreads::start(options.threads).map_err(Error::of_system)?);
    let ports = Ports {
        listener,
        http,
        http_service,
        context: context.clone(),
        shares,
        backups,
        threads: threads.clone(),
    };
    let member = match opened {
        Opened::Member(member) => member,
        Opened::Single(opened) => {
            let (store, checkpointer, state) = *opened;
            let mode = Mode::Single(store.id(), store.witness().clone());
            let background =
                Background::start(checkpointer, &store, &watchdog).map_err(of_store)?;
            let store = SharedStore::new(store, watchdog.commit);
            let committer = Local::new(state, store.clone(), background, threads.sockets())
                .map_err(of_store)?;
            let (writer, queue, views) = Writer::new(committer, rehearsals, busy_poll, metrics);
            let _serving =
                ports.serve(Engine { queue, views, store }, mode, async { drop(stopped.await) })?;
            // A task, not this future, so that the runtime's turns fall between its batches.
            let written = tokio::spawn(writer.run_with_sockets(options.threads, writers));
            return written.await.map_err(|_| panicked())?.map_err(of_store);
        }
    };

    let dial: Dial =
        Arc::new(move |address| context.authenticator.dial(address).map_err(|it| it.to_string()));
    let (peers, timers) = (
        options.peers.iter().cloned().collect(),
        Timers { election_timeout: options.election_timeout },
    );
    let (cluster, committer) = member.start(peers, (dial, timers), watchdog).map_err(of_store)?;
    let (cluster, store) = (Arc::new(cluster), committer.store().clone());
    let (writer, queue, views) = Writer::new(committer, rehearsals, busy_poll, metrics);
    // It applies entries after the last caller has gone, until Raft has stopped.
    let (mut closed, _keep_open) = (writers.runtime().spawn(writer.run()), queue.clone());
    let ((leave, left), own) = (oneshot::channel::<()>(), cluster.clone());
    let stopped = async move {
        tokio::select! {
            _ = stopped => own.step_down().await,
            _ = left => {}
        }
    };
    let (mut drained, _http) =
        ports.serve(Engine { queue, views, store }, Mode::Member(cluster.clone()), stopped)?;
    let end = tokio::select! {
        biased;
        closed = &mut closed => return closed.map_err(|_| panicked())?.map_err(of_store),
        _ = &mut drained => None,
        end = cluster.run(threads.sockets(), busy_poll) => Some(end),
    };
    if let Some(End::Removed) = end {
        tracing::warn!(
            "this member has been removed from the cluster, and its folder can be deleted"
        );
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

/// Everything that uses the writer: both ports, and the scheduled backups.
struct Ports {
    listener: TcpListener,
    http: Option<HttpPort>,
    http_service: Arc<HttpService>,
    context: ServerContext,
    shares: Shares,
    backups: Option<Schedule>,
    threads: Arc<SocketThreads>,
}

impl Ports {
    /// The task ends once the calls under way at `stopped` have. The HTTP port is open until dropped.
    fn serve(
        self,
        engine: Engine,
        mode: Mode,
        stopped: impl Future<Output = ()> + Send + 'static,
    ) -> Result<(JoinHandle<()>, Option<http::Running>), Error> {
        let Self { listener, http, http_service: service, context, shares, backups, threads } =
            self;
        let listener = listener::adopt(listener).map_err(Error::of_system)?;
        service.start_reading(engine.clone(), mode.clone());
        let http = http.map(|port| match port {
            HttpPort::Bound(listener) => http::start(listener, shares.http, service.clone()),
            HttpPort::Serving(running) => Ok(running),
        });
        let http = http.transpose().map_err(Error::of_system)?;
        let backups = backups.map(|it| tokio::spawn(it.run(engine.views.clone(), mode.clone())));
        let stopped = async move {
            stopped.await;
            service.stop_reading();
            if let Some(backups) = backups {
                backups.abort();
            }
        };
        let (drain, draining) = watch::channel(());
        let router =
            Router::new(engine, mode, context, (draining, shares)).map_err(Error::of_system)?;
        Ok((
            tokio::spawn(accept::serve(listener, (shares, threads), (router, drain), stopped)),
            http,
        ))
    }
}
