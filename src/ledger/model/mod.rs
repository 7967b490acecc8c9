//! A naive model of the ledgers, with one slot per handle, for tests to compare the real ones with.
//!
//! It predicts every reply and every list. Apart from that it keeps each handle's history, and
//! asserts the promises on it directly, so a misreading of the rules shared with the real code
//! would still show.

mod traffic;

use std::{collections::VecDeque, time::Duration};

use itertools::Itertools;

pub use traffic::Traffic;

use super::{Action, Basis, LedgerTime, Outcome, Request, RequestId, Settings, State};
use crate::extent::{Extent, Generation, Grant, List, Order};

const HANDLES: usize = 32;
const NAMES: [&str; 2] = ["a", "b"];

#[derive(Clone, Copy, Default)]
struct Slot {
    list: Option<List>,
    /// The last generation that it was allocated with, under any ledger of this name.
    generation: u64,
    freed_at: LedgerTime,
    /// Promise 3: not handed out before this, and free by `deadline`.
    earliest: LedgerTime,
    deadline: Option<LedgerTime>,
    /// In use or waiting when a ledger of this name was deleted.
    held: bool,
}

#[derive(Clone, Copy, Default)]
struct Stamps {
    oldest: LedgerTime,
    newest: LedgerTime,
    owed: LedgerTime,
}

/// One name, across the ledgers that have had it.
#[derive(Clone, Default)]
struct Book {
    base: u64,
    slots: [Slot; HANDLES],
    settings: Option<Settings>,
    paused: bool,
    reshaped: bool,
    generation: u64,
    recent: Stamps,
    overflow: Stamps,
    held_until: LedgerTime,
    /// The 2T bound is off until the waiting lists drain, as after a change of the delay.
    disturbed: bool,
}

#[derive(Clone)]
pub struct Model {
    now: LedgerTime,
    books: [Book; NAMES.len()],
    replies: VecDeque<(RequestId, Outcome)>,
}

impl Model {
    /// The handles lie at the bottom of the range for one name and at the top for the other.
    pub fn new() -> Self {
        let books = [1, u64::MAX - HANDLES as u64 + 1].map(|base| Book { base, ..Book::default() });
        Self { now: LedgerTime::START, books, replies: VecDeque::new() }
    }

    /// After a crash, time goes back to what was last stored.
    pub fn set_time(&mut self, now: LedgerTime) {
        self.now = now;
    }

    pub fn advance(&mut self, now: LedgerTime) {
        self.now = now;
        self.books.iter_mut().for_each(|book| book.rotate(now));
    }

    /// The timer is going to be late, as on a full disk.
    pub fn excuse_lateness(&mut self) {
        self.books.iter_mut().for_each(Book::disturb);
    }

    pub fn recall(&self, request: &Request) -> Option<Option<Outcome>> {
        let id = request.id?;
        let (first, outcome) = self.replies.iter().find(|(first, _)| first.key == id.key)?;
        Some((*first == id).then(|| outcome.clone()))
    }

    /// `None` for a refusal.
    pub fn execute(&mut self, request: &Request) -> Option<Outcome> {
        if let Some(reply) = self.recall(request) {
            return reply;
        }
        let book = &mut self.books[NAMES.iter().position(|name| *name == request.ledger)?];
        let outcome = book.execute(&request.action, self.now)?;
        book.rotate(self.now);
        self.replies.extend(request.id.map(|id| (id, outcome.clone())));
        if self.replies.len() > 4 * traffic::RETRYABLE {
            self.replies.pop_front();
        }
        Some(outcome)
    }

    pub fn assert_matches(&self, state: &State) {
        for (name, book) in NAMES.into_iter().zip(&self.books) {
            let ledger = state.ledger(name).ok();
            assert_eq!(ledger.is_some(), book.settings.is_some(), "whether {name} exists");
            let Some(ledger) = ledger else { continue };
            let stats = ledger.stats(state.now());
            for (list, size) in List::ALL.into_iter().zip(stats.lists) {
                let expected = book.runs(book.on(list), list == List::Allocated);
                let found = ledger.runs(list, Extent::ALL).map(|run| (run.extent, run.tag));
                assert_eq!(found.collect_vec(), expected, "the {list} list of {name}");
                assert_eq!(size.handles, book.on(list).len() as u64);
                let exact = list != List::Free || ledger.free.is_merged();
                assert!(size.extents == expected.len() as u64 || !exact);
            }
            assert_eq!(stats.total, stats.lists.iter().map(|list| list.handles).sum::<u64>());
            assert_eq!((stats.generation.get(), stats.paused), (book.generation, book.paused));
        }
    }
}

impl Book {
    fn on(&self, list: List) -> Vec<usize> {
        self.slots.iter().positions(|slot| slot.list == Some(list)).collect()
    }

    fn waiting(&self) -> Vec<usize> {
        [self.on(List::RecentlyFreed), self.on(List::Overflow)].concat()
    }

    fn indexes(&self, extents: impl IntoIterator<Item = Extent>) -> Vec<usize> {
        let handles = extents.into_iter().flat_map(Extent::handles);
        handles.map(|handle| (handle.get() - self.base) as usize).sorted().collect()
    }

    /// The slots of a request's extents, if there are some, none twice, and all are as `wanted`.
    fn named(
        &self,
        extents: &[Extent],
        wanted: impl Fn(Option<List>) -> bool,
    ) -> Option<Vec<usize>> {
        let indexes = self.indexes(extents.iter().copied());
        let fits = indexes.iter().all(|&index| wanted(self.slots[index].list));
        (fits && !indexes.is_empty() && indexes.iter().all_unique()).then_some(indexes)
    }

    fn runs(&self, indexes: Vec<usize>, tagged: bool) -> Vec<(Extent, u64)> {
        let single = |index: usize| {
            let handle = self.base + index as u64;
            (
                Extent { first: handle, last: handle },
                self.slots[index].generation * u64::from(tagged),
            )
        };
        let join = |a: (Extent, u64), b: (Extent, u64)| match a.0.join(b.0) {
            Some(both) if a.1 == b.1 => Ok((both, a.1)),
            _ => Err((a, b)),
        };
        indexes.into_iter().map(single).coalesce(join).collect()
    }

    fn granted(&self, indexes: Vec<usize>) -> Outcome {
        let grant = |(extent, tag)| Grant::new(extent, Generation::new(tag).unwrap());
        Outcome::Granted(self.runs(indexes, true).into_iter().map(grant).collect())
    }

    fn delay(&self) -> Duration {
        self.settings.unwrap().delay
    }

    fn expiry(&self, list: List) -> Option<LedgerTime> {
        let stamps = if list == List::Overflow { self.overflow } else { self.recent };
        (!self.on(list).is_empty()).then(|| stamps.owed.max(stamps.newest + self.delay()))
    }

    fn disturb(&mut self) {
        self.disturbed = true;
        self.slots.iter_mut().for_each(|slot| slot.deadline = None);
    }

    fn rotate(&mut self, now: LedgerTime) {
        while !self.paused && self.expiry(List::RecentlyFreed).is_some_and(|expiry| expiry <= now) {
            for slot in &mut self.slots {
                if slot.list == Some(List::RecentlyFreed) {
                    assert!(now >= slot.earliest, "promise 3: free again too early");
                    assert!(slot.deadline.is_none_or(|by| now <= by), "promise 3: free too late");
                    slot.list = Some(List::Free);
                } else if slot.list == Some(List::Overflow) {
                    slot.list = Some(List::RecentlyFreed);
                }
            }
            self.recent = std::mem::take(&mut self.overflow);
            self.generation += 1;
        }
        let waiting = self.waiting();
        let overdue = |&index: &usize| self.slots[index].deadline.is_some_and(|by| by <= now);
        assert!(!waiting.iter().any(overdue), "promise 3: still waiting after twice the delay");
        self.disturbed &= !waiting.is_empty();
    }

    /// The list that the next freed handle goes on.
    fn intake(&self, now: LedgerTime) -> List {
        let count = self.on(List::RecentlyFreed).len() as u64;
        let aged = count > 0 && now >= self.recent.oldest + self.delay();
        let sealed = count >= self.cutoff() || aged || !self.on(List::Overflow).is_empty();
        if sealed { List::Overflow } else { List::RecentlyFreed }
    }

    fn enter(&mut self, index: usize, list: List, now: LedgerTime) -> &mut Stamps {
        let was_empty = self.on(list).is_empty();
        self.slots[index].list = Some(list);
        let stamps = if list == List::Overflow { &mut self.overflow } else { &mut self.recent };
        (stamps.oldest, stamps.newest) = (if was_empty { now } else { stamps.oldest }, now);
        stamps
    }

    fn take(&mut self, indexes: &[usize]) {
        for &index in indexes {
            let slot = &mut self.slots[index];
            assert_ne!(slot.list, Some(List::Allocated), "promise 1: a second holder");
            assert!(self.generation > slot.generation, "promise 5: a generation came again");
            (slot.list, slot.generation) = (Some(List::Allocated), self.generation);
        }
    }

    fn hand_out(&mut self, indexes: Vec<usize>, now: LedgerTime) -> Outcome {
        assert!(indexes.iter().all(|&i| now >= self.slots[i].earliest), "promise 3: reused early");
        self.take(&indexes);
        self.granted(indexes)
    }

    fn free_in_order(&self) -> Vec<usize> {
        let mut free = self.on(List::Free);
        if self.settings.unwrap().order == Order::HighestFirst {
            free.reverse();
        }
        free
    }

    fn add(&mut self, indexes: Vec<usize>, now: LedgerTime) {
        indexes.into_iter().for_each(|index| self.slots[index].list = Some(List::Free));
        let (list, until) = (self.intake(now), self.held_until);
        for index in self.on(List::Free) {
            if self.slots[index].held && now < until {
                let stamps = self.enter(index, list, now);
                stamps.owed = stamps.owed.max(until);
                self.disturb();
            }
        }
    }

    fn execute(&mut self, action: &Action, now: LedgerTime) -> Option<Outcome> {
        if matches!(action, Action::Create { .. }) == self.settings.is_some() {
            return None;
        }
        match action {
            Action::Claim { adopt: false, .. } | Action::Delete { force: false } if self.paused => {
                return None;
            }
            Action::Resume(Basis::Margin(_)) if self.reshaped => return None,
            Action::Create { ranges, settings, paused } => {
                let indexes = self.named(ranges, |_| true)?;
                (self.settings, self.paused, self.reshaped) = (Some(*settings), *paused, false);
                self.generation += 1;
                self.add(indexes, now);
            }
            Action::Allocate(selection) => {
                let within = self.indexes(selection.within.iter().copied());
                let mut free = self.free_in_order();
                free.retain(|index| within.is_empty() || within.contains(index));
                free.truncate(selection.count as usize);
                let enough = selection.partial || free.len() as u64 == selection.count;
                return (enough && !free.is_empty() && !self.paused)
                    .then(|| self.hand_out(free, now));
            }
            Action::Claim { extents, adopt: false } => {
                let indexes = self.named(extents, |list| list == Some(List::Free))?;
                return Some(self.hand_out(indexes, now));
            }
            Action::Claim { extents, adopt: true } => {
                let indexes = self.named(extents, |list| list.is_some()).filter(|_| self.paused)?;
                self.generation += u64::from(self.waiting().iter().any(|i| indexes.contains(i)));
                let held = self.on(List::Allocated);
                self.take(&indexes.iter().copied().filter(|i| !held.contains(i)).collect_vec());
                if self.on(List::RecentlyFreed).is_empty() {
                    self.recent = Stamps::default();
                }
                if self.on(List::Overflow).is_empty() {
                    self.overflow = Stamps::default();
                }
                return Some(self.granted(indexes));
            }
            Action::Free(releases) => {
                let extents = releases.iter().map(|release| release.extent).collect_vec();
                let indexes = self.named(&extents, |list| list == Some(List::Allocated))?;
                for release in releases {
                    let stale = |i: usize| {
                        release.generation.is_some_and(|g| g.get() != self.slots[i].generation)
                    };
                    if self.indexes([release.extent]).into_iter().any(stale) {
                        return None;
                    }
                }
                let (delay, mut list) = (self.delay(), self.intake(now));
                let punctual = !self.disturbed && !self.paused;
                for &index in &indexes {
                    self.enter(index, list, now);
                    let slot = &mut self.slots[index];
                    (slot.freed_at, slot.earliest) = (now, now + delay);
                    slot.deadline = punctual.then(|| now + delay * 2);
                    if self.on(List::RecentlyFreed).len() as u64 >= self.cutoff() {
                        list = List::Overflow;
                    }
                }
                return Some(Outcome::Freed(indexes.len() as u64));
            }
            Action::AddRanges(ranges) => self.add(self.named(ranges, |list| list.is_none())?, now),
            Action::RemoveRanges(ranges) => {
                let indexes = self.named(ranges, |list| list == Some(List::Free))?;
                if indexes.len() as u64 == self.total() {
                    return None;
                }
                indexes.into_iter().for_each(|index| self.slots[index].list = None);
            }
            &Action::Update { delay, cutoff, shorten_waiting } => {
                let owed =
                    |list| self.expiry(list).filter(|_| !shorten_waiting).unwrap_or_default();
                (self.recent.owed, self.overflow.owed) =
                    (owed(List::RecentlyFreed), owed(List::Overflow));
                let old = self.settings?;
                let (delay, cutoff) = (delay.unwrap_or(old.delay), cutoff.unwrap_or(old.cutoff));
                self.settings = Some(Settings { delay, cutoff, ..old });
                for index in self.waiting() {
                    let slot = &mut self.slots[index];
                    let owed = if shorten_waiting { LedgerTime::START } else { slot.earliest };
                    slot.earliest = owed.max(slot.freed_at + delay);
                }
                if delay != old.delay {
                    self.disturb();
                }
            }
            Action::Delete { force } => {
                let allocated = self.on(List::Allocated);
                if !force && !allocated.is_empty() {
                    return None;
                }
                let freed_until = now + self.delay();
                let ends = [
                    self.expiry(List::RecentlyFreed),
                    self.expiry(List::Overflow),
                    (!allocated.is_empty()).then_some(freed_until),
                ];
                for slot in &mut self.slots {
                    if slot.list == Some(List::Allocated) {
                        (slot.freed_at, slot.earliest) = (now, freed_until);
                    }
                    let in_use = slot.list.take().is_some_and(|list| list != List::Free);
                    slot.held = in_use || slot.held && now < self.held_until;
                }
                self.held_until = ends.into_iter().flatten().fold(self.held_until, Ord::max);
                (self.settings, self.recent, self.overflow) = Default::default();
            }
            Action::Resume(Basis::Margin(0)) => return None,
            Action::Resume(_) if !self.paused => return None,
            &Action::Resume(basis) => {
                let owed = self.recent.owed.max(std::mem::take(&mut self.overflow).owed);
                self.paused = false;
                self.disturb();
                if let Basis::Margin(count) = basis {
                    self.generation += 1;
                    let free = self.free_in_order().into_iter().take(count as usize);
                    self.take(&free.chain(self.waiting()).collect_vec());
                    self.recent = Stamps::default();
                } else {
                    let earliest = now + self.delay();
                    for index in [self.on(List::Free), self.waiting()].concat() {
                        let slot = &mut self.slots[index];
                        (slot.list, slot.freed_at) = (Some(List::RecentlyFreed), now);
                        slot.earliest = slot.earliest.max(earliest);
                    }
                    self.recent = Stamps { oldest: now, newest: now, owed };
                }
            }
        }
        self.reshaped |= matches!(action, Action::AddRanges(_) | Action::RemoveRanges(_));
        Some(Outcome::Done)
    }

    fn total(&self) -> u64 {
        self.slots.iter().filter(|slot| slot.list.is_some()).count() as u64
    }

    fn cutoff(&self) -> u64 {
        Some(self.settings.unwrap().cutoff).filter(|&n| n > 0).unwrap_or(self.total() / 4 + 1)
    }
}
