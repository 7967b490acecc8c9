//! A single server under kills, power cuts, failed syncs and a full disk.

use super::{Clients, FAULTS, Folder, Lost, Process, STORE, on_paused_clock, run_seeds};
use crate::{
    engine::{Committer, Local, SharedStore, TICK},
    extent::Extent,
    ledger::{Action, LedgerTime, Request, Settings, State},
    store::{Error, Recovered, Store, simulated::SimulatedDisk},
};

impl Process<Local> {
    pub fn blank_disk(seed: u64) -> SimulatedDisk {
        let disk = SimulatedDisk::new(seed);
        Store::create(disk.disk(), STORE, &State::default(), Vec::new()).unwrap();
        disk
    }

    pub fn start(disk: &SimulatedDisk) -> Result<Self, Error> {
        let recovered = Recovered::read(disk.disk())?;
        // Or an older release would read on, and take the store for damaged.
        assert!(recovered.witnessed_format() >= recovered.state.format(), "promise 9");
        let (store, checkpointer, state) = Store::resume(recovered)?;
        let (folder, background) = Folder::new(checkpointer);
        let store = SharedStore::new(store, Default::default());
        let local = Local::new(state, store, background, Default::default())?;
        assert_eq!(local.store().lock().witness().format(), local.state().format());
        Ok(Self::new(local, folder, disk))
    }
}

struct Simulation {
    clients: Clients,
    disk: SimulatedDisk,
    random_faults: bool,
}

impl Simulation {
    fn new(seed: u64, random_faults: bool) -> Self {
        Self { clients: Clients::new(seed), disk: Process::blank_disk(seed), random_faults }
    }

    fn run(&mut self, operations: u64) {
        loop {
            if self.random_faults {
                self.clients.plan_fault(&self.disk);
            }
            let done = self.clients.counted("operations") >= operations;
            let started = Process::start(&self.disk);
            self.clients.count("faults in recovery", started.is_err().into());
            match started.and_then(|process| self.serve(process, operations)) {
                Ok(()) if done => return,
                ended => self.clients.crash(&self.disk, ended.err()),
            }
        }
    }

    fn serve(&mut self, mut process: Process<Local>, operations: u64) -> Result<(), Error> {
        let Self { clients, disk, .. } = self;
        clients.reconnect(&process);
        process.idle()?;
        while clients.counted("operations") < operations && !clients.chance(500) {
            match clients.call(&mut process, &mut || ()) {
                Ok(()) => clients.background(&mut process)?,
                Err(Lost::Disk(error)) => return Err(error),
                Err(Lost::Leadership) => panic!("a single server did not answer"),
            }
            process.idle()?;
            let full = disk.machine().full;
            if clients.chance(if full { 15 } else { 300 }) {
                disk.machine().full = !full;
                clients.told.excuse_lateness();
            }
            clients.check_backup(&process);
        }
        // Closing may commit the time. If that had stood still, what fell due meanwhile goes with it.
        let mut closed = clients.told.clone();
        if process.is_stalled() {
            closed.advance(process.now());
        }
        clients.in_doubt = Some(closed);
        process.close().map(|folds| clients.count("folds", folds))
    }
}

#[test]
fn promises_hold_under_random_faults() {
    let covered = [
        "folds",
        "faults in recovery",
        "commits that survived unacknowledged",
        "refusals for a full disk",
    ];
    run_seeds(150_000, &covered, |seed, operations| {
        let mut simulation = Simulation::new(seed, true);
        simulation.run(operations);
        simulation.clients.tally.clone()
    });
}

#[test]
fn promises_hold_with_each_fault_at_every_step() {
    const OPERATIONS: u64 = 300;
    for seed in 1..=4 {
        let mut undisturbed = Simulation::new(seed, false);
        let first = undisturbed.disk.machine().steps + 1;
        on_paused_clock(|| undisturbed.run(OPERATIONS));
        // So short a run never fills the release's journal, and folds only when it stops.
        let folds = if crate::sizes::are_shrunk() { 2 } else { 1 };
        assert!(undisturbed.clients.counted("folds") >= folds, "{:?}", undisturbed.clients.tally);
        let last = undisturbed.disk.machine().steps;
        for (step, fault) in itertools::iproduct!(first..=last, FAULTS) {
            let mut simulation = Simulation::new(seed, false);
            simulation.disk.machine().planned = Some((step, fault));
            on_paused_clock(|| simulation.run(OPERATIONS));
            assert_eq!(
                simulation.clients.counted("faults"),
                1,
                "{fault:?} at step {step} went unnoticed"
            );
        }
        println!("seed {seed}: {} steps", last - first + 1);
    }
}

#[test]
fn a_torn_commit_is_not_completed_by_its_torn_retry() {
    let disk = Process::blank_disk(0);
    let action = Action::Create {
        ranges: vec![Extent::ALL],
        reserved: vec![],
        settings: Settings::default(),
        paused: false,
    };
    let request = Request::plain("a".repeat(100), action);
    // The first attempt gets only its first sector to the disk, and the second all but that.
    for (seconds, kept) in [(1, 0..64), (2, 64..256)] {
        on_paused_clock(|| {
            let mut process = Process::start(&disk).unwrap();
            let mut cut = disk.machine().clone();
            process.pass_time_to(LedgerTime::START + TICK * 2 * seconds);
            process.batch(vec![request.clone()], &mut || ()).unwrap().unwrap();
            cut.files[1].stable[kept.clone()]
                .copy_from_slice(&disk.machine().files[1].stable[kept]);
            cut.restart(true);
            *disk.machine() = cut;
            assert_eq!(Process::start(&disk).unwrap().commits(), 0);
        });
    }
}
