//! The real writer, ledger and record code on simulated disks and a paused clock, checked against the
//! model after every batch and every recovery. Everything follows from the seed.
//!
//! It drives the one loop under both committers: a [`single`] server, and the members of a
//! [`cluster`]. `SIMULATOR_OPERATIONS=n` sets the length of the random runs, and `SIMULATOR_SEED=n`
//! repeats one. With both, the runs start at that seed, so that a long one can be made in parts.

mod cluster;
mod process;
mod single;

use std::{collections::BTreeMap, env, iter, sync::Arc, thread};

use futures_util::FutureExt;
use rand::{RngExt, seq::IndexedRandom};

pub use self::process::{Folder, Process, on_paused_clock};
use super::{Committer, Failure, TICK};
use crate::{
    extent::Generation,
    ledger::{
        Ledger, LedgerTime, Request,
        model::{Model, Traffic},
    },
    sizes,
    store::{
        Error, StoreId, backup,
        simulated::{Fault, SimulatedDisk},
    },
};

const FAULTS: [Fault; 3] = [Fault::Kill, Fault::PowerCut, Fault::IoError];
/// Those that must have been full in a run with tiny sizes.
const TABLES: [&str; 4] =
    ["remembered replies", "pinned replies", "sessions", "unacknowledged replies"];
const STORE: StoreId = StoreId([7; 16]);

/// How often each kind of event has happened.
type Tally = BTreeMap<&'static str, u64>;

/// Of each ledger: its generation, and the handles that it has allocated and freed.
type Moved = Vec<(Generation, u128)>;

fn moved<'a>(ledgers: impl Iterator<Item = &'a Arc<Ledger>>) -> Moved {
    ledgers.map(|it| (it.generation(), it.stats(LedgerTime::START).counters.moved())).collect()
}

/// Why a batch was not answered.
enum Lost {
    Disk(Error),
    Leadership,
}

impl From<Error> for Lost {
    fn from(error: Error) -> Self {
        Self::Disk(error)
    }
}

/// The callers, and what they have been told.
struct Clients {
    seed: u64,
    traffic: Traffic,
    told: Model,
    /// After how many commits.
    commits: u64,
    moved: Moved,
    /// What the batch under way makes of it, if that commit survives.
    in_doubt: Option<Model>,
    tally: Tally,
}

impl Drop for Clients {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("the simulation failed: repeat it with SIMULATOR_SEED={}", self.seed);
        }
    }
}

impl Clients {
    fn new(seed: u64) -> Self {
        let (traffic, told, tally) = (Traffic::new(seed), Model::new(), Tally::new());
        Self { seed, traffic, told, commits: 0, moved: Vec::new(), in_doubt: None, tally }
    }

    fn chance(&mut self, one_in: u32) -> bool {
        self.traffic.rng.random_ratio(1, one_in)
    }

    fn count(&mut self, event: &'static str, times: u64) {
        *self.tally.entry(event).or_default() += times;
    }

    fn counted(&self, event: &str) -> u64 {
        self.tally.get(event).copied().unwrap_or(0)
    }

    fn plan_fault(&mut self, disk: &SimulatedDisk) {
        let (rng, machine) = (&mut self.traffic.rng, &mut disk.machine());
        let horizon = *[12, 30, 30, 60, 60, 200, 200, 1000].choose(rng).unwrap();
        let step = machine.steps + rng.random_range(1..=horizon);
        machine.planned = Some((step, *FAULTS.choose(rng).unwrap()));
    }

    /// Ends the process that met `error`, so that another can start.
    fn crash(&mut self, disk: &SimulatedDisk, error: Option<Error>) {
        if let Some(error) = error {
            // In particular, no crash may ever be taken for damage.
            assert!(error.to_string().ends_with("injected fault"), "{error}");
            self.count("faults", 1);
        }
        let power_cut = self.chance(4);
        disk.machine().restart(power_cut);
    }

    /// Checks a server that has just started, or begun to lead.
    fn reconnect(&mut self, process: &Process<impl Committer>) {
        let (state, commits) = (process.state(), process.commits());
        if let Some(survivor) = self.in_doubt.take().filter(|_| commits == self.commits + 1) {
            (self.told, self.commits) = (survivor, commits);
            self.count("commits that survived unacknowledged", 1);
        }
        assert_eq!(commits, self.commits, "promise 2: an acknowledged commit is lost");
        self.told.set_time(state.now());
        self.told.excuse_leases(state.now());
        self.told.assert_matches(state);
        self.moved = moved(state.ledgers());
        self.check_view(process);
    }

    /// Lets some time pass, and then makes a few requests. `meanwhile` is the rest of the cluster.
    fn call<C: Committer>(
        &mut self,
        process: &mut Process<C>,
        meanwhile: &mut dyn FnMut(),
    ) -> Result<(), Lost> {
        let end = process.now() + self.traffic.pause();
        while let Some(wake) = process.writer.next_wake().filter(|&wake| wake < end) {
            process.pass_time_to(wake);
            self.batch(process, Vec::new(), meanwhile)?;
        }
        process.pass_time_to(end);
        if process.will_lapse() {
            self.batch(process, Vec::new(), meanwhile)?;
        }
        self.told.set_time(end);
        let count = *[1, 1, 2, 3, 8].choose(&mut self.traffic.rng).unwrap();
        // A bulk one would end the batch, and leave the rest for another.
        let all = iter::repeat_with(|| self.traffic.request(&self.told));
        let requests = all.filter(|it| it.size() < 200).take(count as usize).collect();
        self.count("operations", count);
        self.batch(process, requests, meanwhile)
    }

    fn batch<C: Committer>(
        &mut self,
        process: &mut Process<C>,
        requests: Vec<Request>,
        meanwhile: &mut dyn FnMut(),
    ) -> Result<(), Lost> {
        let (full, now, lapses) =
            (process.disk.machine().full, process.now(), process.will_lapse());
        let mut model = self.told.clone();
        if full {
            model.excuse_lateness();
        }
        if full && !requests.is_empty() || process.is_stalled() {
            model.excuse_leases(now);
        }
        let (views, commits) = (process.views.clone(), self.commits);
        let answered = process.batch(requests.clone(), &mut || {
            let view = views.last().now_or_never().expect("no read waits for a commit");
            assert_eq!(view.unwrap().commits, commits);
            meanwhile();
        });
        // Also while the disk fails, or the entry is lost.
        if !matches!(answered, Ok(Ok(_))) {
            self.check_view(process);
        }
        if !process.is_stalled() {
            model.advance(now);
            if lapses {
                model.lapse_leases();
            }
        }
        let predict =
            |request| if full { model.recall(request).flatten() } else { model.execute(request) };
        let expected: Vec<_> = requests.iter().map(predict).collect();
        self.in_doubt = Some(model);
        let replies = answered?.ok().filter(|_| process.leads()).ok_or(Lost::Leadership)?;

        assert_eq!(replies.len(), requests.len());
        for ((request, reply), expected) in requests.iter().zip(replies).zip(expected) {
            self.count("refusals for a full disk", (reply == Err(Failure::DiskFull)).into());
            assert_eq!(reply.clone().ok(), expected, "{request:?} got {reply:?}");
        }
        self.told = self.in_doubt.take().unwrap();
        self.tally.extend(self.told.overflows().map(|table| (table, 1)));
        self.told.assert_matches(process.state());
        if process.state().next_expiry().is_some() && !process.is_stalled() {
            assert!(now < process.writer.committer.stored_time() + TICK, "progress was not stored");
        }
        self.count("commits", process.commits() - self.commits);
        (self.commits, self.moved) = (process.commits(), moved(process.state().ledgers()));
        self.check_view(process);
        Ok(())
    }

    /// Promise 2: a read sees all that callers have been told, and nothing else.
    fn check_view(&mut self, process: &Process<impl Committer>) {
        let view = process.view().expect("there is always one");
        assert_eq!(view.commits, self.commits);
        assert_eq!(
            moved(view.state.ledgers.by_name()),
            self.moved,
            "a read is ahead of the disk, or behind"
        );
    }

    /// What a server's other threads do between batches.
    fn background(&mut self, process: &mut Process<impl Committer>) -> Result<(), Error> {
        process.idle()?;
        if self.chance(3) && !process.disk.machine().full {
            self.count("folds", process.folder.fold()?.into());
        }
        if self.chance(2) && process.folder.report() {
            process.step(&mut || ())?;
        }
        if self.chance(10) {
            process.writer.committer.store().write(|store| store.witness().sync())?;
        }
        Ok(())
    }

    fn check_backup(&mut self, process: &Process<impl Committer>) {
        if self.chance(200) {
            self.told.assert_matches(&backup::through_bytes(&process.state().snapshot()));
        }
    }
}

/// Runs seed after seed, and checks that they met each kind of event in `covered`.
fn run_seeds(usual_operations: u64, covered: &[&str], run: fn(u64, u64) -> Tally) {
    const OPERATIONS_PER_SEED: u64 = 2000;
    let setting = |name| env::var(name).ok().map(|text| text.parse::<u64>().expect(name));
    let (first, operations) = match setting("SIMULATOR_SEED") {
        Some(seed) => (seed, OPERATIONS_PER_SEED),
        None => (0, usual_operations),
    };
    let operations = setting("SIMULATOR_OPERATIONS").unwrap_or(operations);
    let seeds = first..first + operations / OPERATIONS_PER_SEED;
    let mut tally = Tally::new();
    for (event, count) in
        seeds.clone().flat_map(|seed| on_paused_clock(|| run(seed, OPERATIONS_PER_SEED)))
    {
        *tally.entry(event).or_default() += count;
    }
    println!("{tally:#?}");
    let tables = if sizes::are_shrunk() { &TABLES[..] } else { &[] };
    for event in covered.iter().chain(tables).filter(|_| seeds.end - seeds.start > 1) {
        assert!(tally.get(event) > Some(&0), "the run had no {event}");
    }
}
