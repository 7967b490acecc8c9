//! A naive model of the ledgers, with one slot per handle, for tests to compare the real ones with.
//!
//! It predicts every reply and every list. Apart from that it keeps each handle's history, and
//! asserts the promises on it directly, so a misreading of the rules shared with the real code
//! would still show.

mod bindings;
mod book;
mod objects;
mod owners;
mod tokens;
mod traffic;

use std::collections::VecDeque;

use itertools::Itertools;

pub use traffic::Traffic;

use self::{book::Book, tokens::Signer};
use super::{Action, FormatVersion, LedgerTime, Outcome, Request, RequestId, State};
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
    replies: VecDeque<(RequestId, Outcome)>,
}

impl Model {
    /// The handles lie at the bottom of the range for one name and at the top for the other.
    pub fn new() -> Self {
        let books = [1, u64::MAX - HANDLES as u64 + 1].map(|base| Book { base, ..Book::default() });
        let (now, excused_at, shared, replies) = Default::default();
        Self { now, excused_at, books, shared, replies }
    }

    /// After a crash, time goes back to what was last stored.
    pub fn set_time(&mut self, now: LedgerTime) {
        self.now = now;
    }

    pub fn advance(&mut self, now: LedgerTime) {
        self.now = now;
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
        let outcome = match request.action {
            Action::RotateKey(secret) => self.shared.signer.rotate(secret)?,
            Action::RetireKey(id) => self.shared.signer.retire(id)?,
            Action::Upgrade(version) => {
                let before = self.shared.format;
                self.shared.format = before.max(version);
                Outcome::Number(before.0.into())
            }
            _ => {
                // On copies, so that a refusal may come at any point.
                let which = NAMES.iter().position(|name| *name == request.ledger)?;
                let (mut book, mut shared) = (self.books[which].clone(), self.shared.clone());
                let outcome = book.execute(request, &mut shared, self.now)?;
                book.rotate(self.now);
                (self.books[which], self.shared) = (book, shared);
                outcome
            }
        };
        self.replies.extend(request.id.map(|id| (id, outcome.clone())));
        if self.replies.len() > 4 * traffic::RETRYABLE {
            self.replies.pop_front();
        }
        Some(outcome)
    }

    pub fn assert_matches(&self, state: &State) {
        assert_eq!(state.format(), self.shared.format);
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
            book.assert_owners_match(ledger, &stats);
            book.assert_bindings_match(ledger, &stats);
            book.assert_exports_match(ledger, &stats);
        }
        self.shared.signer.assert_verdicts_match(&self.books, state);
    }
}
