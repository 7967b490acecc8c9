//! From a member's store to a running member, and back.

use std::{
    collections::BTreeMap,
    sync::{Arc, OnceLock},
    time::Duration,
};

use futures_util::future::BoxFuture;
use tokio::sync::{mpsc, watch};

use super::{
    Cluster, End, Entry, Leader, Raft, bootstrap,
    committer::{Channels, Consensus, Replicated},
    confirmations::Confirmations,
    election, heartbeat,
    leadership::Leadership,
    member::LocalMember,
    membership::MembershipChanges,
    status::StatusCache,
    storage::{self, Applied, Command, Commands, Commit, HardState, RaftLog, StateMachine},
    timers::{self, Timers},
    transport::{Dial, Peers, RaftClients, RaftServer, poll_while_busy},
    upgrade,
};
use crate::{
    engine::{Background, SharedStore, Sockets, Watchdog},
    ledger::FormatVersion,
    store::{Checkpointer, Error, Recovered, Store, codec},
};

/// The hard state of a store that is made to be a member, and has nothing of its own to lose.
pub fn blank_hard_state() -> Vec<u8> {
    codec::encoded(&HardState::default())
}

/// A store that has been read, and may be served as this member.
pub struct Member {
    node: u64,
    store: Store,
    checkpointer: Checkpointer,
    machine: StateMachine,
    hard_state: HardState,
    entries: BTreeMap<u64, Entry>,
    had_data: bool,
    founding_format: FormatVersion,
}

impl Member {
    /// A single server's store is left as it is until it founds a cluster.
    pub fn open(
        mut recovered: Recovered,
        node: u64,
        founding_format: FormatVersion,
    ) -> Result<Self, Error> {
        let (commits, had_data) = (recovered.commits(), recovered.member.is_none());
        let (mut hard_state, mut entries) = match recovered.member.take() {
            Some(data) => storage::read(data)?,
            None => {
                let applied = Applied { commits, ..Applied::default() };
                (HardState { applied, ..HardState::default() }, BTreeMap::new())
            }
        };
        if let Some(identity) = hard_state.identity.filter(|identity| identity.node != node) {
            let own = identity.node;
            return Err(Error::Membership(format!(
                "it belongs to member {own}, not {node}; start it with --node-id {own}"
            )));
        }
        let (store, checkpointer, state) = Store::resume(recovered)?;
        let mut machine = StateMachine::new(state, hard_state.applied);
        storage::apply_committed(&mut machine, &mut entries, heartbeat::KEPT_BYTES)?;
        hard_state.applied = machine.applied.clone();
        Ok(Self {
            node,
            store,
            checkpointer,
            machine,
            hard_state,
            entries,
            had_data,
            founding_format,
        })
    }

    /// Makes the member and its committer. Nothing runs yet except what `background` starts.
    pub fn assemble(
        self,
        (peers, timers): (Peers, Timers),
        watchdog: &Watchdog,
        background: impl FnOnce(Checkpointer, &Store) -> Result<Background, Error>,
    ) -> Result<(Cluster, Replicated), Error> {
        let Self {
            node,
            store,
            checkpointer,
            machine,
            hard_state,
            entries,
            had_data,
            founding_format,
        } = self;
        let (background, store_id) = (background(checkpointer, &store)?, store.id());
        let store = SharedStore::new(store, watchdog.commit.clone());
        let log = RaftLog::open(store, &hard_state, entries, machine.state().format())?;
        let HardState { identity, applied, .. } = hard_state;
        let (retired, (sender, commands)) =
            (watch::Sender::new(applied.retired.clone()), mpsc::unbounded_channel());
        let member = Arc::new(LocalMember {
            node,
            store: store_id,
            had_data,
            founding_format,
            cluster: identity.map_or_else(OnceLock::new, |it| it.cluster.into()),
            raft: OnceLock::new(),
            log: log.clone(),
            peers: Arc::new(peers),
            leadership: Leadership::new(timers),
            retired: retired.subscribe(),
            is_stopping: false.into(),
            has_resigned: false.into(),
        });
        let channels = Channels { commands, leader: member.leadership.subscribe(), retired };
        let sender = Commands(sender);
        let cluster = Cluster {
            raft_server: RaftServer::new(member.clone()),
            membership: MembershipChanges::new(member.clone(), sender.clone()),
            status: StatusCache::new(member.clone()),
            confirmations: Confirmations::new(member.clone()).into(),
            commands: sender,
            member,
        };
        Ok((cluster, Replicated::new(machine, (log, identity), background, channels)))
    }

    /// Starts its background threads. Its writer must run on a thread of its own.
    pub fn start(
        self,
        peers: BTreeMap<u64, String>,
        (dial, timers): (Dial, Timers),
        watchdog: Watchdog,
    ) -> Result<(Cluster, Replicated), Error> {
        let background =
            |checkpointer, store: &Store| Background::start(checkpointer, store, &watchdog);
        self.assemble((Peers::new(peers, dial), timers), &watchdog, background)
    }
}

pub(super) struct RaftConsensus {
    pub raft: Raft,
    pub peers: Arc<Peers>,
    pub confirmations: Arc<Confirmations>,
    pub sockets: Sockets,
}

impl Consensus for RaftConsensus {
    fn propose(self: Arc<Self>, commit: Commit) -> BoxFuture<'static, bool> {
        Box::pin(async move { self.raft.client_write(commit).await.is_ok() })
    }

    fn confirm(self: Arc<Self>, term: u64) -> BoxFuture<'static, bool> {
        let first = self.sockets.0[0].clone();
        let confirmed = first.spawn(async move { self.confirmations.confirm(term).await });
        Box::pin(async { confirmed.await.unwrap_or(false) })
    }

    fn hear_all(self: Arc<Self>) -> BoxFuture<'static, bool> {
        Box::pin(
            async move { self.peers.are_all_in_touch() && self.sockets.clone().catch_up().await },
        )
    }
}

impl Cluster {
    /// Joins the cluster and takes part in it, until this member no longer can. It runs on the first of
    /// the `sockets`.
    pub async fn run(&self, sockets: Sockets, busy_poll: Duration) -> End {
        let take_part = async {
            let raft = match self.start_raft(sockets, busy_poll).await {
                Ok(raft) => raft,
                Err(why) => return End::Failed(why),
            };
            tokio::select! {
                end = heartbeat::run(&self.member, raft) => end,
                end = election::run(&self.member, raft) => end,
                never = self.membership.settle() => match never {},
                end = upgrade::watch_others(&self.member) => end,
            }
        };
        let end = tokio::select! {
            end = take_part => end,
            why = self.raft_server.data_loss() => End::Failed(why),
        };
        self.member.leadership.set(Leader::None);
        end
    }

    async fn start_raft(&self, sockets: Sockets, busy_poll: Duration) -> Result<&Raft, String> {
        let Self { member, commands, raft_server, .. } = self;
        let cluster = bootstrap::join(member, commands, raft_server.called()).await?;
        let (sent, sendings) = watch::channel(0);
        tokio::spawn(poll_while_busy(sendings, busy_poll));
        let (peers, log) = (member.peers.clone(), member.log.clone());
        let network = RaftClients { peers: peers.clone(), log: log.clone(), cluster, sent };
        let raft =
            Raft::new(member.node, timers::raft_config().into(), network, log, commands.clone());
        let raft = raft.await.map_err(|fatal| format!("Raft cannot start: {fatal}"))?;
        let confirmations = self.confirmations.clone();
        let consensus = RaftConsensus { raft: raft.clone(), peers, confirmations, sockets };
        commands.send(Command::Start(Arc::new(consensus)));
        Ok(member.raft.get_or_init(|| raft))
    }

    /// Stops Raft, and has the writer close the store.
    pub async fn close(&self) {
        if let Some(raft) = self.member.raft.get() {
            drop(raft.shutdown().await);
        }
        self.commands.send(Command::Close);
    }
}
