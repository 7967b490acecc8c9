//! Deciding the requests that are about the whole store, and passing the others to their ledgers.

use super::State;
use crate::{
    extent::Extent,
    ledger::{
        Action, Change, FormatVersion, ImportStep, Ledger, MAX_LEDGERS, Outcome, Refusal, Request,
        SessionAction, Settings,
        decide::{Context, check_delay, check_name, check_visible, distinct},
        format::change::{Edit, Extents},
        retries::{
            SenderId,
            replies::Account,
            sessions::{self, SessionRecord},
        },
    },
    token::Scope,
};

/// Records when the calling owner was last heard from, at most once a second. `edits` may be about
/// to create that owner.
fn heard_edit(ledger: &Ledger, request: &Request, edits: &[Edit]) -> Option<Edit> {
    let (name, at) = (request.calling_owner()?, request.received_at);
    let Some(owner) = ledger.owners.named(name) else {
        let is_made = edits.iter().any(|it| matches!(it, Edit::AddOwner(new) if new == name));
        return is_made.then_some(Edit::Heard(ledger.owners.next_id, at));
    };
    (owner.heard != Some(at)).then_some(Edit::Heard(owner.record.id, at))
}

impl State {
    /// What a request would give, with no change made.
    pub fn preview(&self, request: &Request) -> Result<Outcome, Refusal> {
        match request.action {
            Action::Owner(_) => self.ledger(&request.ledger)?.preview(request, self.context()),
            _ => self.decide(request, &mut Vec::new()),
        }
    }

    fn context(&self) -> Context<'_> {
        let next_incarnation = self.last_incarnation.saturating_add(1);
        Context { now: self.now, next_incarnation, keys: self.keys() }
    }

    /// Adds to `changes` only if it succeeds.
    pub(super) fn decide(
        &self,
        request: &Request,
        changes: &mut Vec<Change>,
    ) -> Result<Outcome, Refusal> {
        let Request { ledger: name, action, .. } = request;
        match *action {
            Action::RotateKey(secret) => {
                let (change, id) = self.decide_key_rotation(secret)?;
                changes.push(change);
                return Ok(Outcome::Number(id.into()));
            }
            Action::RetireKey(id) => {
                changes.push(self.decide_key_retirement(id)?);
                return Ok(Outcome::Done);
            }
            Action::Upgrade(version) => {
                if version > self.format {
                    changes.push(Change::Upgrade(version));
                }
                return Ok(Outcome::Number(self.format.0.into()));
            }
            Action::Session(action) => return self.decide_session(request, action, changes),
            Action::Reserve(_) | Action::Unreserve(_) => {
                self.require_format_2("reserved ranges")?
            }
            Action::Create { ref ranges, ref reserved, settings, paused } => {
                if let Some([create, add_ranges]) =
                    self.decide_creation(name, ranges, settings, paused)?
                {
                    let mut reservation = None;
                    if !reserved.is_empty() {
                        self.require_format_2("reserved ranges")?;
                        reservation = Some(Ledger::decide_first_reservation(ranges, reserved)?);
                    }
                    changes.push(create);
                    // Before the ranges, or a ledger that starts paused would count as reshaped.
                    changes.extend(reservation.map(|edit| Change::Edit(self.next_id, edit)));
                    changes.push(add_ranges);
                    return Ok(Outcome::Done);
                }
            }
            Action::Import(fingerprint, ImportStep::Begin { ref ranges, delay, .. }) => {
                let settings = Settings { delay, ..Settings::default() };
                if let Some(made) = self.decide_creation(name, ranges, settings, true)? {
                    // Its first claim would be refused, and leave the ledger half imported.
                    if let Some(owner) = &request.owner {
                        check_name("owner", &owner.name)?;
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
        let (mut edits, outcome) = ledger.decide(request, self.context())?;
        edits.extend(heard_edit(ledger, request, &edits));
        if let Action::Delete { .. } = action {
            if !self.deleted.has_room_for(name) {
                return Err(Refusal::TooManyDeleted);
            }
            changes.push(Change::Delete(ledger.header.id));
        }
        changes.extend(edits.into_iter().map(|edit| Change::Edit(ledger.header.id, edit)));
        Ok(outcome)
    }

    fn require_format_2(&self, what: &'static str) -> Result<(), Refusal> {
        if self.format < FormatVersion::SECOND {
            return Err(Refusal::NeedsUpgrade(what, self.format));
        }
        Ok(())
    }

    /// Only names that exist, or are `made` now, count. Otherwise a caller could make up a new
    /// sender for each request.
    fn sender_of(&self, request: &Request, made: &[Change]) -> SenderId {
        let Ok(ledger) = self.ledger(&request.ledger) else {
            return SenderId::new(request.caller, "", None);
        };
        let is_made = |name: &str| {
            made.iter().any(|it| matches!(it, Change::Edit(_, Edit::AddOwner(new)) if new == name))
        };
        let owner = request.owner.as_ref().map(|actor| actor.name.as_str());
        let owner = owner.filter(|&name| ledger.owners.named(name).is_some() || is_made(name));
        SenderId::new(request.caller, ledger.name(), owner)
    }

    fn decide_session(
        &self,
        request: &Request,
        action: SessionAction,
        changes: &mut Vec<Change>,
    ) -> Result<Outcome, Refusal> {
        let caller = request.caller;
        match action {
            SessionAction::Open(id) => {
                self.require_format_2("sessions")?;
                let sender = self.sender_of(request, &[]);
                let (ends, acknowledged) = (sessions::end_after(self.now), Extents::new());
                let record = SessionRecord { id, caller, sender, ends, acknowledged };
                self.sessions.admit_session(&record)?;
                changes.push(Change::OpenSession(record));
                Ok(Outcome::Number(id.0))
            }
            SessionAction::Close(id) => {
                if self.sessions.get(id, caller).is_some() {
                    changes.push(Change::EndSession(id));
                }
                Ok(Outcome::Done)
            }
        }
    }

    /// The change that keeps the reply for a retry, if the request asks for that.
    pub(super) fn decide_keeping(
        &self,
        request: &Request,
        outcome: &Outcome,
        made: &[Change],
    ) -> Result<Option<Change>, Refusal> {
        if let Some(sequence) = &request.sequence {
            self.sessions.admit_reply(sequence, outcome)?;
            return Ok(Some(Change::Answer(sequence.clone(), outcome.clone())));
        }
        let Some(id) = request.id else { return Ok(None) };
        let is_pinned = !request.action.is_safe_to_repeat();
        let account = Account { sender: self.sender_of(request, made), is_pinned };
        self.replies.admit(account, self.now)?;
        Ok(Some(Change::RememberFor(account, id, outcome.clone())))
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
        if self.ledger(name).is_ok() {
            Ok(None)
        } else if self.ledgers.count() >= MAX_LEDGERS {
            Err(Refusal::Limit("ledgers", MAX_LEDGERS as u64, "delete one first"))
        } else if self.next_id.0 >= numbers {
            Err(Refusal::Limit("ledgers in a store's life", numbers, "use another store"))
        } else {
            check_visible("ledger", name)?;
            let create = Change::Create { name: name.into(), settings, paused };
            Ok(Some([create, Change::Edit(self.next_id, Edit::AddRanges(ranges))]))
        }
    }
}
