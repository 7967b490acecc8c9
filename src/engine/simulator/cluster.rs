//! Three members under changes of leader, lost entries, snapshots and crashes.
//!
//! The simulator plays Raft. It keeps the one committed log, decides the fate of each proposal, and
//! brings a member up to date by entries or by a snapshot. All else is the real code.

use rand::RngExt;
use tokio::sync::oneshot;

use super::{Clients, Lost, Process, on_paused_clock, run_seeds};
use crate::{
    cluster::{
        Entry, Leader,
        simulated::{self, Asked, Controls, Replicated},
    },
    engine::Committer,
    extent::Extent,
    ledger::{Action, Request, Settings},
    store::{Error, simulated::SimulatedDisk},
};

const MEMBERS: usize = 3;

type Running = (Process<Replicated>, Controls);

/// What becomes of the leader's next proposal or confirmation.
#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Succeeds,
    /// The leader is deposed, and a majority has the entry all the same.
    Survives,
    IsLost,
}

#[derive(Default)]
struct Raft {
    term: u64,
    /// From index 1 on.
    committed: Vec<Entry>,
    /// The leader's answer, once it has applied its entry.
    applying: Option<(oneshot::Receiver<()>, oneshot::Sender<bool>)>,
    /// The leader's disk failed while it appended.
    failure: Option<Error>,
}

impl Raft {
    fn next_index(&self) -> u64 {
        self.committed.len() as u64 + 1
    }

    fn entries(&self, first: u64, end: u64) -> &[Entry] {
        &self.committed[first as usize - 1..end as usize - 1]
    }

    fn serve(&mut self, leader: &mut Controls, fate: Fate) {
        if let Some((_, answer)) = self.applying.take_if(|(applied, _)| applied.try_recv().is_ok())
        {
            let _ = answer.send(true);
        }
        match leader.take_asked() {
            None => return,
            Some((Asked::Confirm, answer)) if fate == Fate::Succeeds => {
                let _ = answer.send(true);
                return;
            }
            Some((Asked::Confirm, _)) => {}
            Some((Asked::Propose(commit), answer)) => {
                let entry = [simulated::entry(self.term, self.next_index(), commit)];
                self.failure = leader.append(&entry).err();
                if self.failure.is_none() && fate != Fate::IsLost {
                    self.committed.extend(entry.clone());
                    if fate == Fate::Succeeds {
                        return self.applying = Some((leader.apply(&entry), answer));
                    }
                }
            }
        }
        leader.set_leader(Leader::None);
    }

    /// Removes the last entry of a deposed leader, unless it was committed.
    fn truncate(&self, member: &Controls) -> Result<bool, Error> {
        let last = member.last();
        let committed = last.index.checked_sub(1).map(|it| self.committed.get(it as usize));
        let is_void = committed.is_some_and(|entry| entry.is_none_or(|it| it.log_id != last));
        if is_void { member.truncate(last.index).map(|()| true) } else { Ok(false) }
    }

    /// Sends every entry, and lets it apply those before `end`.
    fn replicate(&self, (process, member): &mut Running, end: u64) -> Result<(), Error> {
        let missing = self.entries(member.last().index + 1, self.next_index());
        if !missing.is_empty() {
            member.append(missing)?;
        }
        if member.applied < end {
            drop(member.apply(self.entries(member.applied, end)));
            process.step(&mut || ())?;
        }
        Ok(())
    }
}

struct Simulation {
    clients: Clients,
    raft: Raft,
    disks: [SimulatedDisk; MEMBERS],
    /// The leader is taken out of here while it leads.
    followers: [Option<Running>; MEMBERS],
}

impl Simulation {
    fn new(seed: u64) -> Self {
        let disks = std::array::from_fn(|it| simulated::blank_disk(seed * 3 + it as u64));
        Self {
            clients: Clients::new(seed),
            raft: Raft::default(),
            disks,
            followers: Default::default(),
        }
    }

    fn any_member(&mut self) -> usize {
        self.clients.traffic.rng.random_range(0..MEMBERS)
    }

    /// Starts it if it is down, and mends its log.
    fn take(&mut self, id: usize) -> Result<Running, Error> {
        let running = self.followers[id].take().map_or_else(
            || {
                if self.clients.chance(2) {
                    self.clients.plan_fault(&self.disks[id]);
                }
                simulated::start(&self.disks[id])
            },
            Ok,
        )?;
        self.clients.count("lost entries", self.raft.truncate(&running.1)?.into());
        Ok(running)
    }

    fn run(&mut self, operations: u64) {
        while self.clients.counted("operations") < operations {
            let id = self.any_member();
            match self.take(id).and_then(|running| self.lead(id, running, operations)) {
                Ok(deposed) if !self.clients.chance(5) => self.followers[id] = Some(deposed),
                ended => self.clients.crash(&self.disks[id], ended.err()),
            }
        }
    }

    /// Returns the member once it has been deposed.
    fn lead(&mut self, id: usize, mut running: Running, operations: u64) -> Result<Running, Error> {
        self.raft.replicate(&mut running, self.raft.next_index())?;
        (self.raft.term, self.raft.applying) = (self.raft.term + 1, None);
        let (process, controls) = &mut running;
        controls.set_leader(Leader::Here { term: self.raft.term });
        process.prepare(&mut || self.raft.serve(controls, Fate::Succeeds))?;
        self.raft.failure.take().map_or(Ok(()), Err)?;
        self.clients.reconnect(process);
        // An upgrade that was lost with its entry has left no trace.
        assert_eq!(controls.report().format_version, process.state().format().0, "promise 9");
        self.clients.count("leaders", 1);

        while self.clients.counted("operations") < operations && !self.clients.chance(60) {
            let (process, controls) = &mut running;
            let fate = match self.clients.traffic.rng.random_range(0..40) {
                0 => Fate::Survives,
                1 => Fate::IsLost,
                _ => Fate::Succeeds,
            };
            let called = self.clients.call(process, &mut || self.raft.serve(controls, fate));
            self.raft.failure.take().map_or(Ok(()), Err)?;
            match called {
                Ok(()) => self.clients.background(process)?,
                Err(Lost::Disk(error)) => return Err(error),
                Err(Lost::Leadership) => break,
            }
            self.clients.check_backup(process);
            let other = self.any_member();
            if other != id && self.clients.chance(3) {
                self.catch_up(other, &mut running)?;
            }
        }
        running.1.set_leader(Leader::None);
        running.0.idle().map(|()| running)
    }

    /// An error is the leader's.
    fn catch_up(&mut self, id: usize, leader: &mut Running) -> Result<(), Error> {
        let mut follower = match self.take(id) {
            Ok(follower) => follower,
            Err(error) => {
                self.clients.crash(&self.disks[id], Some(error));
                return Ok(());
            }
        };
        let (next, is_by_snapshot) = (self.raft.next_index(), self.clients.chance(8));
        let mut caught_up = if is_by_snapshot && follower.1.last().index + 1 < next {
            // Its own failure must not leave the follower running on half of this.
            if let Err(error) = follower.1.install_from((&mut leader.0, &leader.1)) {
                self.followers[id] = Some(follower);
                return Err(error);
            }
            self.clients.count("snapshots", 1);
            follower.0.step(&mut || ())
        } else {
            let lag = self.clients.traffic.rng.random_range(0..3);
            self.raft.replicate(&mut follower, next.saturating_sub(lag))
        };
        if caught_up.is_ok() && follower.1.applied == next {
            self.clients.told.assert_matches(follower.0.state());
            assert_eq!(follower.0.commits(), self.clients.commits);
            assert_eq!(follower.1.report().format_version, follower.0.state().format().0);
        }
        caught_up = caught_up.and_then(|()| self.clients.background(&mut follower.0));
        match caught_up {
            Ok(()) if self.clients.chance(30) => {
                let closed = follower.0.close().map(|folds| self.clients.count("folds", folds));
                self.clients.crash(&self.disks[id], closed.err());
            }
            Ok(()) => self.followers[id] = Some(follower),
            Err(error) => self.clients.crash(&self.disks[id], Some(error)),
        }
        Ok(())
    }
}

#[test]
fn promises_hold_in_a_cluster_under_random_faults() {
    let covered = [
        "folds",
        "faults",
        "leaders",
        "lost entries",
        "snapshots",
        "commits that survived unacknowledged",
    ];
    run_seeds(60_000, &covered, |seed, operations| {
        let mut simulation = Simulation::new(seed);
        simulation.run(operations);
        simulation.clients.tally.clone()
    });
}

#[test]
fn a_follower_that_a_slow_fold_has_put_behind_says_so_and_recovers() {
    on_paused_clock(|| {
        let mut raft = Raft { term: 1, ..Raft::default() };
        let [(mut leader, mut controls), mut follower] =
            [0, 1].map(|seed| simulated::start(&simulated::blank_disk(seed)).unwrap());
        follower.0.writer.committer.store().lock().limit_backlog(0);
        controls.set_leader(Leader::Here { term: 1 });
        leader.prepare(&mut || raft.serve(&mut controls, Fate::Succeeds)).unwrap();
        for name in 0.. {
            let ranges = (1..=20_000).map(|n| Extent { first: 2 * n, last: 2 * n }).collect();
            let create = Action::Create {
                ranges,
                reserved: vec![],
                settings: Settings::default(),
                paused: false,
            };
            let create = vec![Request::plain(name.to_string(), create)];
            leader
                .batch(create, &mut || raft.serve(&mut controls, Fate::Succeeds))
                .unwrap()
                .unwrap();
            raft.replicate(&mut follower, raft.next_index()).unwrap();
            follower.0.idle().unwrap();
            if follower.1.report().is_behind && name > 2 {
                break;
            }
        }
        // It takes no entries now, so none can start the next fold.
        assert!(follower.0.folder.fold().unwrap() && follower.0.folder.report());
        follower.0.step(&mut || ()).unwrap();
        follower.0.idle().unwrap();
        assert!(!follower.1.report().is_behind);
    });
}
