//! From a member's store to a running member, and back.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, OnceLock},
    thread,
    time::Duration,
};

use tokio::sync::{mpsc, oneshot, watch};

use super::{
    Cluster, End, Leader, Raft,
    line::Dial,
    log::{Log, SharedLog},
    machine::Machine,
    orders::{Order, Orders},
    outbound::{Outbound, poll_in_a_rush},
    peers::Peers,
    steward,
    stored::{self, Annex, Applied},
    writer::{Run, Writer},
};
use crate::{
    engine::{Background, BatchMeters, Queue, Watchdog},
    store::{Checkpointer, Error, Recovered, Store, codec},
};

/// The annex of a store that is made to be a member, and has nothing of its own to lose.
pub fn blank_annex() -> Vec<u8> {
    codec::encoded(&Annex::default())
}

/// A store that has been read, and may be served as this member.
pub struct Member {
    node: u64,
    machine: Machine,
    log: Log,
    checkpointer: Checkpointer,
    had_data: bool,
}

/// Tells how the writer's thread ended.
pub type Closed = oneshot::Receiver<Result<(), Error>>;

impl Member {
    /// A single server's store is left as it is until it founds a cluster.
    pub fn open(mut recovered: Recovered, node: u64) -> Result<Self, Error> {
        let (commits, had_data) = (recovered.commits(), recovered.member.is_none());
        let (annex, entries) = match recovered.member.take() {
            Some(data) => stored::read(data)?,
            None => (
                Annex { applied: Applied { commits, ..Applied::default() }, ..Annex::default() },
                BTreeMap::new(),
            ),
        };
        if let Some(identity) = annex.identity.filter(|identity| identity.node != node) {
            let own = identity.node;
            return Err(Error::Membership(format!(
                "it belongs to member {own}, not {node}; start it with --node-id {own}"
            )));
        }
        let (store, checkpointer, state) = Store::resume(recovered)?;
        let log = Log::new(store, &annex, entries);
        Ok(Self { node, machine: Machine::new(state, annex.applied), log, checkpointer, had_data })
    }

    /// Starts the writer. Must be called on the runtime that will [`run`](Cluster::run) the cluster.
    pub fn start(
        self,
        peers: BTreeMap<u64, String>,
        dial: Dial,
        watchdog: Watchdog,
        meters: BatchMeters,
    ) -> Result<(Arc<Cluster>, Queue, Closed), Error> {
        let Self { node, machine, mut log, checkpointer, had_data } = self;
        log.pulse = watchdog.commit.clone();
        let background = Background::start(checkpointer, log.store.witness().clone(), watchdog)?;
        let (store, id) = (log.store.id(), log.identity.map(|identity| identity.cluster));
        let ((queue, jobs), (send_order, orders)) = (Queue::new(), mpsc::unbounded_channel());
        let (retired, log) =
            (watch::Sender::new(machine.applied.retired.clone()), SharedLog::new(log));
        let cluster = Cluster {
            node,
            store,
            had_data,
            id: id.map_or_else(OnceLock::new, OnceLock::from),
            raft: OnceLock::new(),
            log: log.clone(),
            orders: Orders(send_order),
            peers: Arc::new(Peers::new(peers, dial)),
            leader: watch::Sender::new(Leader::None),
            retired: retired.subscribe(),
            ended: watch::Sender::new(None),
            contact: Mutex::new(tokio::time::Instant::now()),
            called: Default::default(),
            installing: Default::default(),
            changing: Default::default(),
            latest_status: Default::default(),
            runtime: tokio::runtime::Handle::current(),
        };
        let (leader, run) = (cluster.leader.subscribe(), Run::default());
        let (peers, sockets) = (cluster.peers.clone(), cluster.runtime.clone());
        let writer = Writer {
            machine,
            log,
            background,
            jobs,
            orders,
            leader,
            retired,
            meters,
            peers,
            sockets,
            run,
        };

        let (report, closed) = oneshot::channel();
        let failed = |cause| Error::Io { action: "start the writer's thread".into(), cause };
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_time().build().map_err(failed)?;
        let write = move || drop(report.send(runtime.block_on(writer.run())));
        thread::Builder::new().name("writer".into()).spawn(write).map_err(failed)?;
        Ok((Arc::new(cluster), queue, closed))
    }
}

impl Cluster {
    /// Joins the cluster and takes part in it, until this member no longer can.
    pub async fn run(&self, busy_poll: Duration) -> End {
        let mut ended = self.ended.subscribe();
        let take_part = async {
            let raft = match self.start_raft(busy_poll).await {
                Ok(raft) => raft,
                Err(why) => return End::Failed(why),
            };
            tokio::select! {
                end = self.keep_pulse(raft) => end,
                end = self.keep_watch(raft) => end,
                end = self.settle_roster() => end,
            }
        };
        let end = tokio::select! {
            end = take_part => end,
            Ok(end) = ended.wait_for(Option::is_some) => end.clone().unwrap_or(End::Removed),
        };
        self.leader.send_replace(Leader::None);
        end
    }

    async fn start_raft(&self, busy_poll: Duration) -> Result<&Raft, String> {
        let (sent, sendings) = watch::channel(0);
        tokio::spawn(poll_in_a_rush(sendings, busy_poll));
        let network = Outbound { peers: self.peers.clone(), cluster: self.join().await?, sent };
        let raft = Raft::new(
            self.node,
            Arc::new(steward::config()),
            network,
            self.log.clone(),
            self.orders.clone(),
        );
        let raft = raft.await.map_err(|fatal| format!("Raft cannot start: {fatal}"))?;
        drop(self.orders.0.send(Order::Start(raft.clone())));
        Ok(self.raft.get_or_init(|| raft))
    }

    pub(super) fn end(&self, end: End) {
        self.ended.send_replace(Some(end));
    }

    /// Stops Raft, and has the writer close the store.
    pub async fn close(&self) {
        if let Some(raft) = self.raft.get() {
            drop(raft.shutdown().await);
        }
        drop(self.orders.0.send(Order::Close));
    }
}
