//! A member's writer. It applies entries and folds, and while the member leads it turns each batch
//! of calls into one entry.
//!
//! It has a thread of its own, so that a long change delays no heartbeat. One entry is in flight at
//! a time, and the calls that arrive meanwhile make the next.

use std::{collections::BTreeSet, pin::pin, sync::Arc};

use tokio::{
    sync::{mpsc, oneshot, watch},
    time::sleep_until,
};

use super::{
    Leader, LogId, Raft, Roster, log::SharedLog, machine::Machine, orders::Order, peers::Peers,
    stored::Commit,
};
use crate::{
    engine::{
        self, Background, Batch, BatchMeters, Clock, Draft, Durable, Failure, Jobs, LeaseWatch,
        let_sockets_catch_up,
    },
    ledger::{Change, LedgerTime, State},
    store::{Error, Folded, StoreId},
};

/// A stretch of leading, in which the state changes only by this member's drafts.
#[derive(Clone, Copy, PartialEq)]
struct Reign {
    term: u64,
    epoch: u64,
}

pub struct Writer {
    pub machine: Machine,
    pub log: SharedLog,
    pub background: Background,
    pub jobs: Jobs,
    pub orders: mpsc::UnboundedReceiver<Order>,
    pub leader: watch::Receiver<Leader>,
    pub retired: watch::Sender<BTreeSet<u64>>,
    pub meters: BatchMeters,
    pub peers: Arc<Peers>,
    /// The runtime that serves the sockets.
    pub sockets: tokio::runtime::Handle,
    pub run: Run,
}

/// What a writer comes to have as it runs.
#[derive(Default)]
pub struct Run {
    raft: Option<Raft>,
    reign: Option<Reign>,
    /// Set at the start of a reign. On a follower it is set by each entry, and only shown.
    clock: Option<Clock>,
    leases: LeaseWatch,
    is_closing: bool,
}

impl Durable for Writer {
    fn state(&self) -> &State {
        self.machine.state()
    }

    fn store_id(&self) -> StoreId {
        let log = self.log.lock();
        log.identity.map_or(log.store.id(), |identity| identity.cluster)
    }

    fn commits(&self) -> u64 {
        self.machine.applied.commits
    }

    fn stored_time(&self) -> LedgerTime {
        self.machine.stored_time
    }

    fn free_bytes(&self) -> Option<u64> {
        self.log.lock().store.free_bytes()
    }

    fn unfolded_bytes(&self) -> u64 {
        self.log.lock().store.unfolded_bytes()
    }

    fn now(&self) -> LedgerTime {
        self.run.clock.map_or(self.machine.stored_time, |clock| clock.now())
    }
}

impl Writer {
    /// Serves until it is ordered to close. An error drops every waiting call unanswered.
    pub async fn run(mut self) -> Result<(), Error> {
        loop {
            // This takes orders too, so it comes before the look at `is_closing`.
            self.follow_leadership().await?;
            if self.run.is_closing {
                return self.close().await;
            }
            let reign = self.current_reign();
            let next_lapse = self.run.leases.next_lapse(self.machine.state());
            let due = engine::next_wake(self.machine.state(), self.machine.stored_time, next_lapse);
            let wake = self.run.clock.filter(|_| reign.is_some()).map(|clock| clock.instant(due));
            let is_merging = self.machine.state().is_merging();
            tokio::select! {
                biased;
                order = self.orders.recv() => self.obey(order).await?,
                folded = self.background.next() => self.end_fold(folded?)?,
                Ok(()) = self.leader.changed() => {}
                true = self.jobs.wait() => self.run_batch().await?,
                () = async { sleep_until(wake.expect("the branch is off without it")).await },
                    if wake.is_some() && !is_merging => self.run_batch().await?,
                () = tokio::task::yield_now(), if is_merging => match reign {
                    Some(_) => self.run_batch().await?,
                    None => self.machine.merge_slice(),
                },
            }
        }
    }

    fn current_reign(&self) -> Option<Reign> {
        let Leader::Here { term } = *self.leader.borrow() else { return None };
        self.run.reign.filter(|&reign| reign == Reign { term, epoch: self.machine.epoch })
    }

    fn end_reign(&mut self) {
        if self.run.reign.take().is_some() {
            self.machine.drop_draft();
        }
    }

    /// A reign begins only when every earlier entry has been applied. Time goes on from the last of
    /// them, so it never runs faster than the real time did, whatever the members' clocks say.
    async fn follow_leadership(&mut self) -> Result<(), Error> {
        let leader = *self.leader.borrow_and_update();
        if self.current_reign().is_some() {
            return Ok(());
        }
        self.end_reign();
        let (Leader::Here { term }, Some(raft)) = (leader, self.run.raft.clone()) else {
            return Ok(());
        };
        let barrier = async { raft.client_write(Commit::BARRIER).await.is_ok() };
        if self.wait(term, barrier, |_| false).await? {
            let time = self.machine.stored_time;
            // Owners need a while to find the new leader.
            self.machine.draft().excuse_leases(time);
            self.run.reign = Some(Reign { term, epoch: self.machine.epoch });
            self.run.clock = Some(time.into());
            self.run.leases = LeaseWatch::default();
        }
        Ok(())
    }

    /// Takes orders until `work` ends or the machine `is_done`. False if the work failed, or this
    /// member stopped leading in `term`.
    async fn wait(
        &mut self,
        term: u64,
        work: impl Future<Output = bool>,
        is_done: fn(&Machine) -> bool,
    ) -> Result<bool, Error> {
        let (mut work, mut leader) = (pin!(work), self.leader.clone());
        let mut deposed = pin!(async {
            drop(leader.wait_for(|&leader| leader != Leader::Here { term }).await);
        });
        while !self.run.is_closing {
            tokio::select! {
                biased;
                order = self.orders.recv() => self.obey(order).await?,
                has_succeeded = &mut work => return Ok(has_succeeded),
                () = &mut deposed => break,
            }
            if is_done(&self.machine) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn run_batch(&mut self) -> Result<(), Error> {
        let (Some(reign), Some(raft), Some(clock)) =
            (self.current_reign(), self.run.raft.clone(), self.run.clock)
        else {
            self.end_reign();
            for job in self.jobs.take_all() {
                job.fail(Failure::NoLeader, self);
            }
            return Ok(());
        };
        let hear_all = async {
            self.peers.are_all_in_touch()
                && self.sockets.spawn(let_sockets_catch_up()).await.is_ok()
        };
        let turn =
            self.run.leases.begin(self.machine.state(), &mut self.jobs, clock, hear_all).await;

        let (stored_time, mut changes) = (self.machine.stored_time, Vec::new());
        let state = self.machine.draft();
        let remembered = state.remembered_replies();
        state.advance(turn.now, &mut changes);
        // Followers forget replies only as entries come.
        let has_tidied = state.remembered_replies() < remembered;
        let mut reserve = |bytes| self.log.lock().reserve(bytes);
        let batch = turn.decide(&mut self.jobs, &mut Draft::new(state, &mut changes, &mut reserve));
        let tick_is_due =
            engine::next_tick(state, stored_time).is_some_and(|tick| tick <= turn.now);

        let outcome = if !changes.is_empty() || tick_is_due || has_tidied {
            let outcome = self.replicate(reign, &raft, &changes).await?;
            if outcome.is_ok() {
                self.meters.observe(self.now().since(turn.now), batch.changes());
            }
            outcome
        } else {
            self.confirm(reign, &raft, &batch).await?
        };
        if outcome.is_err() {
            self.end_reign();
        }
        batch.answer(outcome, self);
        Ok(())
    }

    async fn replicate(
        &mut self,
        reign: Reign,
        raft: &Raft,
        changes: &[Change],
    ) -> Result<Result<(), Failure>, Error> {
        let commit = self.machine.propose(changes);
        let written = async { raft.client_write(commit).await.is_ok() };
        self.wait(reign.term, written, |it| !it.is_proposing()).await?;
        let is_lost = self.machine.is_proposing() || self.machine.epoch != reign.epoch;
        Ok(if is_lost { Err(Failure::LeaderLost) } else { Ok(()) })
    }

    /// Reads and refusals are true only if no other member has led since they arrived.
    async fn confirm(
        &mut self,
        reign: Reign,
        raft: &Raft,
        batch: &Batch,
    ) -> Result<Result<(), Failure>, Error> {
        let is_of_reign = |id: LogId| id.leader_id.term == reign.term;
        let confirmed =
            async { raft.get_read_log_id().await.is_ok_and(|(id, _)| id.is_some_and(is_of_reign)) };
        let is_confirmed = !batch.has_calls()
            || self.wait(reign.term, confirmed, |_| false).await?
                && self.machine.epoch == reign.epoch;
        Ok(if is_confirmed { Ok(()) } else { Err(Failure::NoLeader) })
    }

    async fn obey(&mut self, order: Option<Order>) -> Result<(), Error> {
        match order {
            Some(Order::Apply(entries, done)) => {
                let epoch = self.machine.epoch;
                entries.into_iter().try_for_each(|entry| self.machine.apply(entry))?;
                self.publish(epoch);
                let _ = done.send(());
                if self.log.lock().store.fold_is_due() {
                    self.begin_fold()?;
                }
            }
            Some(Order::GetImage(done)) => drop(done.send(self.machine.image())),
            Some(Order::Install(image, done)) => {
                let epoch = self.machine.epoch;
                self.machine.install(*image);
                self.publish(epoch);
                self.fold_now(done).await?;
            }
            Some(Order::Enlist(identity, membership, done)) => {
                self.log.lock().identity = Some(identity);
                if let Some(membership) = membership {
                    // As if entry 0 had made this state, so that the others get it as a snapshot.
                    let first = LogId::default();
                    self.machine.applied.entry = Some(first);
                    self.machine.applied.roster = Roster::new(Some(first), membership);
                    self.log.lock().purge(first);
                }
                self.fold_now(done).await?;
            }
            Some(Order::Start(raft)) => self.run.raft = Some(raft),
            Some(Order::Close) | None => self.run.is_closing = true,
        }
        Ok(())
    }

    /// Follows up what has been applied since `epoch`.
    fn publish(&mut self, epoch: u64) {
        if self.machine.epoch != epoch {
            self.run.clock = Some(self.machine.stored_time.into());
        }
        let retired = &self.machine.applied.retired;
        if self.retired.borrow().len() != retired.len() {
            self.retired.send_replace(retired.clone());
        }
    }

    fn begin_fold(&mut self) -> Result<bool, Error> {
        let fold = self.log.lock().begin_fold(self.machine.image())?;
        Ok(fold.map(|fold| self.background.fold(fold)).is_some())
    }

    fn end_fold(&mut self, folded: Folded) -> Result<(), Error> {
        self.log.lock().store.end_fold(folded)
    }

    /// Says when sled has the state as it is now.
    async fn fold_now(&mut self, done: oneshot::Sender<()>) -> Result<(), Error> {
        let mut has_begun = false;
        while !has_begun || self.background.is_folding() {
            if !self.background.is_folding() {
                has_begun = self.begin_fold()?;
                if !has_begun {
                    // The log has failed, which stops the server.
                    return Ok(());
                }
            }
            tokio::select! {
                folded = self.background.next() => self.end_fold(folded?)?,
                // A fold waits for as long as the disk is full. Raft sends no other order meanwhile.
                order = self.orders.recv() => match order {
                    Some(Order::GetImage(image)) => drop(image.send(self.machine.image())),
                    _ => {
                        self.run.is_closing = true;
                        return Ok(());
                    }
                },
            }
        }
        let _ = done.send(());
        Ok(())
    }

    /// Folds everything into sled, unless the disk is too full. The journal holds it either way.
    async fn close(mut self) -> Result<(), Error> {
        if let Some(folded) = self.background.finish().await? {
            self.end_fold(folded)?;
        }
        let has_more = {
            let log = self.log.lock();
            log.store.witness().sync()?;
            // A single server's store that has founded nothing stays what it was.
            log.identity.is_some() && log.store.has_more_to_fold()
        };
        if has_more && self.begin_fold()? {
            self.background.finish().await?;
        }
        self.background.join();
        Ok(())
    }
}
