//! A whole state as a sequence of small parts: the content of a checkpoint and of a backup.
//!
//! Lists are cut into parts at places that depend only on the handles there. So an edit alters the
//! part it falls in and no other, and a checkpoint can keep every page that came out the same.
//! This is the stored format: add variants only at the end.

use std::mem;

use serde::{Deserialize, Serialize};

use super::{
    Inconsistency, Ledger, LedgerTime, Snapshot, State,
    change::LedgerId,
    deleted::Remains,
    lists::Header,
    replies::Reply,
    stored::{self, StoredList},
    waiting::Stamps,
};
use crate::extent::{Extent, ExtentList, List, ListBuilder, Run};

/// Extents in a part, on average.
const PART_EXTENTS: u64 = if cfg!(test) { 4 } else { 512 };
const PART_REPLIES: u8 = 48;

/// Extents come first, then the part that says whose they are.
#[derive(Debug, Serialize, Deserialize)]
pub enum Part {
    Start {
        now: LedgerTime,
        next_id: LedgerId,
        generation_floor: u64,
        replies_dropped_early: u64,
    },
    Extents(#[serde(with = "stored::runs")] Vec<Run>),
    /// Opens a ledger; the extents before it are its ranges.
    Ledger {
        header: Header,
        recently_freed: Stamps,
        overflow: Stamps,
        totals: Totals,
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
    Replies(Vec<Reply>),
    End,
}

#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    handles: u64,
    extents: u64,
}

impl Snapshot {
    pub fn parts<E>(&self, mut emit: impl FnMut(Part) -> Result<(), E>) -> Result<(), E> {
        emit(Part::Start {
            now: self.now,
            next_id: self.next_id,
            generation_floor: self.deleted.generation_floor,
            replies_dropped_early: self.replies_dropped_early,
        })?;
        for ledger in &self.ledgers {
            let totals = emit_extents(ledger.ranges.iter(), &mut emit)?;
            let (recently_freed, overflow) = (ledger.recently_freed.stamps, ledger.overflow.stamps);
            emit(Part::Ledger { header: ledger.header.clone(), recently_freed, overflow, totals })?;
            for list in List::ALL {
                let totals = emit_extents(ledger.runs(list, Extent::ALL), &mut emit)?;
                if totals.extents > 0 {
                    emit(Part::List(list, totals))?;
                }
            }
        }
        for (name, &Remains { generation, ref held, until }) in self.deleted.iter() {
            let totals = emit_extents(held.iter(), &mut emit)?;
            emit(Part::Deleted { name: name.clone(), generation, until, totals })?;
        }
        let mut replies = Vec::new();
        for reply in self.replies.iter().flatten() {
            replies.push(reply.unpack());
            let full = replies.len() >= usize::from(PART_REPLIES) * 4 || reply.grants > 64;
            if full || reply.id.key[0] % PART_REPLIES == 0 {
                emit(Part::Replies(mem::take(&mut replies)))?;
            }
        }
        emit(Part::Replies(replies))?;
        emit(Part::End)
    }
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
        let hash = xxhash_rust::xxh3::xxh3_64(&run.extent.first.to_le_bytes());
        if length >= PART_EXTENTS * 4
            || length >= PART_EXTENTS / 2 && hash.is_multiple_of(PART_EXTENTS / 2)
        {
            emit(Part::Extents(mem::take(&mut part)))?;
        }
    }
    if !part.is_empty() {
        emit(Part::Extents(part))?;
    }
    Ok(totals)
}

/// Puts a state together from its parts. The result still needs an audit.
#[derive(Default)]
pub struct StateBuilder {
    state: Option<State>,
    ledger: Option<Ledger>,
    extents: ListBuilder,
    tagged: bool,
}

impl StateBuilder {
    /// Returns the state with its last part.
    pub fn push(&mut self, part: Part) -> Result<Option<State>, Inconsistency> {
        let misplaced = || Inconsistency::new("the parts of the image are out of order");
        let mut state = match (self.state.take(), &part) {
            (None, Part::Start { .. }) => State::default(),
            (None, _) | (_, Part::Start { .. }) => return Err(misplaced()),
            (Some(state), _) => state,
        };
        if !matches!(part, Part::Extents(_) | Part::List(..))
            && self.ledger.take().is_some_and(|ledger| !state.insert(ledger))
        {
            return Err(Inconsistency::new("two ledgers have the same name or id"));
        }
        match part {
            Part::Start { now, next_id, generation_floor, replies_dropped_early } => {
                (state.now, state.next_id) = (now, next_id);
                state.deleted.generation_floor = generation_floor;
                state.replies.dropped_early = replies_dropped_early;
            }
            Part::Extents(runs) => {
                self.tagged |= runs.iter().any(|run| run.tag != 0);
                if !runs.into_iter().all(|run| self.extents.push(run)) {
                    return Err(Inconsistency::new("a list is not in order, or not coalesced"));
                }
            }
            Part::Ledger { header, recently_freed, overflow, totals } => {
                let mut ledger = Ledger::new(header, state.now);
                ledger.ranges = self.end_list(&totals, false)?;
                (ledger.recently_freed.stamps, ledger.overflow.stamps) = (recently_freed, overflow);
                self.ledger = Some(ledger);
            }
            Part::List(list, totals) => {
                let extents = self.end_list(&totals, list == List::Allocated)?;
                let ledger = self.ledger.as_mut().ok_or_else(misplaced)?;
                match list {
                    List::Free => ledger.free = extents.into(),
                    List::Allocated => ledger.allocated = extents,
                    List::RecentlyFreed => ledger.recently_freed.extents = extents,
                    List::Overflow => ledger.overflow.extents = extents,
                }
            }
            Part::Deleted { name, generation, until, totals } => {
                let held = self.end_list(&totals, false)?;
                state.deleted.insert(name, Remains { generation, held, until });
            }
            Part::Replies(replies) => {
                replies.iter().for_each(|it| state.replies.remember(it.id, it.time, &it.outcome));
            }
            Part::End => return self.end_list(&Totals::default(), false).map(|_| Some(state)),
        }
        self.state = Some(state);
        Ok(None)
    }

    fn end_list(
        &mut self,
        totals: &Totals,
        may_be_tagged: bool,
    ) -> Result<ExtentList, Inconsistency> {
        let list = mem::take(&mut self.extents).finish();
        if mem::take(&mut self.tagged) && !may_be_tagged {
            return Err(Inconsistency::new("a handle that is not allocated has a generation"));
        }
        if *totals != (Totals { handles: list.handles(), extents: list.extents() }) {
            return Err(Inconsistency::new("a list does not add up to its stored totals"));
        }
        Ok(list)
    }
}
