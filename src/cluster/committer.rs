//! A member's way to commit: while it leads, each batch is one Raft entry. Whether it leads or not,
//! it also applies the entries that Raft has committed, and folds.
//!
//! Its writer has a thread of its own, so that a long change delays no heartbeat. One entry is in
//! flight at a time, and the calls that arrive meanwhile make the next.

use std::{collections::BTreeSet, pin::pin, sync::Arc};

use futures_util::future::BoxFuture;
use tokio::sync::{mpsc, oneshot, watch};

use super::{
    Leader,
    storage::{Command, Commit, Identity, RaftLog, StateMachine},
};
use crate::{
    engine::{Background, Clock, Committed, Committer, Failure, Prepared, SharedStore, View},
    ledger::{Change, LedgerTime, State},
    store::{Error, Folded},
};

/// What a leader needs of Raft and of the other members.
pub trait Consensus: Send + Sync {
    /// True once the entry has been committed and applied.
    fn propose(self: Arc<Self>, commit: Commit) -> BoxFuture<'static, bool>;
    /// Whether a majority has confirmed, since now, that this member leads in `term`.
    fn confirm(self: Arc<Self>, term: u64) -> BoxFuture<'static, bool>;
    /// See [`Committer::hear_all`].
    fn hear_all(self: Arc<Self>) -> BoxFuture<'static, bool>;
}

/// A term in which the state changes only by this member's drafts.
#[derive(Clone, Copy, PartialEq)]
struct OwnTerm {
    term: u64,
    epoch: u64,
}

/// How the rest of the member and its committer reach each other.
pub struct Channels {
    pub commands: mpsc::UnboundedReceiver<Command>,
    pub leader: watch::Receiver<Leader>,
    pub retired: watch::Sender<BTreeSet<u64>>,
}

pub struct Replicated {
    machine: StateMachine,
    log: RaftLog,
    identity: Option<Identity>,
    background: Background,
    channels: Channels,
    /// `None` until Raft has started.
    consensus: Option<Arc<dyn Consensus>>,
    own_term: Option<OwnTerm>,
    /// Set at the start of an own term. On a follower it is set by each entry, and only shown.
    clock: Option<Clock>,
    is_closing: bool,
    /// Waits for the batch under way to end. There is one handover at a time.
    handover: Option<oneshot::Sender<()>>,
}

pub enum Event {
    Command(Option<Command>),
    Folded(Result<Folded, Error>),
    LeaderChanged,
    /// A leader merges rotated lists as it makes batches. A follower has none, so it needs this.
    MayMerge,
}

impl Committer for Replicated {
    type Event = Event;
    const HAS_FOLLOWERS: bool = true;

    fn state(&self) -> &State {
        self.machine.state()
    }

    fn store(&self) -> &SharedStore {
        self.log.store()
    }

    fn stored_time(&self) -> LedgerTime {
        self.machine.stored_time
    }

    fn view(&self) -> View {
        View {
            state: self.state().snapshot(),
            store_id: self.identity.map_or_else(|| self.store().lock().id(), |it| it.cluster),
            commits: self.machine.applied.commits,
            stored_time: self.machine.stored_time,
            clock: self.clock,
            term: self.own_term.filter(|own| own.epoch == self.machine.epoch).map(|own| own.term),
        }
    }

    async fn prepare(&mut self) -> Result<Prepared, Error> {
        let before = (self.own_term, self.machine.applied.entry);
        // Also after a fold has ended: a follower that is behind takes no entries until the next has
        // begun, so it cannot wait for one to start that.
        self.fold_if_due()?;
        self.follow_leadership().await?;
        if let Some(done) = self.handover.take() {
            let _ = done.send(());
        }
        Ok(match before == (self.own_term, self.machine.applied.entry) {
            _ if self.is_closing => Prepared::Closing,
            true => Prepared::Unchanged,
            false => Prepared::Changed,
        })
    }

    fn clock(&self) -> Option<Clock> {
        self.leading().and(self.clock)
    }

    async fn next_event(&mut self) -> Event {
        let may_merge = self.leading().is_none() && self.state().is_merging();
        tokio::select! {
            biased;
            command = self.channels.commands.recv() => Event::Command(command),
            folded = self.background.next() => Event::Folded(folded),
            Ok(()) = self.channels.leader.changed() => Event::LeaderChanged,
            () = tokio::task::yield_now(), if may_merge => Event::MayMerge,
        }
    }

    async fn handle(&mut self, event: Event) -> Result<(), Error> {
        match event {
            Event::Command(command) => self.run_command(command).await?,
            Event::Folded(folded) => self.store().end_fold(folded)?,
            Event::LeaderChanged => {}
            Event::MayMerge => self.machine.merge_slice(),
        }
        Ok(())
    }

    fn hear_all(&self) -> impl Future<Output = bool> + Send + use<> {
        let consensus = self.consensus.clone();
        async { if let Some(it) = consensus { it.hear_all().await } else { false } }
    }

    fn draft(&mut self) -> (&mut State, &SharedStore) {
        (self.machine.draft(), self.log.store())
    }

    async fn commit(&mut self, changes: &[Change]) -> Committed {
        let Some((own, consensus)) = self.leading() else { return self.fail(Failure::NoLeader) };
        let proposed = consensus.propose(self.machine.propose(changes));
        self.wait(own.term, proposed, |machine| !machine.is_proposing()).await?;
        if self.machine.is_proposing() || self.machine.epoch != own.epoch {
            return self.fail(Failure::LeaderLost);
        }
        Ok(Ok(()))
    }

    /// Refusals and repeated replies are true only if no other member has led since they arrived.
    async fn confirm(&mut self) -> Committed {
        let Some((own, consensus)) = self.leading() else { return self.fail(Failure::NoLeader) };
        let is_confirmed = self.wait(own.term, consensus.confirm(own.term), |_| false).await?;
        if !is_confirmed || self.machine.epoch != own.epoch {
            return self.fail(Failure::NoLeader);
        }
        Ok(Ok(()))
    }

    async fn close(self) -> Result<(), Error> {
        // A single server's store that has founded nothing stays what it was.
        let begin_fold = || match self.identity {
            Some(_) => self.log.begin_fold(self.identity, self.machine.snapshot()),
            None => Ok(None),
        };
        self.background.close(self.log.store(), begin_fold).await
    }
}

impl Replicated {
    pub fn new(
        machine: StateMachine,
        (log, identity): (RaftLog, Option<Identity>),
        background: Background,
        channels: Channels,
    ) -> Self {
        let (consensus, own_term, clock, is_closing, handover) = Default::default();
        Self {
            machine,
            log,
            identity,
            background,
            channels,
            consensus,
            own_term,
            clock,
            is_closing,
            handover,
        }
    }

    fn leading(&self) -> Option<(OwnTerm, Arc<dyn Consensus>)> {
        let Leader::Here { term } = *self.channels.leader.borrow() else { return None };
        let own = self.own_term.filter(|&own| own == OwnTerm { term, epoch: self.machine.epoch });
        own.filter(|_| !self.is_closing).zip(self.consensus.clone())
    }

    fn end_own_term(&mut self) {
        if self.own_term.take().is_some() {
            self.machine.drop_draft();
        }
    }

    fn fail(&mut self, failure: Failure) -> Committed {
        self.end_own_term();
        Ok(Err(failure))
    }

    /// An own term begins only when every earlier entry has been applied. Time goes on from the last
    /// of them, so it never runs faster than the real time did, whatever the members' clocks say.
    async fn follow_leadership(&mut self) -> Result<(), Error> {
        let leader = *self.channels.leader.borrow_and_update();
        if self.leading().is_some() || self.is_closing {
            return Ok(());
        }
        self.end_own_term();
        let (Leader::Here { term }, Some(consensus)) = (leader, self.consensus.clone()) else {
            return Ok(());
        };
        if self.wait(term, consensus.propose(Commit::BARRIER), |_| false).await? {
            let time = self.machine.stored_time;
            // Owners need a while to find the new leader.
            self.machine.draft().excuse_leases(time);
            self.own_term = Some(OwnTerm { term, epoch: self.machine.epoch });
            self.clock = Some(time.into());
        }
        Ok(())
    }

    /// Runs commands until `work` ends or the machine `is_done`. False if the work failed, or this
    /// member stopped leading in `term`.
    async fn wait(
        &mut self,
        term: u64,
        mut work: BoxFuture<'static, bool>,
        is_done: fn(&StateMachine) -> bool,
    ) -> Result<bool, Error> {
        let mut leader = self.channels.leader.clone();
        let mut deposed = pin!(async {
            drop(leader.wait_for(|leader| leader.own_term() != Some(term)).await);
        });
        while !self.is_closing {
            tokio::select! {
                biased;
                command = self.channels.commands.recv() => self.run_command(command).await?,
                has_succeeded = &mut work => return Ok(has_succeeded),
                () = &mut deposed => break,
            }
            if is_done(&self.machine) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn run_command(&mut self, command: Option<Command>) -> Result<(), Error> {
        let epoch = self.machine.epoch;
        match command {
            Some(Command::Apply(entries, done)) => {
                for entry in entries {
                    self.machine.apply(entry)?;
                }
                self.note_applied(epoch);
                let _ = done.send(());
            }
            Some(Command::GetSnapshot(done)) => drop(done.send(self.machine.snapshot())),
            Some(Command::Install(snapshot, done)) => {
                self.machine.install(*snapshot);
                self.note_applied(epoch);
                self.fold_now(done).await?;
            }
            Some(Command::Join(identity, founding, done)) => {
                self.identity = Some(identity);
                if let Some(founding) = founding {
                    self.log.purge_to(self.machine.found(founding)?);
                }
                self.fold_now(done).await?;
            }
            Some(Command::FinishBatch(done)) => self.handover = Some(done),
            Some(Command::Start(consensus)) => self.consensus = Some(consensus),
            Some(Command::Close) | None => self.is_closing = true,
        }
        Ok(())
    }

    /// Brings the clock and the retired node ids in step with what was applied since `epoch`.
    fn note_applied(&mut self, epoch: u64) {
        if self.machine.epoch != epoch {
            self.clock = Some(self.machine.stored_time.into());
        }
        let retired = &self.machine.applied.retired;
        if self.channels.retired.borrow().len() != retired.len() {
            self.channels.retired.send_replace(retired.clone());
        }
    }

    fn fold_if_due(&mut self) -> Result<(), Error> {
        if self.identity.is_some() && self.store().lock().fold_is_due(self.state()) {
            self.begin_fold()?;
        }
        Ok(())
    }

    /// False if it cannot, because a snapshot is about to be installed.
    fn begin_fold(&mut self) -> Result<bool, Error> {
        let Some(fold) = self.log.begin_fold(self.identity, self.machine.snapshot())? else {
            return Ok(false);
        };
        self.background.fold(fold);
        Ok(true)
    }

    /// Folds the state as it is now, and answers `done` once sled has it.
    async fn fold_now(&mut self, done: oneshot::Sender<()>) -> Result<(), Error> {
        let mut has_begun = false;
        while !has_begun || self.background.is_folding() {
            if !self.background.is_folding() {
                has_begun = self.begin_fold()?;
                if !has_begun {
                    // Raft takes the dropped `done` for a failure of the store, and stops.
                    return Ok(());
                }
            }
            tokio::select! {
                folded = self.background.next() => self.store().end_fold(folded)?,
                // A fold waits for as long as the disk is full. Raft sends nothing else meanwhile.
                command = self.channels.commands.recv() => match command {
                    Some(Command::GetSnapshot(reply)) => drop(reply.send(self.machine.snapshot())),
                    Some(Command::FinishBatch(done)) => self.handover = Some(done),
                    _ => {
                        self.is_closing = true;
                        return Ok(());
                    }
                },
            }
        }
        let _ = done.send(());
        Ok(())
    }
}
