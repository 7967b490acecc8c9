//! The real ledger, engine and record code on a simulated disk and clock, checked against the
//! model after every batch and every recovery. Everything follows from the seed.
//!
//! `SIMULATOR_OPERATIONS=n` sets the length of the random run, and `SIMULATOR_SEED=n` repeats one.

use std::{env, ops::AddAssign, thread};

use rand::{RngExt, seq::IndexedRandom};

use super::{Durable, Engine, Failure, TICK};
use crate::{
    extent::Extent,
    ledger::{
        Action, LedgerTime, Request, Settings, State,
        model::{Model, Traffic},
    },
    store::{
        Checkpointer, Error, Fold, Folded, Recovered, Store, StoreId, backup,
        simulated::{Fault, SimulatedDisk},
    },
};

const FAULTS: [Fault; 3] = [Fault::Kill, Fault::PowerCut, Fault::IoError];

#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    operations: u64,
    commits: u64,
    folds: u64,
    faults: u64,
    faults_in_recovery: u64,
    /// Commits that survived although their replies were never sent.
    unacknowledged: u64,
    refused_when_full: u64,
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.operations += other.operations;
        self.commits += other.commits;
        self.folds += other.folds;
        self.faults += other.faults;
        self.faults_in_recovery += other.faults_in_recovery;
        self.unacknowledged += other.unacknowledged;
        self.refused_when_full += other.refused_when_full;
    }
}

/// One life of the server. A fold passes through `begun` and `stored` with batches in between.
struct Process {
    engine: Engine,
    checkpointer: Checkpointer,
    clock: LedgerTime,
    begun: Option<Fold>,
    stored: Option<Folded>,
}

impl Process {
    fn next_wake(&self) -> Option<LedgerTime> {
        self.engine.next_wake(self.engine.state().next_lapse())
    }
}

struct Simulation {
    seed: u64,
    disk: SimulatedDisk,
    traffic: Traffic,
    /// What clients have been told, and after how many commits.
    told: (Model, u64),
    /// What the batch under way makes of it, if that commit survives.
    in_doubt: Option<Model>,
    random_faults: bool,
    tally: Tally,
}

impl Drop for Simulation {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("the simulation failed: repeat it with SIMULATOR_SEED={}", self.seed);
        }
    }
}

impl Simulation {
    fn new(seed: u64, random_faults: bool) -> Self {
        let disk = SimulatedDisk::new(seed);
        Store::create(disk.disk(), StoreId([7; 16]), &State::default(), Vec::new()).unwrap();
        let (traffic, told, tally) = (Traffic::new(seed), (Model::new(), 0), Tally::default());
        Self { seed, disk, traffic, told, in_doubt: None, random_faults, tally }
    }

    fn chance(&mut self, one_in: u32) -> bool {
        self.traffic.rng.random_ratio(1, one_in)
    }

    fn run(&mut self, operations: u64) {
        loop {
            if self.random_faults {
                let rng = &mut self.traffic.rng;
                let horizon = *[12, 30, 30, 60, 60, 200, 200, 1000].choose(rng).unwrap();
                let machine = &mut self.disk.machine();
                let step = machine.steps + rng.random_range(1..=horizon);
                machine.planned = Some((step, *FAULTS.choose(rng).unwrap()));
            }
            let done = self.tally.operations >= operations;
            let started = self.start();
            self.tally.faults_in_recovery += u64::from(started.is_err());
            match started.and_then(|process| self.serve(process, operations)) {
                Ok(()) if done => return,
                Ok(()) => {}
                Err(error) => {
                    // In particular, no crash may ever be taken for damage.
                    assert!(error.to_string().ends_with("injected fault"), "{error}");
                    self.tally.faults += 1;
                }
            }
            let power_cut = self.chance(4);
            self.disk.machine().restart(power_cut);
        }
    }

    fn start(&mut self) -> Result<Process, Error> {
        let (engine, checkpointer) = Engine::new(Recovered::read(self.disk.disk())?)?;
        let survivor = self.in_doubt.take().filter(|_| engine.commits() == self.told.1 + 1);
        if let Some(model) = survivor {
            self.told = (model, engine.commits());
            self.tally.unacknowledged += 1;
        }
        assert_eq!(engine.commits(), self.told.1, "promise 2: an acknowledged commit is lost");
        let clock = engine.state().now();
        self.told.0.set_time(clock);
        self.told.0.excuse_leases(clock);
        self.told.0.assert_matches(engine.state());
        Ok(Process { engine, checkpointer, clock, begun: None, stored: None })
    }

    fn serve(&mut self, mut process: Process, operations: u64) -> Result<(), Error> {
        while self.tally.operations < operations && !self.chance(500) {
            let end = process.clock + self.traffic.pause();
            while let Some(wake) = process.next_wake().filter(|&wake| wake < end) {
                process.clock = process.clock.max(wake);
                self.batch(&mut process, &[])?;
            }
            process.clock = end;
            self.told.0.set_time(end);
            let count = *[1, 1, 2, 3, 8].choose(&mut self.traffic.rng).unwrap();
            let requests: Vec<Request> =
                (0..count).map(|_| self.traffic.request(&self.told.0)).collect();
            self.tally.operations += count;
            self.batch(&mut process, &requests)?;
            self.background(&mut process)?;
        }
        self.shut_down(process)
    }

    fn batch(&mut self, process: &mut Process, requests: &[Request]) -> Result<(), Error> {
        let full = self.disk.machine().full;
        let mut model = self.told.0.clone();
        if full {
            model.excuse_lateness();
        }
        if full && !requests.is_empty() || process.engine.stalled_at.is_some() {
            model.excuse_leases(process.clock);
        }
        // As under the writer, leases lapse in batches of their own.
        let answered = process.engine.run_batch(process.clock, |draft| {
            if requests.is_empty() {
                draft.lapse_leases();
            }
            requests.iter().map(|request| draft.decide(request)).collect::<Vec<_>>()
        });
        if process.engine.stalled_at.is_none() {
            model.advance(process.clock);
            if requests.is_empty() {
                model.lapse_leases();
            }
        }
        let predict =
            |request| if full { model.recall(request).flatten() } else { model.execute(request) };
        let expected: Vec<_> = requests.iter().map(predict).collect();
        let replies = match answered {
            Ok(replies) => replies,
            Err(error) => {
                self.in_doubt = Some(model);
                return Err(error);
            }
        };

        for ((request, reply), expected) in requests.iter().zip(replies).zip(expected) {
            self.tally.refused_when_full += u64::from(reply == Err(Failure::DiskFull));
            assert_eq!(reply.clone().ok(), expected, "{request:?} got {reply:?}");
        }
        let engine = &process.engine;
        model.assert_matches(engine.state());
        if engine.state().next_expiry().is_some() && engine.stalled_at.is_none() {
            assert!(process.clock < engine.stored_time() + TICK, "progress was not stored");
        }
        self.tally.commits += engine.commits() - self.told.1;
        self.told = (model, engine.commits());
        Ok(())
    }

    /// What the other threads, and the rest of the machine, do between batches.
    fn background(&mut self, process: &mut Process) -> Result<(), Error> {
        if let Some(fold) = process.engine.begin_due_fold()? {
            process.begun = Some(fold);
        }
        let full = self.disk.machine().full;
        if self.chance(3) && !full {
            self.fold(process)?;
        }
        if let Some(folded) = process.stored.take_if(|_| self.chance(2)) {
            process.engine.end_fold(folded)?;
        }
        if self.chance(10) {
            process.engine.store.witness().sync()?;
        }
        if self.chance(if full { 15 } else { 300 }) {
            self.disk.machine().full = !full;
            self.told.0.excuse_lateness();
        }
        if self.chance(200) {
            let origin = backup::Origin { store: StoreId([7; 16]), commits: 0, unix_nanos: 0 };
            let snapshot = process.engine.state().snapshot();
            let mut file = Vec::new();
            backup::write(origin, &snapshot, |bytes| std::io::Write::write_all(&mut file, bytes))
                .unwrap();
            self.told.0.assert_matches(&backup::read(&file[..]).unwrap().1);
        }
        Ok(())
    }

    fn fold(&mut self, process: &mut Process) -> Result<(), Error> {
        if let Some(fold) = process.begun.take() {
            process.stored = process.checkpointer.fold(&fold, |has_room| has_room)?;
            self.tally.folds += 1;
        }
        Ok(())
    }

    fn shut_down(&mut self, mut process: Process) -> Result<(), Error> {
        self.fold(&mut process)?;
        process.stored.take().into_iter().try_for_each(|folded| process.engine.end_fold(folded))?;
        self.batch(&mut process, &[])?;
        // Closing may commit the time, and nothing else.
        self.in_doubt = Some(self.told.0.clone());
        process.begun = process.engine.close(process.clock)?;
        (self.in_doubt, self.told.1) = (None, process.engine.commits());
        self.fold(&mut process)
    }
}

fn setting(name: &str) -> Option<u64> {
    env::var(name).ok().map(|text| text.parse().expect(name))
}

#[test]
fn promises_hold_under_random_faults() {
    const OPERATIONS_PER_SEED: u64 = 2000;
    let run = |seed| {
        let mut simulation = Simulation::new(seed, true);
        simulation.run(OPERATIONS_PER_SEED);
        simulation.tally
    };
    let seeds = match setting("SIMULATOR_SEED") {
        Some(seed) => seed..seed + 1,
        None => 0..setting("SIMULATOR_OPERATIONS").unwrap_or(150_000) / OPERATIONS_PER_SEED,
    };
    let mut tally = Tally::default();
    seeds.clone().for_each(|seed| tally += run(seed));
    println!("{tally:?}");
    let Tally { folds, faults_in_recovery, unacknowledged, refused_when_full, .. } = tally;
    let covered = [folds, faults_in_recovery, unacknowledged, refused_when_full];
    assert!(seeds.count() == 1 || !covered.contains(&0), "the run missed a kind of event");
}

#[test]
fn promises_hold_with_each_fault_at_every_step() {
    const OPERATIONS: u64 = 300;
    for seed in 1..=4 {
        let mut undisturbed = Simulation::new(seed, false);
        let first = undisturbed.disk.machine().steps + 1;
        undisturbed.run(OPERATIONS);
        // So short a run never fills the release's journal, and folds only when it stops.
        let folds = if crate::sizes::are_shrunk() { 2 } else { 1 };
        assert!(undisturbed.tally.folds >= folds, "{:?}", undisturbed.tally);
        let last = undisturbed.disk.machine().steps;
        for (step, fault) in itertools::iproduct!(first..=last, FAULTS) {
            let mut simulation = Simulation::new(seed, false);
            simulation.disk.machine().planned = Some((step, fault));
            simulation.run(OPERATIONS);
            assert_eq!(simulation.tally.faults, 1, "{fault:?} at step {step} went unnoticed");
        }
        println!("seed {seed}: {} steps", last - first + 1);
    }
}

#[test]
fn a_torn_commit_is_not_completed_by_its_torn_retry() {
    let disk = SimulatedDisk::new(0);
    Store::create(disk.disk(), StoreId([7; 16]), &State::default(), Vec::new()).unwrap();
    let start = || Engine::new(Recovered::read(disk.disk()).unwrap()).unwrap().0;
    let action =
        Action::Create { ranges: vec![Extent::ALL], settings: Settings::default(), paused: false };
    let request = Request::plain(&"a".repeat(100), action);
    // The first attempt gets only its first sector to the disk, and the second all but that.
    for (seconds, kept) in [(1, 0..64), (2, 64..256)] {
        let mut engine = start();
        let mut cut = disk.machine().clone();
        engine
            .run_batch(LedgerTime::START + TICK * 2 * seconds, |draft| {
                draft.decide(&request).unwrap()
            })
            .unwrap();
        cut.files[1].stable[kept.clone()].copy_from_slice(&disk.machine().files[1].stable[kept]);
        cut.restart(true);
        *disk.machine() = cut;
        assert_eq!(start().commits(), 0);
    }
}
