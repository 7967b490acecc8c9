//! The model of request ids and sessions: plain lists, searched from end to end.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use imbl::{OrdSet, Vector};
use itertools::Itertools;

use crate::{
    ledger::{
        Action, BindingAction, CallerId, FormatVersion, LedgerTime, Outcome, OwnerAction, Request,
        RequestId, SESSION_TIMEOUT, Sequence, SessionId, State,
        retries::{
            SenderId, TENANT_SHARE,
            replies::{MAX_SHORT_GRANTS, REMEMBER_FOR},
            sessions::{REPLY_WEIGHT, SESSION_PARTS, TENANT_WEIGHT_SHARE, TIME_GRAIN},
        },
    },
    sizes,
};

/// The most requests that are made before any of them is answered.
const MAX_BATCH: u64 = 8;

#[derive(Clone, Copy, PartialEq)]
enum Class {
    Short,
    Long,
    Pinned,
}

#[derive(Clone)]
struct Remembered {
    id: RequestId,
    outcome: Outcome,
    time: LedgerTime,
    sender: SenderId,
    class: Class,
    format: FormatVersion,
}

#[derive(Clone)]
pub struct Session {
    pub caller: CallerId,
    sender: SenderId,
    ends: LedgerTime,
    acknowledged: BTreeSet<u64>,
    answers: BTreeMap<u64, ([u8; 8], Outcome)>,
}

#[derive(Clone, Default)]
pub struct Retries {
    replies: Vector<Remembered>,
    pub sessions: BTreeMap<SessionId, Session>,
    /// Every change that has been made in a session.
    made: OrdSet<(SessionId, u64)>,
    /// Which of the limits have been met.
    pub overflows: BTreeSet<&'static str>,
}

impl Remembered {
    fn weight(&self) -> u64 {
        if self.class == Class::Long { self.outcome.size() as u64 } else { 1 }
    }
}

fn ranges(numbers: &BTreeSet<u64>) -> usize {
    numbers.iter().filter(|&number| !numbers.contains(&(number - 1))).count()
}

impl Session {
    fn weight(&self) -> u64 {
        let replies =
            self.answers.values().map(|(_, outcome)| REPLY_WEIGHT + outcome.size() as u64);
        replies.sum::<u64>() + ranges(&self.acknowledged) as u64
    }
}

fn class_of(action: &Action, outcome: &Outcome) -> Class {
    let only_leaks = match action {
        Action::Allocate(..)
        | Action::Claim { .. }
        | Action::Owner(OwnerAction::Reconcile { .. }) => true,
        Action::Free(handles) => !handles.iter().any(|it| it.generation.is_none()),
        Action::Binding(it) => {
            matches!(**it, BindingAction::GetOrAllocate { acquire, .. } if !acquire)
        }
        _ => false,
    };
    match (only_leaks, outcome.size() > MAX_SHORT_GRANTS) {
        (false, _) => Class::Pinned,
        (true, true) => Class::Long,
        (true, false) => Class::Short,
    }
}

impl Retries {
    fn live(&self, now: LedgerTime) -> impl Iterator<Item = &Remembered> {
        self.replies.iter().filter(move |it| now < it.time + REMEMBER_FOR)
    }

    /// Format 1 loses the senders in a crash. So while it has replies, which would be forgotten first
    /// cannot be foretold, and the traffic must leave room.
    pub fn can_foretell(&self, format: FormatVersion, now: LedgerTime) -> bool {
        let late = REMEMBER_FOR + Duration::from_secs(1);
        let kept = || self.replies.iter().filter(|it| now < it.time + late);
        let is_exact = format > FormatVersion::FIRST && kept().all(|it| it.format == format);
        let long: u64 = kept().filter(|it| it.class == Class::Long).map(Remembered::weight).sum();
        is_exact
            || kept().count() as u64 + MAX_BATCH < sizes::MAX_SHORT_REPLIES.get()
                && long < sizes::MAX_LONG_GRANTS.get() / 4
    }

    pub fn end_idle(&mut self, now: LedgerTime) {
        self.sessions.retain(|_, session| now < session.ends);
    }

    /// `Some(None)` for a refusal.
    pub fn recall(&self, request: &Request, now: LedgerTime) -> Option<Option<Outcome>> {
        if let Some(sequence) = &request.sequence {
            let session = self.sessions.get(&sequence.session);
            let Some(session) = session.filter(|it| it.caller == request.caller) else {
                return Some(None);
            };
            if session.acknowledged.contains(&sequence.number) {
                return Some(None);
            }
            let (fingerprint, outcome) = session.answers.get(&sequence.number)?;
            return Some((*fingerprint == sequence.fingerprint).then(|| outcome.clone()));
        }
        let id = request.id?;
        let first = self.live(now).find(|it| it.id.key == id.key)?;
        Some((first.id == id).then(|| first.outcome.clone()))
    }

    pub fn open(
        &mut self,
        id: SessionId,
        caller: CallerId,
        sender: SenderId,
        now: LedgerTime,
    ) -> Option<Outcome> {
        let left = sizes::MAX_SESSIONS.get() as usize - self.sessions.len();
        let count = |is_own: &dyn Fn(&Session) -> bool| {
            self.sessions.values().filter(|it| is_own(it)).count()
        };
        if count(&|it| it.sender == sender) >= left
            || count(&|it| it.sender.tenant() == sender.tenant()) >= TENANT_SHARE as usize * left
        {
            self.overflows.insert("sessions");
            return None;
        }
        let (ends, (acknowledged, answers)) =
            (now + SESSION_TIMEOUT + TIME_GRAIN, Default::default());
        self.sessions.insert(id, Session { caller, sender, ends, acknowledged, answers });
        Some(Outcome::Number(id.0))
    }

    pub fn close(&mut self, id: SessionId, caller: CallerId) {
        self.sessions.retain(|&other, session| (other, session.caller) != (id, caller));
    }

    /// `None` if there is no room for the reply, so that the change must not be made.
    pub fn keep(
        &mut self,
        request: &Request,
        sender: SenderId,
        outcome: &Outcome,
        format: FormatVersion,
        now: LedgerTime,
    ) -> Option<()> {
        if let Some(sequence) = &request.sequence {
            return self.answer(sequence, outcome, now);
        }
        let Some(id) = request.id else { return Some(()) };
        let class = class_of(&request.action, outcome);
        if class == Class::Pinned {
            let pinned =
                self.live(now).filter(|it| it.class == class).map(|it| it.sender).collect_vec();
            let (all, held) =
                (pinned.len() as u64, pinned.iter().filter(|&&it| it == sender).count() as u64);
            let shared = sizes::SHARED_PINNED_REPLIES.get();
            let tenants = pinned.iter().filter(|it| it.tenant() == sender.tenant()).count() as u64;
            let left = (shared + sizes::SPARE_PINNED_REPLIES.get()).saturating_sub(all);
            if held + all >= shared && held >= sizes::FEW_PINNED_REPLIES.get()
                || tenants >= TENANT_SHARE * left
            {
                self.overflows.insert("pinned replies");
                return None;
            }
        }
        while self.replies.front().is_some_and(|it| it.time + REMEMBER_FOR * 2 < now) {
            self.replies.pop_front();
        }
        self.replies.push_back(Remembered {
            id,
            outcome: outcome.clone(),
            time: now,
            sender,
            class,
            format,
        });
        match class {
            Class::Short => self.make_room(class, sizes::MAX_SHORT_REPLIES.get(), now),
            Class::Long => self.make_room(class, sizes::MAX_LONG_GRANTS.get(), now),
            Class::Pinned => {}
        }
        Some(())
    }

    fn make_room(&mut self, class: Class, limit: u64, now: LedgerTime) {
        let is_among = |it: &Remembered| it.class == class && now < it.time + REMEMBER_FOR;
        while self.replies.iter().filter(|it| is_among(it)).map(Remembered::weight).sum::<u64>()
            > limit
        {
            let all =
                self.replies.iter().filter(|it| is_among(it)).map(|it| (it.sender, it.weight()));
            let mut weights = all.into_grouping_map().sum();
            let tenants = weights.iter().map(|(it, &weight)| (it.tenant(), weight));
            let tenants = tenants.into_grouping_map().sum();
            let (_, tenant) = tenants.iter().map(|(&it, &weight)| (weight, it)).max().unwrap();
            weights.retain(|sender, _| sender.tenant() == tenant);
            let (weight, sender) =
                weights.iter().map(|(&sender, &weight)| (weight, sender)).max().unwrap();
            assert!(
                weight > limit / (tenants.len() * weights.len()) as u64,
                "promise 8: a quiet sender lost a reply"
            );
            self.replies.remove(
                self.replies.iter().position(|it| is_among(it) && it.sender == sender).unwrap(),
            );
            self.overflows.insert("remembered replies");
        }
    }

    fn answer(&mut self, sequence: &Sequence, outcome: &Outcome, now: LedgerTime) -> Option<()> {
        let (id, number) = (sequence.session, sequence.number);
        let mut session = self.sessions[&id].clone();
        for range in &sequence.received {
            let mut more = session.acknowledged.clone();
            more.extend(range.first..=range.last);
            let before = ranges(&session.acknowledged);
            if range.first == 1 || ranges(&more) <= before.max(sizes::MAX_SESSION_RANGES.get()) {
                session.acknowledged = more;
            }
        }
        session.answers.retain(|number, _| !session.acknowledged.contains(number));
        session.answers.insert(number, (sequence.fingerprint, outcome.clone()));
        if session.ends < now + SESSION_TIMEOUT {
            session.ends = now + SESSION_TIMEOUT + TIME_GRAIN;
        }

        let others = || self.sessions.iter().filter(|it| *it.0 != id).map(|it| it.1);
        let left =
            sizes::SHARED_SESSION_WEIGHT.get().saturating_sub(others().map(Session::weight).sum());
        let siblings: u64 =
            others().filter(|it| it.sender == session.sender).map(Session::weight).sum();
        let tenant = others().filter(|it| it.sender.tenant() == session.sender.tenant());
        let (tenants, weight) = (tenant.map(Session::weight).sum::<u64>(), session.weight());
        if weight > sizes::OWN_SESSION_WEIGHT.get()
            && (weight > left / SESSION_PARTS
                || siblings + weight > left
                || tenants + weight > TENANT_WEIGHT_SHARE * left)
        {
            self.overflows.insert("unacknowledged replies");
            return None;
        }
        assert!(self.made.insert((id, number)).is_none(), "promise 4: a change was made twice");
        self.sessions.insert(id, session);
        Some(())
    }

    pub fn assert_matches(&self, state: &State) {
        let replies = self.sessions.values().map(|session| session.answers.len() as u64).sum();
        assert_eq!(
            (state.sessions(), state.session_replies()),
            (self.sessions.len() as u64, replies)
        );
    }
}
