//! A naive model of the ledgers, with one slot per handle, for tests to compare the real ones with.
//!
//! It predicts every reply and every list. Apart from that it keeps each handle's history, and
//! asserts the promises on it directly, so a misreading of the rules shared with the real code
//! would still show.

mod bindings;
mod book;
mod objects;
mod owners;
mod retries;
mod tokens;
mod traffic;

use std::mem;

use itertools::Itertools;

pub use traffic::Traffic;

use self::{book::Book, retries::Retries, tokens::Signer};
use super::{
    Action, FormatVersion, LedgerTime, Outcome, Request, SessionAction, State, retries::SenderId,
};
use crate::extent::{Extent, List};

const HANDLES: usize = 32;
const NAMES: [&str; 2] = ["a", "b"];

/// What belongs to no one ledger.
#[derive(Clone, Default)]
struct Shared {
    format: FormatVersion,
    ledgers_made: u32,
    last_incarnation: u64,
    signer: Signer,
}

#[derive(Clone)]
pub struct Model {
    now: LedgerTime,
    excused_at: LedgerTime,
    books: [Book; NAMES.len()],
    shared: Shared,
    retries: Retries,
}

/// With the request's book as it was before the request, and is after it.
fn sender_of(request: &Request, before: Option<&Book>, after: Option<&Book>) -> SenderId {
    let Some(before) = before.filter(|book| book.settings.is_some()) else {
        return SenderId::new(request.caller, "", None);
    };
    let knows = |name: &&str| {
        [before].into_iter().chain(after).any(|book| book.objects.holders.contains_key(*name))
    };
    let owner = request.owner.as_ref().map(|actor| actor.name.as_str());
    SenderId::new(request.caller, &request.ledger, owner.filter(knows))
}

impl Model {
    /// The handles lie at the bottom of the range for one name and at the top for the other.
    pub fn new() -> Self {
        let books = [1, u64::MAX - HANDLES as u64 + 1].map(|base| Book { base, ..Book::default() });
        let (now, excused_at, shared, retries) = Default::default();
        Self { now, excused_at, books, shared, retries }
    }

    /// After a crash, time goes back to what was last stored.
    pub fn set_time(&mut self, now: LedgerTime) {
        self.now = now;
    }

    pub fn advance(&mut self, now: LedgerTime) {
        self.now = now;
        self.retries.end_idle(now);
        for book in &mut self.books {
            book.rotate(now);
        }
    }

    pub fn lapse_leases(&mut self) {
        for book in &mut self.books {
            book.lapse(self.excused_at, self.now);
            book.rotate(self.now);
        }
    }

    pub fn excuse_leases(&mut self, time: LedgerTime) {
        self.excused_at = time;
    }

    /// The timer is going to be late, as on a full disk.
    pub fn excuse_lateness(&mut self) {
        for book in &mut self.books {
            book.disturb();
        }
    }

    /// The tables that have been full.
    pub fn overflows(&self) -> impl Iterator<Item = &'static str> {
        self.retries.overflows.iter().copied()
    }

    pub fn recall(&self, request: &Request) -> Option<Option<Outcome>> {
        self.retries.recall(request, self.now)
    }

    /// `None` for a refusal.
    pub fn execute(&mut self, request: &Request) -> Option<Outcome> {
        if let Some(reply) = self.recall(request) {
            return reply;
        }
        // On copies, so that a refusal may come at any point.
        let (mut shared, mut changed) = (self.shared.clone(), None);
        let which = NAMES.iter().position(|name| *name == request.ledger);
        let outcome = match request.action {
            Action::RotateKey(secret) => shared.signer.rotate(secret)?,
            Action::RetireKey(id) => shared.signer.retire(id)?,
            Action::Upgrade(version) => {
                if version > shared.format {
                    for book in &mut self.books {
                        book.forget_when_heard();
                    }
                }
                Outcome::Number(mem::replace(&mut shared.format, version).0.into())
            }
            Action::Session(SessionAction::Open(_)) if shared.format == FormatVersion::FIRST => {
                return None;
            }
            Action::Session(SessionAction::Open(id)) => {
                let sender = sender_of(request, which.map(|it| &self.books[it]), None);
                self.retries.open(id, request.caller, sender, self.now)?
            }
            Action::Session(SessionAction::Close(id)) => {
                self.retries.close(id, request.caller);
                Outcome::Done
            }
            _ => {
                let (_, book) = changed.insert((which?, self.books[which?].clone()));
                let outcome = book.execute(request, &mut shared, self.now)?;
                book.hear(request);
                book.rotate(self.now);
                outcome
            }
        };
        let after = changed.as_ref().map(|(_, book)| book);
        let sender = sender_of(request, which.map(|it| &self.books[it]), after);
        self.retries.keep(request, sender, &outcome, shared.format, self.now)?;
        self.shared = shared;
        if let Some((which, book)) = changed {
            self.books[which] = book;
        }
        Some(outcome)
    }

    pub fn assert_matches(&self, state: &State) {
        assert_eq!(state.format(), self.shared.format);
        self.retries.assert_matches(state);
        for (name, book) in NAMES.into_iter().zip(&self.books) {
            let ledger = state.ledger(name).ok();
            assert_eq!(ledger.is_some(), book.settings.is_some(), "whether {name} exists");
            let Some(ledger) = ledger else { continue };
            let stats = ledger.stats(state.now());
            for (list, size) in List::ALL.into_iter().zip(stats.lists) {
                let mut listed = book.on(list);
                listed.retain(|&index| list != List::Free || !book.slots[index].is_reserved);
                assert_eq!(size.handles, listed.len() as u64);
                let expected = book.runs(listed, list == List::Allocated);
                let found = ledger.listing(list, Extent::ALL).map(|run| (run.extent, run.tag));
                assert_eq!(found.collect_vec(), expected, "the {list} list of {name}");
                let exact = list != List::Free || ledger.free.is_merged();
                assert!(size.extents == expected.len() as u64 || !exact);
                if list == List::Free {
                    let longest = expected.iter().map(|(extent, _)| extent.count()).max();
                    assert_eq!(ledger.free.longest_in(Extent::ALL), longest.unwrap_or(0));
                    assert!(stats.largest_free_block == longest.unwrap_or(0) || !exact);
                }
            }
            let listed: u64 = stats.lists.iter().map(|list| list.handles).sum();
            assert_eq!(stats.total, listed + stats.reserved.handles);
            book.assert_reserved_match(ledger);
            assert_eq!((stats.generation.get(), stats.paused), (book.generation, book.paused));
            book.assert_owners_match(ledger, &stats, self.shared.format);
            book.assert_bindings_match(ledger, &stats);
            book.assert_exports_match(ledger, &stats);
        }
        self.shared.signer.assert_verdicts_match(&self.books, state);
    }
}
