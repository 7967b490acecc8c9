//! Doing an operation on whole lists again, at the cost of what has changed since the last time.
//!
//! Such an operation treats each handle by itself. So its result from one pair of lists is also right
//! for another pair, except at the handles where the pairs differ, and lists that share their pages
//! show those handles quickly. A long change is therefore first run on a copy of the state, on another
//! thread. When it is then made, each of its *steps* only mends the result that it had there.
//!
//! A rehearsal changes how long work takes, and never what comes of it.

use std::{
    any::Any,
    cell::RefCell,
    collections::{HashMap, VecDeque},
    mem,
    panic::Location,
};

use itertools::Either;

use super::{Extent, ExtentList};
use crate::sizes;

/// Later steps are done afresh, since each that is kept also keeps its lists alive.
const MAX_STEPS: usize = 64;

type Kept = Box<dyn Any + Send>;
type Steps = HashMap<&'static Location<'static>, VecDeque<Kept>>;

/// The steps of the last run of one change. Dropping it can free whole lists.
#[derive(Default)]
pub struct Rehearsal {
    earlier: Steps,
    steps: Steps,
    count: usize,
    spent: Vec<Kept>,
}

thread_local! {
    static RUNNING: RefCell<Option<Rehearsal>> = const { RefCell::new(None) };
}

impl Rehearsal {
    /// `work` must be the same change each time, and may meet any state.
    pub fn run<T>(&mut self, work: impl FnOnce() -> T) -> T {
        let earlier = mem::take(&mut self.steps);
        RUNNING.set(Some(Self { earlier, ..Self::default() }));
        let result = work();
        *self = RUNNING.take().unwrap_or_default();
        result
    }
}

pub fn is_running() -> bool {
    RUNNING.with_borrow(Option::is_some)
}

/// One step, known by where it is called from. `compute` is given what the step kept the last time,
/// and returns what to keep for the next. `None`, with nothing computed, outside a rehearsal.
#[track_caller]
pub fn step<K: Any + Send, T>(compute: impl FnOnce(Option<&K>) -> (K, T)) -> Option<T> {
    let place = Location::caller();
    // Taken out, so that the operations within a step do not count as steps themselves.
    let mut rehearsal = RUNNING.take()?;
    let result = (rehearsal.count < MAX_STEPS).then(|| {
        let earlier = rehearsal.earlier.get_mut(place).and_then(VecDeque::pop_front);
        let (kept, result) = compute(earlier.as_ref().and_then(|it| it.downcast_ref()));
        rehearsal.spent.extend(earlier);
        rehearsal.steps.entry(place).or_default().push_back(Box::new(kept));
        rehearsal.count += 1;
        result
    });
    RUNNING.set(Some(rehearsal));
    result
}

/// The handles at which any of `lists` differs from the list at the same index of `earlier`. `None`
/// if they make more than `most` extents.
pub fn changes(earlier: &[ExtentList], lists: &[&ExtentList], most: u64) -> Option<Vec<Extent>> {
    let (none, mut changes) = (ExtentList::default(), Vec::new());
    for index in 0..earlier.len().max(lists.len()) {
        let (old, new) = (earlier.get(index), lists.get(index).copied());
        changes.extend(old.unwrap_or(&none).differences(new.unwrap_or(&none), most)?);
    }
    (changes.len() as u64 <= most).then(|| super::joined(changes))
}

struct Checked<T> {
    items: Vec<T>,
    lists: Vec<ExtentList>,
    failed: Vec<bool>,
}

/// The items that the caller still has to check, in their order: in a rehearsal only those that
/// fail, and otherwise all. Whether one `fails` must depend only on what `lists` have within its
/// extent.
#[track_caller]
pub fn suspects<'a, T: Copy + PartialEq + Send + 'static>(
    (items, extent_of): (&'a [T], fn(T) -> Extent),
    lists: impl IntoIterator<Item = &'a ExtentList>,
    fails: impl Fn(T) -> bool,
) -> impl Iterator<Item = T> + Clone {
    let check = |earlier: Option<&Checked<T>>| {
        let lists = Vec::from_iter(lists);
        let known = earlier
            .filter(|it| it.items == items)
            .and_then(|it| Some((&it.failed, changes(&it.lists, &lists, items.len() as u64)?)));
        let check = |(index, &item): (usize, &T)| match &known {
            Some((failed, changes)) if !meets(changes, extent_of(item)) => failed[index],
            _ => fails(item),
        };
        let failed: Vec<bool> = items.iter().enumerate().map(check).collect();
        let found = Vec::from_iter(items.iter().zip(&failed).filter(|it| *it.1).map(|it| *it.0));
        (
            Checked { items: items.into(), lists: lists.into_iter().cloned().collect(), failed },
            found,
        )
    };
    match if items.len() as u64 > sizes::FEW_EXTENTS.get() { step(check) } else { None } {
        Some(found) => Either::Left(found.into_iter()),
        None => Either::Right(items.iter().copied()),
    }
}

fn meets(ascending: &[Extent], extent: Extent) -> bool {
    let next = ascending.partition_point(|it| it.last < extent.first);
    ascending.get(next).is_some_and(|it| it.first <= extent.last)
}
