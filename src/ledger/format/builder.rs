//! Putting a state together from the parts of its image.

use std::mem;

use super::image::{Part, StoredBinding, Totals};
use crate::{
    extent::{ExtentList, Handles, List, ListBuilder},
    ledger::{
        Binding, Inconsistency, Ledger, State, UnixSeconds,
        deleted::Remains,
        objects::{bindings::BindingsBuilder, owners::OwnerRecord},
        retries::{format_1, replies::Reply},
    },
    token::Key,
};

fn misplaced() -> Inconsistency {
    Inconsistency::new("the parts of the image are out of order")
}

fn require(holds: bool, otherwise: &str) -> Result<(), Inconsistency> {
    if holds { Ok(()) } else { Err(Inconsistency::new(otherwise)) }
}

/// The result still needs an audit.
#[derive(Default)]
pub struct StateBuilder {
    state: Option<State>,
    ledger: Option<Ledger>,
    extents: ListBuilder,
    bindings: BindingsBuilder,
    /// Whether any run of the list that is being read has a tag.
    tagged: bool,
    has_tagged_replies: bool,
}

impl StateBuilder {
    /// Returns the state with its last part.
    pub fn push(&mut self, part: Part) -> Result<Option<State>, Inconsistency> {
        let mut state = match (self.state.take(), &part) {
            (None, Part::Start { .. }) => State::default(),
            (None, _) | (_, Part::Start { .. }) => return Err(misplaced()),
            (Some(state), _) => state,
        };
        if matches!(part, Part::Ledger { .. } | Part::Deleted { .. } | Part::Replies(_) | Part::End)
            && let Some(mut ledger) = self.ledger.take()
        {
            let bindings = mem::take(&mut self.bindings).finish();
            ledger.bindings =
                bindings.ok_or_else(|| Inconsistency::new("two bindings have the same key"))?;
            require(state.insert(ledger.into()), "two ledgers have the same name or id")?;
        }
        match part {
            Part::Start {
                now,
                next_id,
                generation_floor,
                replies_dropped_early,
                last_incarnation,
                keys,
            } => {
                (state.now, state.next_id, state.last_incarnation) =
                    (now, next_id, last_incarnation);
                let add = |(id, secret)| state.alter_keys(|keys| keys.push(Key::new(id, secret)));
                require(
                    keys.into_iter().all(add),
                    "the signing keys are too many, or share an id",
                )?;
                state.deleted.generation_floor = generation_floor;
                state.replies.dropped_early = replies_dropped_early;
            }
            Part::Format(version) => {
                Inconsistency::check_version(version)?;
                state.format = version;
            }
            Part::Extents(runs) => {
                self.tagged |= runs.iter().any(|run| run.tag != 0);
                let ascend = runs.into_iter().all(|run| self.extents.push(run));
                require(ascend, "a list is not in order, or not coalesced")?;
            }
            Part::Ledger { header, recently_freed, overflow, totals, next_owner, last_export } => {
                let mut ledger = Ledger::new(header, state.now);
                (ledger.owners.next_id, ledger.exports.last_number) = (next_owner, last_export);
                ledger.ranges = self.end_list(&totals, false)?;
                (ledger.recently_freed.stamps, ledger.overflow.stamps) = (recently_freed, overflow);
                self.ledger = Some(ledger);
            }
            Part::List(list, totals) => {
                let extents = self.end_list(&totals, list == List::Allocated)?;
                let ledger = self.open_ledger()?;
                match list {
                    List::Free => ledger.free = extents.into(),
                    List::Allocated => ledger.allocated = extents,
                    List::RecentlyFreed => ledger.recently_freed.extents = extents,
                    List::Overflow => ledger.overflow.extents = extents,
                }
            }
            Part::Reserved(totals) => {
                let ranges = self.end_list(&totals, false)?;
                self.open_ledger()?.free.reserve(&Handles::List(ranges));
            }
            Part::Owners(records) => self.add_owners(records.into_iter().map(|it| (it, None)))?,
            Part::HeardOwners(owners) => self.add_owners(owners)?,
            Part::Owned(totals) => {
                let owned = self.end_list(&totals, true)?;
                require(
                    self.open_ledger()?.owners.set_owned(owned),
                    "a handle has an unknown owner",
                )?;
            }
            Part::Unconfirmed(owner, totals) => {
                let handles = self.end_list(&totals, false)?;
                *self.open_ledger()?.owners.unconfirmed_mut(owner).ok_or_else(misplaced)? = handles;
            }
            Part::Bindings(bindings) => self.add_bindings(bindings)?,
            Part::Export(export) => self.open_ledger()?.exports.put(export),
            Part::Deleted { name, generation, until, totals } => {
                let held = self.end_list(&totals, false)?;
                state.deleted.insert(name, Remains { generation, held, until });
            }
            Part::Replies(replies) => {
                self.has_tagged_replies |= replies.is_empty() && state.replies.count() == 0;
                for Reply { id, time, outcome } in replies {
                    let (account, time) = match self.has_tagged_replies {
                        true => format_1::untagged(time),
                        false => (format_1::account_of(&outcome), time),
                    };
                    state.replies.remember(account, id, time, &outcome);
                }
            }
            Part::AccountedReplies(replies) => {
                for (account, Reply { id, time, outcome }) in replies {
                    state.replies.remember(account, id, time, &outcome);
                }
            }
            Part::Sessions(records) => {
                let are_new = records.into_iter().all(|record| state.sessions.open(record));
                require(
                    are_new,
                    "two sessions have the same id, or the numbers of one are out of order",
                )?;
            }
            Part::Answers(answers) => {
                let mut answers = answers.iter();
                let fit = answers.all(|(it, outcome)| state.sessions.answer(it, outcome, None));
                require(fit, "a reply is of no session")?;
            }
            Part::End => return self.end_list(&Totals::default(), false).map(|_| Some(state)),
        }
        self.state = Some(state);
        Ok(None)
    }

    fn open_ledger(&mut self) -> Result<&mut Ledger, Inconsistency> {
        self.ledger.as_mut().ok_or_else(misplaced)
    }

    fn add_owners(
        &mut self,
        stored: impl IntoIterator<Item = (OwnerRecord, Option<UnixSeconds>)>,
    ) -> Result<(), Inconsistency> {
        let owners = &mut self.open_ledger()?.owners;
        for (record, heard) in stored {
            let id = record.id;
            require(owners.insert(record), "two owners have the same name or id")?;
            owners.set_heard(id, heard);
        }
        Ok(())
    }

    fn add_bindings(&mut self, stored: Vec<StoredBinding>) -> Result<(), Inconsistency> {
        self.open_ledger()?;
        let mut handle = 0_u64;
        for StoredBinding { step, key, value, parent, references } in stored {
            handle = handle.wrapping_add(step);
            let binding = Binding { key: &key, value: &value, parent, references };
            require(self.bindings.push(handle, binding), "a binding is too long, or out of order")?;
        }
        Ok(())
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
