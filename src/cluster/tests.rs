//! A member's storage, and the drafts of its state machine.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use openraft::{
    CommittedLeaderId, EntryPayload,
    storage::{RaftLogStorage, RaftLogStorageExt, RaftStateMachine},
    testing::{StoreBuilder, Suite},
};
use tokio::{runtime::Handle, task::JoinHandle};

use super::{
    startup::RaftConsensus,
    storage::{Applied, Command, Commit, Founding, Identity, RaftLog, StateMachine},
    *,
};
use crate::{
    engine::{Sockets, Thread, Writer},
    extent::Extent,
    fuzzing::sample::image_of,
    ledger::{
        Action, FormatVersion, LedgerTime, Outcome, Request, RequestId, Selection, Settings, State,
    },
    store::{Access, Folder, Recovered},
};

struct Running {
    cluster: Arc<Cluster>,
    closed: JoinHandle<Result<(), crate::store::Error>>,
}

fn start(folder: &Folder) -> Running {
    if !folder.has_store().unwrap() {
        folder.create(&fresh(), blank_hard_state()).unwrap();
    }
    let member = Member::open(
        Recovered::read(folder.disk(Access::Write).unwrap()).unwrap(),
        1,
        FormatVersion::FIRST,
    )
    .unwrap();
    let dial: Dial = Arc::new(|_| Err("it has no peers".into()));
    let (cluster, committer) =
        member.start(BTreeMap::new(), (dial, Timers::default()), Default::default()).unwrap();
    let (writer, queue, _) = Writer::new(committer, None, Duration::ZERO, Default::default());
    let thread = Thread::start("writer").unwrap();
    let written = thread.runtime().spawn(writer.run());
    let closed = tokio::spawn(async move {
        let _until_it_has_closed = (thread, queue);
        written.await.unwrap()
    });
    Running { cluster: cluster.into(), closed }
}

struct OnDisk;

impl StoreBuilder<Types, RaftLog, Commands, tempfile::TempDir> for OnDisk {
    async fn build(&self) -> Result<(tempfile::TempDir, RaftLog, Commands), StorageError> {
        let folder = tempfile::tempdir().unwrap();
        let cluster = start(&Folder::lock(folder.path()).unwrap()).cluster;
        Ok((folder, cluster.member.log.clone(), cluster.commands.clone()))
    }
}

#[test]
fn the_store_passes_the_storage_suite_of_openraft() {
    Suite::test_all(OnDisk).unwrap();
}

#[tokio::test]
async fn a_member_stops_also_while_it_is_beginning_to_lead() {
    let folder = tempfile::tempdir().unwrap();
    let Running { cluster, closed } = start(&Folder::lock(folder.path()).unwrap());
    let LocalMember { peers, log, store, leadership, .. } = &*cluster.member;
    let (peers, log, sent) = (peers.clone(), log.clone(), Default::default());
    let network =
        transport::RaftClients { peers: peers.clone(), log: log.clone(), cluster: *store, sent };
    let raft = Raft::new(1, timers::raft_config().into(), network, log, cluster.commands.clone());
    let (raft, sockets) = (raft.await.unwrap(), Sockets([Handle::current()].into()));
    let confirmations = cluster.confirmations.clone();
    // Raft runs on this thread, so it cannot answer the writer before both commands are queued.
    leadership.set(Leader::Here { term: 1 });
    cluster.commands.send(Command::Start(Arc::new(RaftConsensus {
        raft,
        peers,
        confirmations,
        sockets,
    })));
    cluster.commands.send(Command::Close);
    tokio::time::timeout(Duration::from_secs(60), closed).await.unwrap().unwrap().unwrap();
}

fn fresh() -> State {
    let (mut state, settings) = (
        State::empty(FormatVersion::NEWEST),
        Settings { delay: Duration::from_secs(10), ..Settings::default() },
    );
    let create = Action::Create {
        ranges: vec![Extent { first: 1, last: 1000 }],
        reserved: vec![],
        settings,
        paused: false,
    };
    state.execute(&Request::plain("a", create), &mut Vec::new()).unwrap();
    state
}

fn id(term: u64, index: u64) -> LogId {
    LogId::new(CommittedLeaderId::new(term, 1), index)
}

fn entry(term: u64, index: u64, commit: Commit) -> Entry {
    Entry { log_id: id(term, index), payload: EntryPayload::Normal(commit) }
}

fn allocation(count: u64) -> Request {
    let action = Action::Allocate(Selection::any(count), None);
    Request {
        id: Some(RequestId { key: [count as u8; 16], fingerprint: [0; 8] }),
        ..Request::plain("a", action)
    }
}

fn draft(machine: &mut StateMachine, seconds: u64, request: &Request) -> (Commit, Outcome) {
    let (state, mut changes) = (machine.draft(), Vec::new());
    state.advance(LedgerTime::START + Duration::from_secs(seconds), &mut changes);
    let outcome = state.execute(request, &mut changes).unwrap();
    (machine.propose(&changes), outcome)
}

#[test]
fn of_two_drafts_on_one_state_only_the_first_in_the_log_counts_on_every_member() {
    let mut machines = [(); 3].map(|()| StateMachine::new(fresh(), Applied::default()));
    let (lost, _) = draft(&mut machines[0], 9, &allocation(5));
    assert_eq!(
        image_of(&machines[0].snapshot().state),
        image_of(&fresh().snapshot()),
        "a snapshot shows a draft"
    );
    let (won, outcome) = draft(&mut machines[1], 1, &allocation(7));
    let expected = image_of(&machines[1].state().snapshot());
    for (machine, was_overtaken) in machines.iter_mut().zip([true, false, true]) {
        machine.apply(entry(2, 0, won.clone())).unwrap();
        machine.apply(entry(3, 1, lost.clone())).unwrap();
        assert_eq!(image_of(&machine.state().snapshot()), expected);
        assert_eq!((machine.applied.commits, machine.epoch > 0), (1, was_overtaken));
        assert_eq!(machine.state().recall(&allocation(7)), Some(Ok(outcome.clone())));
        assert_eq!(machine.state().recall(&allocation(5)), None);
    }
}

#[test]
fn a_draft_that_was_given_up_is_replayed_if_it_commits_after_all() {
    let mut machine = StateMachine::new(fresh(), Applied::default());
    let (first, remembered) = draft(&mut machine, 1, &allocation(3));
    machine.apply(entry(1, 0, first)).unwrap();
    let (second, outcome) = draft(&mut machine, 2, &allocation(5));
    machine.drop_draft();
    assert_eq!(machine.state().recall(&allocation(3)), Some(Ok(remembered)));
    assert_eq!(machine.state().recall(&allocation(5)), None);
    machine.apply(entry(1, 1, second)).unwrap();
    assert_eq!(machine.state().recall(&allocation(5)), Some(Ok(outcome)));
}

/// Folds come every few entries here, so this crosses many of them.
#[tokio::test]
async fn the_vote_and_every_entry_survive_folds_truncation_and_reopening() {
    let (folder, mut leader) =
        (tempfile::tempdir().unwrap(), StateMachine::new(fresh(), Applied::default()));
    let folder = Folder::lock(folder.path()).unwrap();
    let (mut next, mut unapplied) = (1, Vec::new());
    for term in 1..=6 {
        let Running { cluster, closed } = start(&folder);
        let (mut log, mut commands) = (cluster.member.log.clone(), cluster.commands.clone());
        if term == 1 {
            let (identity, alone) = (
                Identity { cluster: cluster.member.store, node: 1 },
                BTreeMap::from([(1, MemberInfo::default())]),
            );
            let founding = Founding { membership: alone.into(), format: FormatVersion::FIRST };
            commands.ask(|done| Command::Join(identity, Some(founding), done)).await.unwrap();
        } else {
            assert_eq!(log.read_vote().await.unwrap(), Some(Vote::new(term - 1, 1)));
            assert_eq!(log.last(), Some(id(term - 1, next - 1)));
            assert_eq!(
                commands.applied_state().await.unwrap().0,
                Some(id(term - 1, next - 3)),
                "a stop folds"
            );
        }
        log.save_vote(&Vote::new(term, 1)).await.unwrap();
        for _ in 0..6 {
            log.blocking_append([entry(term, next, Commit::BARRIER)]).await.unwrap();
            log.truncate(id(term, next)).await.unwrap();
            let real = entry(term, next, draft(&mut leader, next, &allocation(next)).0);
            leader.apply(real.clone()).unwrap();
            log.blocking_append([real.clone()]).await.unwrap();
            unapplied.push(real);
            next += 1;
            commands
                .apply(unapplied.drain(..unapplied.len().saturating_sub(2)).collect::<Vec<_>>())
                .await
                .unwrap();
        }
        log.save_vote(&Vote::new(term, 1)).await.unwrap();
        cluster.close().await;
        closed.await.unwrap().unwrap();
    }
    let recovered = Recovered::read(folder.disk(Access::Read).unwrap()).unwrap();
    let replayed = replay(recovered.state, recovered.member.unwrap()).unwrap();
    assert_eq!(image_of(&replayed.state.snapshot()), image_of(&leader.state().snapshot()));
    assert_eq!(replayed.commits, 36);
}
