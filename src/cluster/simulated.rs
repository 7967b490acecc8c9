//! A member with no Raft, for the simulator to play Raft's part: it gets the member's proposals, and
//! tells the member who leads, what to append and what to apply.

use std::sync::{Arc, Mutex};

use futures_util::{FutureExt, future::BoxFuture};
use openraft::{CommittedLeaderId, EntryPayload, LogIdOptionExt};
use tokio::sync::oneshot;

pub use super::committer::Replicated;
use super::{
    Cluster, Entry, Leader, LogId, Member, MemberInfo, blank_hard_state,
    committer::Consensus,
    storage::{Command, Commit, Founding, Identity, Record},
    transport::Peers,
};
use crate::{
    engine::simulator::{Folder, Process},
    ledger::{FormatVersion, State},
    store::{Error, Recovered, Store, StoreId, backup, simulated::SimulatedDisk},
    sync::lock,
};

/// What a leader is waiting for.
pub enum Asked {
    Propose(Commit),
    Confirm,
}

#[derive(Default)]
struct Scripted(Mutex<Option<(Asked, oneshot::Sender<bool>)>>);

impl Scripted {
    fn ask(&self, asked: Asked) -> BoxFuture<'static, bool> {
        let (answer, answered) = oneshot::channel();
        *lock(&self.0) = Some((asked, answer));
        answered.map(|it| it == Ok(true)).boxed()
    }
}

impl Consensus for Scripted {
    fn propose(self: Arc<Self>, commit: Commit) -> BoxFuture<'static, bool> {
        self.ask(Asked::Propose(commit))
    }

    fn confirm(self: Arc<Self>, _: u64) -> BoxFuture<'static, bool> {
        self.ask(Asked::Confirm)
    }

    fn hear_all(self: Arc<Self>) -> BoxFuture<'static, bool> {
        std::future::ready(true).boxed()
    }
}

/// Raft's side of one member.
pub struct Controls {
    cluster: Cluster,
    consensus: Arc<Scripted>,
    /// The index of the next entry to apply.
    pub applied: u64,
}

pub fn blank_disk(seed: u64) -> SimulatedDisk {
    let disk = SimulatedDisk::new(seed);
    Store::create(disk.disk(), StoreId::default(), &State::default(), blank_hard_state()).unwrap();
    disk
}

pub fn entry(term: u64, index: u64, commit: Commit) -> Entry {
    let log_id = LogId::new(CommittedLeaderId::new(term, 1), index);
    Entry { log_id, payload: EntryPayload::Normal(commit) }
}

/// Every blank member starts as the founder does, from the same empty state at entry 0.
pub fn start(disk: &SimulatedDisk) -> Result<(Process<Replicated>, Controls), Error> {
    let (member, mut folder) =
        (Member::open(Recovered::read(disk.disk())?, 1, FormatVersion::FIRST)?, None);
    let peers = Peers::new(Default::default(), Arc::new(|_| Err("it has no network".into())));
    let (cluster, committer) =
        member.assemble((peers, Default::default()), &Default::default(), |checkpointer, _| {
            let (own, background) = Folder::new(checkpointer);
            folder = Some(own);
            Ok(background)
        })?;
    let (mut process, consensus) = (Process::new(committer, folder.unwrap(), disk), Arc::default());
    if cluster.id().is_none() {
        let identity = Identity { cluster: StoreId::default(), node: 1 };
        let alone = std::collections::BTreeMap::from([(1, MemberInfo::default())]);
        let founding = Founding { membership: alone.into(), format: FormatVersion::FIRST };
        cluster.commands.send(Command::Join(identity, Some(founding), oneshot::channel().0));
        process.step(&mut || ())?;
    }
    cluster.commands.send(Command::Start(Arc::<Scripted>::clone(&consensus)));
    process.step(&mut || ())?;
    let applied = cluster.member.log.purged().next_index();
    Ok((process, Controls { cluster, consensus, applied }))
}

impl Controls {
    pub fn take_asked(&self) -> Option<(Asked, oneshot::Sender<bool>)> {
        lock(&self.consensus.0).take()
    }

    pub fn set_leader(&self, leader: Leader) {
        self.cluster.member.leadership.set(leader);
    }

    pub fn last(&self) -> LogId {
        self.cluster.member.log.last().expect("it has joined")
    }

    pub fn report(&self) -> super::wire::Report {
        self.cluster.member.report()
    }

    pub fn append(&self, entries: &[Entry]) -> Result<(), Error> {
        self.cluster.member.log.write(Record::Append(entries.into()))
    }

    pub fn truncate(&self, first: u64) -> Result<(), Error> {
        self.cluster.member.log.write(Record::Truncate(first))
    }

    /// The member's next step does it.
    pub fn apply(&mut self, entries: &[Entry]) -> oneshot::Receiver<()> {
        let (done, applied) = oneshot::channel();
        self.applied += entries.len() as u64;
        self.cluster.commands.send(Command::Apply(entries.into(), done));
        applied
    }

    /// Takes the snapshot of `leader`, as it comes over the network. The next step installs it.
    pub fn install_from(
        &mut self,
        (process, leader): (&mut Process<Replicated>, &Self),
    ) -> Result<(), Error> {
        let (reply, mut taken) = oneshot::channel();
        leader.cluster.commands.send(Command::GetSnapshot(reply));
        process.step(&mut || ())?;
        let mut snapshot = taken.try_recv().unwrap();
        snapshot.state = backup::through_bytes(&snapshot.state).snapshot();
        self.applied = snapshot.applied.entry.next_index();
        self.cluster.member.log.purge_to(snapshot.applied.entry.unwrap());
        self.cluster.commands.send(Command::Install(Box::new(snapshot), oneshot::channel().0));
        Ok(())
    }
}
