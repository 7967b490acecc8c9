//! Seeded traffic on lists that are large enough for the release's sizes, against an array.
//!
//! The model's 32 handles fit in one of the release's pages, and its journal never fills. Here a
//! ledger is filled and drained at scattered handles, through the writer and a simulated disk, so
//! pages and groups split and join, rotated lists merge in slices, and folds come due.

use std::time::Duration;

use bytes::Bytes;
use itertools::Itertools;
use rand::{RngExt, SeedableRng, rngs::SmallRng, seq::IteratorRandom};

use super::*;
use crate::{
    engine::{
        Local,
        simulator::{Process, on_paused_clock},
    },
    extent::{Extent, List, Named, Order},
    ledger::{Action, BindingAction, LedgerTime, Outcome, Request, Selection, Settings, State},
    store::{Store, StoreId, simulated::SimulatedDisk},
};

const LEDGER: &str = "large";
const HANDLES: usize = 40_000;
const BASE: u64 = 1 << 62;
const DELAY: Duration = Duration::from_secs(10);
const ROUNDS: usize = 24;
const CALLS_PER_ROUND: usize = 8;
const HANDLES_PER_CALL: usize = 1000;
const BINDINGS_PER_ROUND: usize = 100;

#[derive(Clone, Copy, PartialEq)]
struct Slot {
    list: List,
    /// 0 unless it is allocated.
    generation: u64,
    has_key: bool,
}

impl Slot {
    fn on(list: List) -> Self {
        Self { list, generation: 0, has_key: false }
    }
}

fn extent(index: usize) -> Extent {
    Extent { first: BASE + index as u64, last: BASE + index as u64 }
}

fn key(index: usize) -> Bytes {
    format!("object {index}").into()
}

/// Extents take a few bytes each in the journal, so it is the long values that bring folds due.
fn value(index: usize) -> Bytes {
    let is_long = index.is_multiple_of(2) && !are_shrunk();
    vec![index as u8; if is_long { 4000 } else { 0 }].into()
}

#[derive(Debug, Default)]
struct Coverage {
    most_extents: u64,
    most_binding_bytes: u64,
    /// Those that came due, since the store is never closed.
    folds: u32,
    calls_during_merges: u32,
    finished_merges: u32,
}

struct Run {
    rng: SmallRng,
    process: Process<Local>,
    now: LedgerTime,
    slots: Vec<Slot>,
    generation: u64,
    coverage: Coverage,
}

impl Run {
    fn new(seed: u64) -> Self {
        let disk = SimulatedDisk::new(seed);
        let mut state = State::default();
        let ranges = vec![Extent { first: BASE, last: extent(HANDLES - 1).last }];
        let settings = Settings { delay: DELAY, order: Order::LowestFirst, cutoff: u64::MAX };
        let create = Request::plain(
            LEDGER,
            Action::Create { ranges, reserved: vec![], settings, paused: false },
        );
        state.execute(&create, &mut Vec::new()).unwrap();
        Store::create(disk.disk(), StoreId([7; 16]), &state, Vec::new()).unwrap();
        Self {
            rng: SmallRng::seed_from_u64(seed),
            process: Process::start(&disk).unwrap(),
            now: state.now(),
            slots: vec![Slot::on(List::Free); HANDLES],
            generation: state.ledger(LEDGER).unwrap().generation().get(),
            coverage: Coverage::default(),
        }
    }

    fn state(&self) -> &State {
        self.process.state()
    }

    /// A fold is stored one batch after it began, from pages that the batch has since replaced.
    fn batch(&mut self, actions: Vec<Action>) -> Vec<Outcome> {
        let was_merging = self.state().is_merging();
        let requests = actions.into_iter().map(|it| Request::plain(LEDGER, it)).collect_vec();
        self.process.pass_time_to(self.now);
        let outcomes = self.process.batches(requests.clone());
        let is_merging = self.state().is_merging();
        self.coverage.calls_during_merges += u32::from(is_merging && !requests.is_empty());
        self.coverage.finished_merges += u32::from(was_merging && !is_merging);
        if self.process.folder.fold().unwrap() && self.process.folder.report() {
            self.process.step(&mut || ()).unwrap();
            self.coverage.folds += 1;
        }
        self.process.idle().unwrap();
        outcomes
    }

    fn on(&self, list: List) -> impl Iterator<Item = usize> + use<'_> {
        self.slots.iter().positions(move |slot| slot.list == list)
    }

    fn scattered(&mut self, list: List, count: usize) -> Vec<usize> {
        self.on(list).collect_vec().into_iter().sample(&mut self.rng, count)
    }

    fn mark_allocated(&mut self, indexes: &[usize]) {
        for &index in indexes {
            self.slots[index] = Slot { generation: self.generation, ..Slot::on(List::Allocated) };
        }
    }

    fn allocate(&mut self) {
        let lowest = self.on(List::Free).take(HANDLES_PER_CALL / 10).collect_vec();
        let selection = Selection::any(lowest.len() as u64);
        let outcomes = self.batch(vec![Action::Allocate(selection, None)]);
        let [Outcome::Granted(grants)] = &outcomes[..] else { panic!("{outcomes:?}") };
        let granted = grants.iter().flat_map(|grant| grant.extent().first..=grant.extent().last);
        assert_eq!(granted.map(|handle| (handle - BASE) as usize).collect_vec(), lowest);
        self.mark_allocated(&lowest);
    }

    fn claim(&mut self) {
        let chosen = self.scattered(List::Free, HANDLES_PER_CALL);
        let extents = chosen.iter().copied().map(extent).collect();
        self.batch(vec![Action::Claim { extents, adopt: false }]);
        self.mark_allocated(&chosen);
    }

    fn free(&mut self) {
        let chosen = self.scattered(List::Allocated, HANDLES_PER_CALL);
        if !chosen.is_empty() {
            self.batch(vec![Action::Free(chosen.iter().map(|&it| extent(it).into()).collect())]);
        }
        for index in chosen {
            self.slots[index] = Slot::on(List::RecentlyFreed);
        }
    }

    fn bind(&mut self) {
        let bound = self.slots.iter().filter(|slot| slot.has_key).count() as u64;
        let most = MAX_BINDINGS.get().min(MAX_BINDING_BYTES.get() / key(HANDLES).len() as u64);
        let count = BINDINGS_PER_ROUND.min((most - bound) as usize);
        let mut actions = Vec::new();
        for index in self.scattered(List::Allocated, count) {
            let (handle, key) = (Named::from(extent(index)), Some(key(index)));
            let bind = BindingAction::Bind { handle, key, value: Some(value(index)), parent: None };
            actions.push(Action::Binding(Box::new(bind)));
            self.slots[index].has_key = true;
        }
        self.batch(actions);
    }

    fn rotate(&mut self) {
        self.now = self.now + DELAY;
        self.batch(Vec::new());
        let waiting = self.on(List::RecentlyFreed).collect_vec();
        self.generation += u64::from(!waiting.is_empty());
        for index in waiting {
            self.slots[index] = Slot::on(List::Free);
        }
    }

    fn cut_power(&mut self) {
        self.process.disk.machine().restart(true);
        self.process = Process::start(&self.process.disk).unwrap();
    }

    fn check(&mut self) {
        let ledger = self.state().ledger(LEDGER).unwrap().clone();
        for list in List::ALL {
            let singles = self.on(list).map(|index| (extent(index), self.slots[index].generation));
            let expected = singles.coalesce(|a, b| match a.0.last + 1 == b.0.first && a.1 == b.1 {
                true => Ok((Extent { first: a.0.first, last: b.0.last }, a.1)),
                false => Err((a, b)),
            });
            let found = ledger.runs(list, Extent::ALL).map(|run| (run.extent, run.tag));
            itertools::assert_equal(found, expected);
        }
        let bindings = ledger.bindings();
        let bound = self.slots.iter().positions(|slot| slot.has_key).collect_vec();
        itertools::assert_equal(
            bindings.within(Extent::ALL).map(|(handle, it)| (handle, [it.key, it.value].concat())),
            bound.iter().map(|&index| (extent(index).first, [key(index), value(index)].concat())),
        );
        for index in bound {
            assert_eq!(bindings.find(&key(index)), Some(extent(index).first));
        }
        let extents = ledger.runs(List::Allocated, Extent::ALL).count() as u64;
        self.coverage.most_extents = self.coverage.most_extents.max(extents);
        self.coverage.most_binding_bytes = self.coverage.most_binding_bytes.max(bindings.bytes());
    }
}

#[test]
fn large_lists_match_an_array_through_splits_merges_folds_and_power_cuts() {
    on_paused_clock(|| fill_and_drain(Run::new(1)));
}

fn fill_and_drain(mut run: Run) {
    for round in 0..ROUNDS {
        // Three rounds mostly fill the ledger, and the next three mostly drain it.
        let frees_in_eight = if round % 6 < 3 { 1 } else { 7 };
        run.allocate();
        for _ in 0..CALLS_PER_ROUND {
            if run.rng.random_ratio(frees_in_eight, 8) { run.free() } else { run.claim() }
        }
        run.bind();
        run.check();
        if round % 5 == 4 {
            run.cut_power();
            run.check();
        }
        run.rotate();
        run.check();
        while round % 3 == 0 && run.state().is_merging() {
            run.batch(Vec::new());
        }
    }
    while run.on(List::Allocated).next().is_some() {
        run.free();
    }
    run.rotate();
    while run.state().is_merging() {
        run.batch(Vec::new());
    }
    run.check();
    run.cut_power();
    run.check();

    let coverage = run.coverage;
    println!("{coverage:?}");
    // An allocated extent takes at least three bytes.
    let extents_in_a_group = INDEX_GROUP_PAGES.get() * LIST_PAGE_BYTES.get() / 3;
    assert!(coverage.most_extents > extents_in_a_group as u64, "no group was split");
    // The shrunk limit on bindings is less than a page.
    let has_split_table = coverage.most_binding_bytes > TABLE_PAGE_BYTES.get() as u64;
    assert!(has_split_table || are_shrunk(), "no page of bindings was split");
    assert!(coverage.calls_during_merges > 0 && coverage.finished_merges > 0, "no merge in slices");
    assert!(coverage.folds >= 2, "too few folds came due");
}
