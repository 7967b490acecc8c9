//! Everything a store holds: the named ledgers, the keys, the remembered replies and the time.

use std::{
    collections::{BTreeMap, BTreeSet},
    num::NonZeroU64,
    sync::Arc,
    time::Duration,
};

use imbl::Vector;

use super::{
    Action, Change, FormatVersion, ImportStep, Inconsistency, Ledger, LedgerTime, MAX_LEDGERS,
    Outcome, Refusal, Request, Settings,
    calls::replies::{PackedReply, Replies},
    decide::{Context, check_delay, check_name, check_visible, distinct},
    deleted::DeletedLedgers,
    format::change::Edit,
    lists::{Header, LedgerId, counters::Counters},
};
use crate::{
    extent::Extent,
    token::{Key, Keyring, Scope},
};

#[derive(Default)]
pub struct State {
    pub(super) format: FormatVersion,
    pub(super) now: LedgerTime,
    pub(super) next_id: LedgerId,
    pub(super) ledgers: BTreeMap<LedgerId, Arc<Ledger>>,
    pub(super) deleted: DeletedLedgers,
    pub(super) replies: Replies,
    pub(super) last_incarnation: u64,
    pub(super) keys: Option<Keyring>,
    /// The last time that a renewal could not have been taken. Not stored.
    excused_at: LedgerTime,
    /// See `replay_cost`. Not stored.
    replay_cost: u64,
    // Indexes of `ledgers`, so that no batch has to look at them all.
    ids: BTreeMap<String, LedgerId>,
    rotations: Schedule,
    lapses: Schedule,
    merging: BTreeSet<LedgerId>,
}

/// When something is next due in each ledger.
#[derive(Default)]
struct Schedule(BTreeSet<(LedgerTime, LedgerId)>);

impl Schedule {
    fn next(&self) -> Option<LedgerTime> {
        self.0.first().map(|&(time, _)| time)
    }

    fn due(&self, now: LedgerTime) -> Option<LedgerId> {
        self.0.first().filter(|&&(time, _)| time <= now).map(|&(_, id)| id)
    }

    fn update(&mut self, id: LedgerId, before: Option<LedgerTime>, after: Option<LedgerTime>) {
        if before != after {
            if let Some(time) = before {
                self.0.remove(&(time, id));
            }
            self.0.extend(after.map(|time| (time, id)));
        }
    }
}

/// The state at one moment. It shares memory with the live state until that changes.
#[derive(Clone)]
pub struct Snapshot {
    pub(super) format: FormatVersion,
    pub(super) now: LedgerTime,
    pub(super) next_id: LedgerId,
    pub(super) ledgers: Vec<Arc<Ledger>>,
    pub(super) deleted: DeletedLedgers,
    pub(super) replies: [Vector<PackedReply>; 2],
    pub(super) replies_dropped_early: u64,
    pub(super) last_incarnation: u64,
    pub(super) keys: Option<Keyring>,
    replay_cost: u64,
}

impl Snapshot {
    pub fn format(&self) -> FormatVersion {
        self.format
    }

    pub fn replay_cost(&self) -> u64 {
        self.replay_cost
    }
}

/// Its cost follows the remembered replies, whose index a snapshot does not have.
impl From<Snapshot> for State {
    fn from(snapshot: Snapshot) -> Self {
        let Snapshot { format, now, next_id, deleted, last_incarnation, keys, replay_cost, .. } =
            snapshot;
        let replies = Replies::of(snapshot.replies, snapshot.replies_dropped_early);
        let mut state = Self {
            format,
            now,
            next_id,
            deleted,
            replies,
            last_incarnation,
            keys,
            replay_cost,
            ..Self::default()
        };
        for ledger in snapshot.ledgers {
            state.insert(Arc::unwrap_or_clone(ledger));
        }
        state
    }
}

impl State {
    /// With no ledger and no key.
    pub fn empty(format: FormatVersion) -> Self {
        Self { format, ..Self::default() }
    }

    pub fn format(&self) -> FormatVersion {
        self.format
    }

    pub fn now(&self) -> LedgerTime {
        self.now
    }

    pub fn ledger(&self, name: &str) -> Result<&Arc<Ledger>, Refusal> {
        let ledger = self.ids.get(name).and_then(|id| self.ledgers.get(id));
        ledger.ok_or_else(|| Refusal::NoSuchLedger(name.into()))
    }

    /// In the order of their names.
    pub fn ledgers(&self) -> impl Iterator<Item = &Arc<Ledger>> {
        self.ids.values().filter_map(|id| self.ledgers.get(id))
    }

    pub fn ledger_count(&self) -> usize {
        self.ledgers.len()
    }

    pub fn remembered_replies(&self) -> u64 {
        self.replies.queues().iter().map(|queue| queue.len() as u64).sum()
    }

    pub fn replies_dropped_early(&self) -> u64 {
        self.replies.dropped_early
    }

    /// How many extents the changes so far have touched without listing them. It only rises.
    pub fn replay_cost(&self) -> u64 {
        self.replay_cost
    }

    pub fn snapshot(&self) -> Snapshot {
        Snapshot {
            format: self.format,
            now: self.now,
            next_id: self.next_id,
            ledgers: self.ledgers.values().cloned().collect(),
            deleted: self.deleted.clone(),
            replies: self.replies.queues().map(Vector::clone),
            replies_dropped_early: self.replies.dropped_early,
            last_incarnation: self.last_incarnation,
            keys: self.keys.clone(),
            replay_cost: self.replay_cost,
        }
    }

    /// The next time that a wait ends. `None` if no delay or lease is running.
    pub fn next_expiry(&self) -> Option<LedgerTime> {
        self.next_delay_end().into_iter().chain(self.next_lapse()).min()
    }

    /// The next time that freed handles have served their delay.
    pub fn next_delay_end(&self) -> Option<LedgerTime> {
        self.rotations.next().into_iter().chain(self.deleted.next_expiry()).min()
    }

    /// The next time that a lease runs out.
    pub fn next_lapse(&self) -> Option<LedgerTime> {
        self.lapses.next()
    }

    /// The next time that `advance` can give memory back. Nothing depends on its being punctual.
    pub fn next_tidying(&self) -> Option<LedgerTime> {
        if self.is_merging() {
            return Some(self.now);
        }
        // A second late, so that one wake-up serves many replies.
        self.replies.next_expiry().map(|expiry| expiry + Duration::from_secs(1))
    }

    /// Moves time on, does the rotations that are due, and tidies a little.
    pub fn advance(&mut self, now: LedgerTime, changes: &mut Vec<Change>) {
        self.pass_time(now);
        self.rotate_due(changes);
        self.merge_slice();
    }

    /// Ends the leases that have run out. Until this is called they can still be renewed, so the
    /// caller can first carry out the renewals that were waiting.
    pub fn lapse_leases(&mut self, changes: &mut Vec<Change>) {
        while let Some(id) = self.lapses.due(self.now) {
            self.make(Change::Edit(id, Edit::Lapse { excused_at: self.excused_at }), changes);
            self.rotate_due(changes);
        }
    }

    pub fn is_merging(&self) -> bool {
        !self.merging.is_empty()
    }

    /// Merges a little of a rotated list into a free list, which changes nothing that is stored.
    pub fn merge_slice(&mut self) {
        if let Some(&id) = self.merging.first() {
            self.with_ledger(id, |ledger| ledger.free.merge_slice());
        }
    }

    /// The first reply, if this request's id has been seen.
    pub fn recall(&self, request: &Request) -> Option<Result<Outcome, Refusal>> {
        self.replies.recall(request.id?)
    }

    /// Carries out `request` at the time of the last `advance`, adding what it did to `changes`.
    pub fn execute(
        &mut self,
        request: &Request,
        changes: &mut Vec<Change>,
    ) -> Result<Outcome, Refusal> {
        self.execute_if(request, changes, |_| Ok(()))
    }

    /// Like `execute`, but `allow` sees the changes before they are made, and may refuse them.
    pub fn execute_if<E: From<Refusal>>(
        &mut self,
        request: &Request,
        changes: &mut Vec<Change>,
        allow: impl FnOnce(&[Change]) -> Result<(), E>,
    ) -> Result<Outcome, E> {
        if let Some(reply) = self.recall(request) {
            return Ok(reply?);
        }
        let start = changes.len();
        let outcome = self.decide(request, changes)?;
        changes.extend(request.id.map(|id| Change::Remember(id, outcome.clone())));
        if let Err(refusal) = allow(&changes[start..]) {
            changes.truncate(start);
            return Err(refusal);
        }
        for change in &changes[start..] {
            let applied = self.apply(change);
            assert!(applied || !cfg!(test), "a decided change names a ledger that exists");
        }
        // With a zero or shortened delay, the request itself makes a rotation due.
        self.rotate_due(changes);
        Ok(outcome)
    }

    /// Repeats a commit that was read back from storage.
    pub fn replay(&mut self, time: LedgerTime, changes: &[Change]) -> Result<(), Inconsistency> {
        if time < self.now {
            return Err(Inconsistency::new("a commit is older than the one before it"));
        }
        self.pass_time(time);
        changes.iter().filter_map(Change::upgrade).try_for_each(Inconsistency::check_version)?;
        if changes.iter().all(|change| self.apply(change)) {
            Ok(())
        } else {
            Err(Inconsistency::new(
                "a commit changes a ledger that is not there, or makes a ledger or key twice",
            ))
        }
    }

    /// What a request would give, with no change made.
    pub fn preview(&self, request: &Request) -> Result<Outcome, Refusal> {
        match request.action {
            Action::Owner(_) => self.ledger(&request.ledger)?.preview(request, self.context()),
            _ => self.decide(request, &mut Vec::new()),
        }
    }

    /// Says that renewals could not be taken up to `time`, through no fault of the owners. No lease
    /// lapses within a term of that.
    pub fn excuse_leases(&mut self, time: LedgerTime) {
        self.excused_at = time;
    }

    fn context(&self) -> Context<'_> {
        let next_incarnation = self.last_incarnation.saturating_add(1);
        Context { now: self.now, next_incarnation, keys: self.keys() }
    }

    fn pass_time(&mut self, now: LedgerTime) {
        self.now = self.now.max(now);
        self.replies.expire(self.now);
        self.deleted.expire(self.now);
    }

    fn rotate_due(&mut self, changes: &mut Vec<Change>) {
        while let Some(id) = self.rotations.due(self.now) {
            self.make(Change::Edit(id, Edit::Rotate), changes);
        }
    }

    fn make(&mut self, change: Change, changes: &mut Vec<Change>) {
        self.apply(&change);
        changes.push(change);
    }

    /// Adds to `changes` only if it succeeds.
    fn decide(&self, request: &Request, changes: &mut Vec<Change>) -> Result<Outcome, Refusal> {
        let Request { ledger: name, action, .. } = request;
        match *action {
            Action::RotateKey(secret) => {
                let (change, id) = self.decide_rotation(secret)?;
                changes.push(change);
                return Ok(Outcome::Number(id.into()));
            }
            Action::RetireKey(id) => {
                changes.push(self.decide_retirement(id)?);
                return Ok(Outcome::Done);
            }
            Action::Upgrade(version) => {
                changes.extend((version > self.format).then_some(Change::Upgrade(version)));
                return Ok(Outcome::Number(self.format.0.into()));
            }
            Action::Create { ref ranges, settings, paused } => {
                let made = self.decide_creation(name, ranges, settings, paused)?;
                if let Some(made) = made {
                    changes.extend(made);
                    return Ok(Outcome::Done);
                }
            }
            Action::Import(fingerprint, ImportStep::Begin { ref ranges, delay, .. }) => {
                let settings = Settings { delay, ..Settings::default() };
                if let Some(made) = self.decide_creation(name, ranges, settings, true)? {
                    // Its first claim would be refused, and leave the ledger half imported.
                    if let Some(owner) = &request.owner {
                        check_visible("owner", &owner.name)?;
                    }
                    changes.extend(made);
                    changes.push(Change::Edit(self.next_id, Edit::BeginImport(fingerprint)));
                    return Ok(Outcome::Number(0));
                }
            }
            _ => {}
        }
        let ledger = self.ledger(name)?;
        let (edits, outcome) = ledger.decide(request, self.context())?;
        if let Action::Delete { .. } = action {
            if !self.deleted.has_room_for(name) {
                return Err(Refusal::TooManyDeleted);
            }
            changes.push(Change::Delete(ledger.header.id));
        }
        changes.extend(edits.into_iter().map(|edit| Change::Edit(ledger.header.id, edit)));
        Ok(outcome)
    }

    /// `None` if the name is taken.
    fn decide_creation(
        &self,
        name: &str,
        ranges: &[Extent],
        settings: Settings,
        paused: bool,
    ) -> Result<Option<[Change; 2]>, Refusal> {
        check_name("ledger", name)?;
        check_delay(settings.delay)?;
        let (ranges, numbers) =
            (distinct(ranges.iter().copied())?, u64::from(Scope::MAX_NUMBER) + 1);
        if self.ids.contains_key(name) {
            Ok(None)
        } else if self.ids.len() >= MAX_LEDGERS {
            Err(Refusal::Limit("ledgers", MAX_LEDGERS as u64, "delete one first"))
        } else if self.next_id.0 >= numbers {
            Err(Refusal::Limit("ledgers in a store's life", numbers, "use another store"))
        } else {
            check_visible("ledger", name)?;
            let create = Change::Create { name: name.into(), settings, paused };
            Ok(Some([create, Change::Edit(self.next_id, Edit::AddRanges(ranges))]))
        }
    }

    /// Returns false if the change does not fit the ledgers and keys that exist.
    fn apply(&mut self, change: &Change) -> bool {
        let now = self.now;
        match change {
            Change::Edit(id, edit @ Edit::AddRanges(_)) => {
                let ledger = self.ledgers.get(id);
                let remains = ledger.and_then(|ledger| self.deleted.get(ledger.name())).cloned();
                self.replay_cost += remains.as_ref().map_or(0, |it| it.held.extents());
                self.with_ledger(*id, |ledger| {
                    ledger.apply(edit, now);
                    if let Some(remains) = remains {
                        ledger.hold_back(&remains.held, remains.until, now);
                    }
                })
            }
            Change::Edit(id, edit) => {
                if let &Edit::Start { incarnation, .. } = edit {
                    self.last_incarnation = self.last_incarnation.max(incarnation);
                }
                let mut cost = 0;
                let exists =
                    self.with_ledger(*id, |ledger| cost = ledger.apply_counting(edit, now));
                self.replay_cost += cost;
                exists
            }
            &Change::AddKey(id, secret) => self.alter_keys(|keys| keys.push(Key::new(id, secret))),
            &Change::RetireKey(id) => self.alter_keys(|keys| keys.retain(|key| key.id != id)),
            &Change::Upgrade(version) => {
                self.format = self.format.max(version);
                true
            }
            Change::Remember(id, outcome) => {
                self.replies.remember(*id, now, outcome);
                true
            }
            &Change::Create { ref name, settings, paused } => {
                let header = Header {
                    id: self.next_id,
                    name: name.clone(),
                    settings,
                    paused,
                    reshaped: false,
                    generation: NonZeroU64::MIN.saturating_add(self.deleted.used_generation(name)),
                    counters: Counters::default(),
                    import: None,
                };
                self.next_id.0 = self.next_id.0.saturating_add(1);
                self.insert(Ledger::new(header, now))
            }
            Change::Delete(id) => {
                let Some(ledger) = self.ledgers.remove(id) else { return false };
                self.ids.remove(ledger.name());
                self.rotations.update(*id, ledger.next_rotation(), None);
                self.lapses.update(*id, ledger.next_lapse(), None);
                self.merging.remove(id);
                self.replay_cost += ledger.all_extents();
                self.deleted.add(Arc::unwrap_or_clone(ledger), now);
                true
            }
        }
    }

    /// Returns false if its name or id is taken.
    pub(super) fn insert(&mut self, ledger: Ledger) -> bool {
        let id = ledger.header.id;
        if self.ids.contains_key(ledger.name()) || self.ledgers.contains_key(&id) {
            return false;
        }
        self.ids.insert(ledger.name().into(), id);
        self.rotations.update(id, None, ledger.next_rotation());
        self.lapses.update(id, None, ledger.next_lapse());
        self.merging.extend((!ledger.free.is_merged()).then_some(id));
        self.ledgers.insert(id, Arc::new(ledger));
        true
    }

    /// The one way to alter a ledger, which keeps the indexes true. False if there is none.
    pub(super) fn with_ledger(&mut self, id: LedgerId, alter: impl FnOnce(&mut Ledger)) -> bool {
        let Some(ledger) = self.ledgers.get_mut(&id).map(Arc::make_mut) else { return false };
        let (rotation, lapse) = (ledger.next_rotation(), ledger.next_lapse());
        alter(ledger);
        self.rotations.update(id, rotation, ledger.next_rotation());
        self.lapses.update(id, lapse, ledger.next_lapse());
        if ledger.free.is_merged() {
            self.merging.remove(&id);
        } else {
            self.merging.insert(id);
        }
        true
    }
}
