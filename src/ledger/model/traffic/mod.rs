//! Seeded random requests and pauses for the model and the real ledgers to go through together.

mod objects;
mod sessions;

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use rand::{RngExt, SeedableRng, rngs::SmallRng, seq::IndexedRandom};

use super::{Book, HANDLES, Model, NAMES};
use crate::{
    extent::{Extent, Generation, List, Named, Order},
    ledger::{
        Action, Basis, FormatVersion, LedgerTime, Request, RequestId, Selection, SessionId,
        Settings, Shape, UnixSeconds,
    },
};

/// How many of the latest requests may be sent again.
const RETRYABLE: usize = 60;

pub struct Traffic {
    pub rng: SmallRng,
    /// Out of 100: how many requests manage ledgers rather than handles.
    admin_share: u32,
    /// Out of 100: how many are about owners, bindings, keys and exports.
    object_share: u32,
    /// The usual longest pause. Some runs are bursts, and some a slow trickle.
    pace_millis: u64,
    /// One request in this many raises the format: at once, part of the way through, or hardly ever.
    upgrade_one_in: u32,
    /// Out of 6: how many are numbered in a session. Most others have request ids.
    session_share: u32,
    sent: VecDeque<(LedgerTime, Request)>,
    /// The last number of each session.
    numbers: BTreeMap<SessionId, u64>,
}

impl Traffic {
    pub fn new(seed: u64) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        let admin_share = *[0, 2, 15].choose(&mut rng).unwrap();
        let pace_millis = *[5, 100, 900].choose(&mut rng).unwrap();
        let object_share = *[0, 30, 70].choose(&mut rng).unwrap();
        let upgrade_one_in = *[1, 1, 20, 300, 10_000].choose(&mut rng).unwrap();
        let session_share = *[0, 2, 5].choose(&mut rng).unwrap();
        let (sent, numbers) = Default::default();
        Self {
            rng,
            admin_share,
            object_share,
            pace_millis,
            upgrade_one_in,
            session_share,
            sent,
            numbers,
        }
    }

    /// Now and then a long silence, which may outlast the remembered replies and the sessions.
    pub fn pause(&mut self) -> Duration {
        Duration::from_millis(match self.rng.random_range(0..200) {
            0 => self.rng.random_range(0..1_000_000),
            1..5 => 5000,
            5..60 => 0,
            _ => self.rng.random_range(0..=self.pace_millis),
        })
    }

    pub fn request(&mut self, model: &Model) -> Request {
        // A crash takes time back, and with it the moment that a retry may first succeed.
        for (time, _) in &mut self.sent {
            *time = model.now.min(*time);
        }
        self.sent.retain(|(time, _)| model.now.since(*time) < Duration::from_secs(590));
        let may_have_id = model.retries.can_foretell(model.shared.format, model.now);
        // The latest few are the likeliest to be sent again.
        let skipped = self.sent.len().saturating_sub(self.pick(&[3, 12, RETRYABLE]));
        let earlier = self.sent.make_contiguous()[skipped..].choose(&mut self.rng);
        if let Some((_, request)) = earlier.filter(|_| self.rng.random_ratio(1, 8)) {
            let (mut request, is_known) = (request.clone(), model.recall(request).is_some());
            if is_known && self.rng.random_ratio(1, 10) {
                if let Some(id) = &mut request.id {
                    id.fingerprint = self.rng.random();
                }
                if let Some(sequence) = &mut request.sequence {
                    sequence.fingerprint = self.rng.random();
                }
            }
            if is_known || may_have_id || request.id.is_none() {
                return request;
            }
        }
        let is_upgraded = model.shared.format == FormatVersion::NEWEST;
        if self.rng.random_ratio(1, if is_upgraded { 1000 } else { self.upgrade_one_in }) {
            return Request::plain("", Action::Upgrade(FormatVersion::NEWEST));
        }
        if self.rng.random_ratio(self.session_share, 60) {
            return self.session_request(model);
        }
        let which = self.rng.random_range(0..NAMES.len());
        let book = &model.books[which];
        let (owner, action) =
            match book.settings.is_some() && self.rng.random_ratio(self.object_share, 100) {
                true => self.object_action(book, &model.shared),
                false => (None, self.action(book)),
            };
        let mut request =
            Request { owner, caller: self.caller(), ..Request::plain(NAMES[which], action) };
        request.received_at = UnixSeconds(model.now.since(LedgerTime::START).as_secs());
        if self.rng.random_ratio(self.session_share, 6) {
            self.number(&mut request, model);
        } else if may_have_id && self.rng.random_ratio(5, 6) {
            request.id = Some(RequestId { key: self.rng.random(), fingerprint: self.rng.random() });
        }
        if request.id.is_some() || request.sequence.is_some() {
            self.sent.push_back((model.now, request.clone()));
            self.sent.drain(..self.sent.len().saturating_sub(RETRYABLE));
        }
        request
    }

    /// Mostly starts on a handle of `list`, so that the request has a fair chance.
    fn extent(&mut self, book: &Book, list: Option<List>) -> Extent {
        let likely: Vec<usize> = (0..HANDLES).filter(|&i| book.slots[i].list == list).collect();
        let chosen = likely.choose(&mut self.rng).filter(|_| self.rng.random_ratio(19, 20));
        let from = chosen.copied().unwrap_or_else(|| self.rng.random_range(0..HANDLES));
        let to = (from + [0, 0, 0, 1, 1, 2, 7].choose(&mut self.rng).unwrap()).min(HANDLES - 1);
        Extent { first: book.base + from as u64, last: book.base + to as u64 }
    }

    fn extents(&mut self, book: &Book, list: Option<List>) -> Vec<Extent> {
        let count = *[0, 1, 1, 1, 1, 1, 1, 2, 2, 3].choose(&mut self.rng).unwrap();
        (0..count).map(|_| self.extent(book, list)).collect()
    }

    fn settings(&mut self) -> Settings {
        Settings {
            delay: Duration::from_millis(*[0, 30, 1000, 1000, 2500].choose(&mut self.rng).unwrap()),
            order: *[Order::HighestFirst, Order::LowestFirst].choose(&mut self.rng).unwrap(),
            cutoff: *[0, 1, 4, u64::MAX].choose(&mut self.rng).unwrap(),
        }
    }

    fn action(&mut self, book: &Book) -> Action {
        if book.settings.is_none() && self.rng.random_ratio(4, 5) {
            let most = Extent { first: book.base, last: book.base + (HANDLES as u64 - 1) };
            let ranges =
                if self.rng.random_ratio(3, 4) { vec![most] } else { self.extents(book, None) };
            return Action::Create {
                ranges,
                reserved: self.sometimes(3, |this| this.extents(book, None)).unwrap_or_default(),
                settings: self.settings(),
                paused: self.rng.random_ratio(1, 4),
            };
        }
        if self.rng.random_ratio(self.admin_share, 100)
            || book.paused && self.rng.random_ratio(1, 4)
        {
            return self.admin_action(book);
        }
        self.handle_action(book)
    }

    fn handle_action(&mut self, book: &Book) -> Action {
        match self.rng.random_range(0..10) {
            0..3 => {
                let count = *[0, 1, 1, 1, 2, 3, 9, 40].choose(&mut self.rng).unwrap();
                let mut within = self.extents(book, Some(List::Free));
                within.truncate(if self.rng.random_ratio(1, 3) { 3 } else { 0 });
                let block = Shape::Block { align: self.pick(&[1, 1, 2, 8, 1 << 63]) };
                let shape = self.pick(&[Shape::Any, Shape::Any, Shape::Any, Shape::Partial, block]);
                Action::Allocate(Selection { count, within, shape }, None)
            }
            3 => Action::Claim { extents: self.extents(book, Some(List::Free)), adopt: false },
            _ => Action::Free(self.allocated(book)),
        }
    }

    /// Mostly with its live generation.
    fn named(&mut self, book: &Book, extent: Extent) -> Named {
        let live = book.slots[(extent.first - book.base) as usize].generation;
        let given = [0, 0, live, live, live, live, live, live, live.saturating_sub(1), live + 1];
        Named { extent, generation: Generation::new(*given.choose(&mut self.rng).unwrap()) }
    }

    fn allocated(&mut self, book: &Book) -> Vec<Named> {
        let extents = self.extents(book, Some(List::Allocated));
        extents.into_iter().map(|extent| self.named(book, extent)).collect()
    }

    fn admin_action(&mut self, book: &Book) -> Action {
        let settings = self.settings();
        match self.rng.random_range(0..12) {
            0 => Action::AddRanges(self.extents(book, None)),
            1 => Action::RemoveRanges(self.extents(book, Some(List::Free))),
            2 | 3 => Action::Update {
                delay: self.rng.random::<bool>().then_some(settings.delay),
                cutoff: self.rng.random::<bool>().then_some(settings.cutoff),
                shorten_waiting: self.rng.random_ratio(1, 3),
            },
            4 => Action::Delete { force: self.rng.random() },
            5 => Action::Claim {
                extents: self.extents(book, Some(List::RecentlyFreed)),
                adopt: true,
            },
            6 => Action::Resume(Basis::Claimed),
            7 => Action::Resume(Basis::Margin(self.rng.random_range(0..6))),
            8 => Action::Reserve(self.extents(book, Some(List::Free))),
            9 => Action::Reserve(self.extents(book, Some(List::Allocated))),
            10 => Action::Unreserve(self.extents(book, Some(List::Free))),
            _ => Action::Create {
                ranges: self.extents(book, None),
                reserved: vec![],
                settings,
                paused: false,
            },
        }
    }
}
