//! A whole state as a sequence of small parts: the content of a checkpoint and of a backup.
//!
//! Lists are cut into parts at places that depend only on the handles there. So an edit alters the
//! part it falls in and no other, and a checkpoint can keep every page that came out the same.
//! This is the stored format: add variants only at the end.

use std::mem;

use bytes::Bytes;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::stored::{self, StoredList};
use crate::{
    extent::{Extent, List, Run},
    ledger::{
        Binding, Export, FormatVersion, Ledger, LedgerTime, Link, Outcome, Sequence, Snapshot,
        UnixSeconds,
        deleted::Remains,
        lists::{Header, LedgerId, waiting::Stamps},
        objects::owners::{OwnerId, OwnerRecord},
        retries::{
            format_1,
            replies::{Account, Reply},
            sessions::SessionRecord,
        },
    },
    sizes,
    token::{Keyring, Secret},
};

const PART_REPLIES: u8 = 48;
const PART_OWNERS: u64 = 64;
const PART_SESSIONS: u64 = 64;
const PART_ANSWERS_SIZE: usize = 1024;

/// Extents come first, then the part that says whose they are.
#[derive(Debug, Serialize, Deserialize)]
pub enum Part {
    Start {
        now: LedgerTime,
        next_id: LedgerId,
        generation_floor: u64,
        replies_dropped_early: u64,
        last_incarnation: u64,
        /// Oldest first.
        keys: Vec<(u8, Secret)>,
    },
    Extents(#[serde(with = "stored::runs")] Vec<Run>),
    /// Opens a ledger; the extents before it are its ranges.
    Ledger {
        header: Header,
        recently_freed: Stamps,
        overflow: Stamps,
        totals: Totals,
        next_owner: OwnerId,
        last_export: u32,
    },
    /// The extents before it are this list of the open ledger.
    List(#[serde(with = "StoredList")] List, Totals),
    /// The extents before it are what a deleted ledger still holds back.
    Deleted {
        name: String,
        generation: u64,
        until: LedgerTime,
        totals: Totals,
    },
    /// If the first is empty, the times in the others are [tagged](format_1::tagged).
    Replies(Vec<Reply>),
    End,
    // These belong to the open ledger, and come in this order.
    Owners(Vec<OwnerRecord>),
    /// The extents before it are the handles that have owners, tagged with their ids.
    Owned(Totals),
    /// The extents before it are this owner's unconfirmed handles.
    Unconfirmed(OwnerId, Totals),
    Bindings(Vec<StoredBinding>),
    Export(Export),
    /// Follows `Start`, from format 2 on. This and the variants after it are of format 2.
    Format(FormatVersion),
    /// The extents before it are the open ledger's reserved ranges. It follows the lists, and the
    /// free one includes what is reserved.
    Reserved(Totals),
    /// In the place of `Owners`, each with the time that it was last heard from.
    HeardOwners(Vec<(OwnerRecord, Option<UnixSeconds>)>),
    /// In the place of `Replies`.
    AccountedReplies(Vec<(Account, Reply)>),
    Sessions(Vec<SessionRecord>),
    /// Of sessions that have come before.
    Answers(Vec<(Sequence, Outcome)>),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct StoredBinding {
    /// From the handle of the binding before it in the part, or from 0.
    pub step: u64,
    pub key: Bytes,
    pub value: Bytes,
    pub parent: Option<Link>,
    pub references: u64,
}

#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    pub handles: u64,
    pub extents: u64,
}

impl Snapshot {
    pub fn parts<E>(&self, mut emit: impl FnMut(Part) -> Result<(), E>) -> Result<(), E> {
        emit(Part::Start {
            now: self.now,
            next_id: self.next_id,
            generation_floor: self.deleted.generation_floor,
            replies_dropped_early: self.replies.dropped_early,
            last_incarnation: self.last_incarnation,
            keys: self
                .keys()
                .into_iter()
                .flat_map(Keyring::keys)
                .map(|key| (key.id, key.secret))
                .collect(),
        })?;
        if self.format > FormatVersion::FIRST {
            emit(Part::Format(self.format))?;
        }
        for ledger in self.ledgers.iter() {
            emit_lists(ledger, &mut emit)?;
            emit_owners(ledger, self.format, &mut emit)?;
            emit_bindings(ledger, &mut emit)?;
            for export in ledger.exports.iter() {
                emit(Part::Export(export.clone()))?;
            }
        }
        for (name, &Remains { generation, ref held, until }) in self.deleted.iter() {
            let totals = emit_extents(held.iter(), &mut emit)?;
            emit(Part::Deleted { name: name.clone(), generation, until, totals })?;
        }
        self.emit_replies(&mut emit)?;
        self.emit_sessions(&mut emit)?;
        emit(Part::End)
    }

    fn emit_replies<E>(&self, emit: &mut impl FnMut(Part) -> Result<(), E>) -> Result<(), E> {
        let part_of = |replies: Vec<(Account, Reply)>| {
            if self.format > FormatVersion::FIRST {
                return Part::AccountedReplies(replies);
            }
            let tag = |(account, it): (_, Reply)| Reply {
                time: format_1::tagged(it.time, account),
                ..it
            };
            Part::Replies(replies.into_iter().map(tag).collect())
        };
        if self.format == FormatVersion::FIRST {
            emit(Part::Replies(Vec::new()))?;
        }
        let mut replies = Vec::new();
        for (account, reply) in self.replies.iter() {
            let is_last = reply.outcome.size() > 64 || reply.id.key[0] % PART_REPLIES == 0;
            replies.push((account, reply));
            if is_last || replies.len() >= usize::from(PART_REPLIES) * 4 {
                emit(part_of(mem::take(&mut replies)))?;
            }
        }
        if replies.is_empty() { Ok(()) } else { emit(part_of(replies)) }
    }

    fn emit_sessions<E>(&self, emit: &mut impl FnMut(Part) -> Result<(), E>) -> Result<(), E> {
        let mut sessions = self.sessions.values().peekable();
        while sessions.peek().is_some() {
            let part = sessions.by_ref().take(PART_SESSIONS as usize * 4);
            let part =
                part.take_while_inclusive(|it| it.record.id.0 % PART_SESSIONS > 0).collect_vec();
            emit(Part::Sessions(part.iter().map(|session| session.record.clone()).collect()))?;
            let (mut answers, mut size) = (Vec::new(), 0);
            for (sequence, outcome) in part.iter().flat_map(|session| session.answers()) {
                size += 1 + outcome.size();
                answers.push((sequence, outcome));
                if size >= PART_ANSWERS_SIZE {
                    size = 0;
                    emit(Part::Answers(mem::take(&mut answers)))?;
                }
            }
            if !answers.is_empty() {
                emit(Part::Answers(answers))?;
            }
        }
        Ok(())
    }
}

fn hash(handle: u64) -> u64 {
    xxhash_rust::xxh3::xxh3_64(&handle.to_le_bytes())
}

fn emit_lists<E>(ledger: &Ledger, emit: &mut impl FnMut(Part) -> Result<(), E>) -> Result<(), E> {
    let totals = emit_extents(ledger.ranges.iter(), emit)?;
    emit(Part::Ledger {
        header: ledger.header.clone(),
        recently_freed: ledger.recently_freed.stamps,
        overflow: ledger.overflow.stamps,
        totals,
        next_owner: ledger.owners.next_id,
        last_export: ledger.exports.last_number,
    })?;
    for list in List::ALL {
        let totals = emit_extents(ledger.runs(list, Extent::ALL), emit)?;
        if totals.extents > 0 {
            emit(Part::List(list, totals))?;
        }
    }
    if !ledger.reserved().is_empty() {
        let totals = emit_extents(ledger.reserved().iter(), emit)?;
        emit(Part::Reserved(totals))?;
    }
    Ok(())
}

fn emit_owners<E>(
    ledger: &Ledger,
    format: FormatVersion,
    emit: &mut impl FnMut(Part) -> Result<(), E>,
) -> Result<(), E> {
    let owners = &ledger.owners;
    for (_, part) in &owners.iter().chunk_by(|owner| owner.record.id.0 / PART_OWNERS) {
        emit(match format {
            FormatVersion::FIRST => Part::Owners(part.map(|it| it.record.clone()).collect()),
            _ => Part::HeardOwners(part.map(|it| (it.record.clone(), it.heard)).collect()),
        })?;
    }
    if !owners.owned().is_empty() {
        let totals = emit_extents(owners.owned().iter(), emit)?;
        emit(Part::Owned(totals))?;
    }
    for owner in owners.iter().filter(|owner| !owner.unconfirmed.is_empty()) {
        let totals = emit_extents(owner.unconfirmed.iter(), emit)?;
        emit(Part::Unconfirmed(owner.record.id, totals))?;
    }
    Ok(())
}

fn emit_bindings<E>(
    ledger: &Ledger,
    emit: &mut impl FnMut(Part) -> Result<(), E>,
) -> Result<(), E> {
    let (mut part, mut bytes, mut previous) = (Vec::new(), 0, 0);
    for (handle, binding) in ledger.bindings.within(Extent::ALL) {
        let Binding { key, value, parent, references } = binding;
        let (key, value) = (Bytes::copy_from_slice(key), Bytes::copy_from_slice(value));
        part.push(StoredBinding { step: handle - previous, key, value, parent, references });
        (bytes, previous) = (bytes + binding.bytes() + 8, handle);
        let is_boundary =
            bytes >= sizes::PART_BINDING_BYTES.get() && hash(handle).is_multiple_of(32);
        if is_boundary || bytes >= sizes::PART_BINDING_BYTES.get() * 8 {
            emit(Part::Bindings(mem::take(&mut part)))?;
            (bytes, previous) = (0, 0);
        }
    }
    if part.is_empty() { Ok(()) } else { emit(Part::Bindings(part)) }
}

fn emit_extents<E>(
    runs: impl Iterator<Item = Run>,
    emit: &mut impl FnMut(Part) -> Result<(), E>,
) -> Result<Totals, E> {
    let (mut totals, mut part) = (Totals::default(), Vec::new());
    for run in runs {
        totals.handles += run.extent.count();
        totals.extents += 1;
        part.push(run);
        let length = part.len() as u64;
        let hash = hash(run.extent.first);
        if length >= sizes::PART_EXTENTS.get() * 4
            || length >= sizes::PART_EXTENTS.get() / 2
                && hash.is_multiple_of(sizes::PART_EXTENTS.get() / 2)
        {
            emit(Part::Extents(mem::take(&mut part)))?;
        }
    }
    if !part.is_empty() {
        emit(Part::Extents(part))?;
    }
    Ok(totals)
}
