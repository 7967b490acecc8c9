//! Operations on whole extent lists. Each is a step of any [`Rehearsal`](super::Rehearsal) that runs.

use std::mem;

use itertools::{Either, Itertools};

use super::{Extent, ExtentList, ListBuilder, Run, count_handles, joined, rehearsal, run::overlay};
use crate::sizes;

/// One edit of a list costs about as much as copying this many of its extents.
const EXTENTS_PER_EDIT: u64 = 16;

/// The handles that an operation is about. Their tags do not count.
#[derive(Clone)]
pub enum Handles<'a> {
    /// In any order. So few are not worth making a list of.
    Few(&'a [Extent]),
    List(ExtentList),
}

impl<'a> From<&'a [Extent]> for Handles<'a> {
    fn from(extents: &'a [Extent]) -> Self {
        if extents.len() as u64 <= sizes::FEW_EXTENTS.get() && !rehearsal::is_running() {
            return Self::Few(extents);
        }
        Self::List(ExtentList::from_extents(extents.into()))
    }
}

impl From<&ExtentList> for Handles<'_> {
    fn from(list: &ExtentList) -> Self {
        Self::List(list.clone())
    }
}

impl Handles<'_> {
    pub fn count(&self) -> u64 {
        match self {
            Self::Few(extents) => count_handles(extents.iter().copied()),
            Self::List(list) => list.handles(),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Extent> {
        match self {
            Self::Few(extents) => Either::Left(extents.iter().copied()),
            Self::List(list) => Either::Right(list.untagged()),
        }
    }
}

/// What becomes of a list at the handles of another.
#[derive(Clone, Copy, PartialEq)]
enum Rule {
    Insert(u64),
    Remove,
    /// The list keeps those handles, and loses all others.
    Keep,
}

/// One `combine` as it was rehearsed.
struct Combined {
    rule: Rule,
    lists: [ExtentList; 2],
    result: ExtentList,
}

impl ExtentList {
    /// `runs` must ascend without overlap.
    pub fn from_ascending(runs: impl IntoIterator<Item = Run>) -> Self {
        let mut builder = ListBuilder::default();
        for run in runs.into_iter().coalesce(|a, b| a.join(b).ok_or((a, b))) {
            let added = builder.push(run);
            assert!(added || !cfg!(test), "the runs ascend");
        }
        builder.finish()
    }

    pub fn from_extents(extents: Vec<Extent>) -> Self {
        Self::from_ascending(joined(extents).into_iter().map(|extent| Run { extent, tag: 0 }))
    }

    /// Its extents, lowest first. Neighbours with different tags stay apart.
    pub fn untagged(&self) -> impl Iterator<Item = Extent> {
        self.iter().map(|run| run.extent)
    }

    /// Like `untagged`, cut to fit `window`.
    pub fn untagged_in(&self, window: Extent) -> impl Iterator<Item = Extent> {
        self.ascending(window).map(|run| run.extent)
    }

    pub fn tag_of(&self, handle: u64) -> Option<u64> {
        let extent = Extent::new(handle, handle).ok()?;
        self.ascending(extent).next().map(|run| run.tag)
    }

    /// Adds `handles`, replacing the tag of any that are already here.
    #[track_caller]
    pub fn insert_all(&mut self, handles: &Handles<'_>, tag: u64) {
        match handles {
            Handles::Few(extents) => {
                for &extent in *extents {
                    self.insert_tagged(extent, tag);
                }
            }
            Handles::List(other) => self.combine(other, Rule::Insert(tag)),
        }
    }

    /// Removes whichever of `handles` are here.
    #[track_caller]
    pub fn remove_all(&mut self, handles: &Handles<'_>) {
        match handles {
            Handles::Few(extents) => {
                for &extent in *extents {
                    self.remove(extent);
                }
            }
            Handles::List(other) => self.combine(other, Rule::Remove),
        }
    }

    /// The part of it that is among `handles`.
    #[track_caller]
    pub fn within(&self, handles: &Handles<'_>) -> Self {
        let mut part = self.clone();
        match handles {
            _ if self.is_empty() => {}
            Handles::Few(few) => part.combine(&Self::from_extents(few.to_vec()), Rule::Keep),
            Handles::List(other) => part.combine(other, Rule::Keep),
        }
        part
    }

    /// Adds all of `other`, at a cost that follows the shorter list. Only for untagged lists.
    #[track_caller]
    pub fn absorb(&mut self, mut other: Self) {
        if other.extents() > self.extents() {
            mem::swap(self, &mut other);
        }
        self.combine(&other, Rule::Insert(0));
    }

    #[track_caller]
    fn combine(&mut self, other: &Self, rule: Rule) {
        let step = |earlier: Option<&Combined>| {
            let lists = [self.clone(), other.clone()];
            let result =
                earlier.and_then(|it| it.mended(rule, [self, other])).unwrap_or_else(|| {
                    let mut result = self.clone();
                    result.apply(other, rule);
                    result
                });
            (Combined { rule, lists, result: result.clone() }, result)
        };
        let most_work = other.extents().max(other.handles().min(self.extents()));
        match if most_work > sizes::FEW_EXTENTS.get() { rehearsal::step(step) } else { None } {
            Some(result) => *self = result,
            None => self.apply(other, rule),
        }
    }

    fn apply(&mut self, other: &Self, rule: Rule) {
        let is_few = |few: &Self, many: &Self| few.extents() <= many.extents() / EXTENTS_PER_EDIT;
        match rule {
            Rule::Remove | Rule::Keep if self.is_empty() => {}
            Rule::Insert(tag) if is_few(other, self) => {
                for extent in other.untagged() {
                    self.insert_tagged(extent, tag);
                }
            }
            Rule::Remove if is_few(other, self) => {
                for extent in other.untagged() {
                    self.remove(extent);
                }
            }
            Rule::Keep if is_few(other, self) => {
                *self = Self::from_ascending(other.untagged().flat_map(|it| self.ascending(it)));
            }
            Rule::Keep if is_few(self, other) => {
                let cut = |run: Run| {
                    other.ascending(run.extent).map(move |it| Run { tag: run.tag, ..it })
                };
                *self = Self::from_ascending(self.iter().flat_map(cut));
            }
            _ => {
                let pieces = overlay(self.iter(), other.iter());
                *self = Self::from_ascending(pieces.filter_map(|(extent, [own, others])| {
                    let tag = match rule {
                        Rule::Insert(tag) => others.map(|_| tag).or(own),
                        Rule::Remove => own.filter(|_| others.is_none()),
                        Rule::Keep => others.and(own),
                    };
                    Some(Run { extent, tag: tag? })
                }));
            }
        }
    }
}

impl Combined {
    /// The result for these lists. `None` if it is quicker to start afresh.
    fn mended(&self, rule: Rule, lists: [&ExtentList; 2]) -> Option<ExtentList> {
        let [own, other] = &self.lists;
        let work = other.extents().max(match rule {
            Rule::Keep => self.result.extents(),
            _ => own.extents().abs_diff(self.result.extents()),
        });
        let most = work.max(sizes::MENDED_PLACES.get());
        let changes =
            rehearsal::changes(&self.lists, &lists, most).filter(|_| self.rule == rule)?;
        let changes = Handles::List(ExtentList::from_extents(changes));
        let [mut patch, other] = lists.map(|list| list.within(&changes));
        patch.apply(&other, rule);
        let mut result = self.result.clone();
        for extent in changes.iter() {
            result.remove(extent);
        }
        for Run { extent, tag } in patch.iter() {
            result.insert_tagged(extent, tag);
        }
        Some(result)
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::*;
    use crate::extent::Rehearsal;

    const RULES: [Rule; 3] = [Rule::Insert(1), Rule::Remove, Rule::Keep];

    #[test]
    fn each_rule_is_right_for_every_pair_of_small_lists_at_both_ends_of_the_range() {
        for (base, rule, a, b) in itertools::iproduct!([1, u64::MAX - 6], RULES, 0..128, 0..128) {
            let list = |tag: &dyn Fn(u64) -> Option<u64>| {
                let run = |bit| {
                    Some(Run { extent: Extent::new(base + bit, base + bit).ok()?, tag: tag(bit)? })
                };
                ExtentList::from_ascending((0..7).filter_map(run))
            };
            let (own, is_named) =
                (|bit| (a >> bit & 1 == 1).then_some(bit / 3), |bit| b >> bit & 1 == 1);
            let expected = list(&|bit| match (rule, is_named(bit)) {
                (Rule::Insert(tag), true) => Some(tag),
                (Rule::Remove, true) | (Rule::Keep, false) => None,
                _ => own(bit),
            });
            let mut found = list(&own);
            found.combine(&list(&|bit| is_named(bit).then_some(bit % 2)), rule);
            assert!(found.iter().eq(expected.iter()), "{a:b} and {b:b}");
        }
    }

    #[test]
    fn a_rehearsed_step_gives_the_same_and_shares_most_of_its_earlier_result() {
        let mut rng = SmallRng::seed_from_u64(1);
        let mut edit = |list: &mut ExtentList, times: u32| {
            for _ in 0..times {
                let first = rng.random_range(1..100_000);
                let extent = Extent { first, last: first + rng.random_range(0..4) };
                match rng.random_range(0..4) {
                    0 => list.remove(extent),
                    tag => list.insert_tagged(extent, tag),
                }
            }
        };
        for (rule, edits) in itertools::iproduct!(RULES, [[9000, 9000], [9000, 400], [400, 9000]]) {
            let (mut lists, mut rehearsal) = (<[ExtentList; 2]>::default(), Rehearsal::default());
            let mut last: Option<ExtentList> = None;
            for edits in [edits, [0, 0], [1, 0], [0, 1], [2, 2]] {
                for (list, times) in lists.iter_mut().zip(edits) {
                    edit(list, times);
                }
                let [mut found, mut expected] = [lists[0].clone(), lists[0].clone()];
                rehearsal.run(|| found.combine(&lists[1], rule));
                expected.combine(&lists[1], rule);
                assert!(found.iter().eq(expected.iter()));
                assert_eq!(found.handles(), expected.handles());
                assert!(last.is_none_or(|last| last.copied_pages(&found) < 24));
                last = Some(found);
            }
        }
    }
}
