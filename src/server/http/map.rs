//! A map of a ledger's handles in about a thousand cells.
//!
//! To scale, a million handles in use among 2^63 would be no pixel at all. So each long stretch
//! with nothing in use is *folded* into one cell, and the rest is drawn to scale.

use itertools::Itertools;
use serde_json::{Value, json};

use crate::{
    extent::{Extent, List, Order, excluding},
    json::{list_key, wide},
    ledger::Ledger,
};

const MAX_CELLS: u128 = 1024;
/// A stretch is folded if it would fill `2^FOLD_BITS` cells or more. It then counts for that many.
const FOLD_BITS: usize = 4;

#[derive(Debug)]
struct Cell {
    extent: Extent,
    /// In the order of `List::ALL`. The handles that are left are outside the ledger's ranges.
    handles: [u64; 4],
    is_folded: bool,
}

pub struct Map {
    handles_per_cell: u64,
    cells: Vec<Cell>,
}

/// Every handle of `span`, lowest first, with the place of its list in `List::ALL` if it is on one.
fn stretches(ledger: &Ledger, span: Extent) -> impl Iterator<Item = (Extent, Option<usize>)> {
    let listed = List::ALL.into_iter().enumerate().map(move |(index, list)| {
        itertools::Either::Left(ledger.runs(list, span).map(move |run| (run.extent, Some(index))))
    });
    let gaps = excluding([span], ledger.ranges()).map(|gap| (gap, None));
    listed.chain([itertools::Either::Right(gaps)]).kmerge()
}

fn is_unused(list: Option<usize>) -> bool {
    list.is_none_or(|index| List::ALL[index] == List::Free)
}

/// The bits of the number of handles in a cell, and whether to fold.
fn scale(ledger: &Ledger, span: Extent) -> (usize, bool) {
    // How many unused stretches have each number of bits, and their handles.
    let mut by_size = [(0_u128, 0_u128); 64];
    for (extent, _) in stretches(ledger, span).filter(|&(_, list)| is_unused(list)) {
        let (count, handles) = &mut by_size[extent.count().ilog2() as usize];
        (*count, *handles) = (*count + 1, *handles + u128::from(extent.count()));
    }
    let smallest = |folds: bool| {
        let fits = |&bits: &usize| {
            let folded = by_size.iter().skip(if folds { bits + FOLD_BITS } else { 64 });
            let (count, handles) = folded.fold((0, 0), |sum, it| (sum.0 + it.0, sum.1 + it.1));
            (u128::from(span.count()) - handles).div_ceil(1 << bits) + (count << FOLD_BITS)
                <= MAX_CELLS
        };
        (0..63).find(fits).unwrap_or(63)
    };
    // Folding distorts, so it must show at least four times the detail.
    let (plain, folded) = (smallest(false), smallest(true));
    if folded + 2 <= plain { (folded, true) } else { (plain, false) }
}

impl Map {
    /// Reads every extent of `window` twice.
    pub fn of(ledger: &Ledger, window: Extent) -> Self {
        let covered =
            ledger.ranges().filter(|it| it.last >= window.first && it.first <= window.last);
        let Some((lowest, highest)) = covered.minmax().into_option() else {
            return Self { handles_per_cell: 1, cells: Vec::new() };
        };
        let span =
            Extent { first: lowest.first.max(window.first), last: highest.last.min(window.last) };
        let (bits, folds) = scale(ledger, span);
        let mut map = Self { handles_per_cell: 1 << bits, cells: Vec::new() };
        for (extent, list) in stretches(ledger, span) {
            map.add(
                extent,
                list,
                folds && is_unused(list) && extent.count().ilog2() as usize >= bits + FOLD_BITS,
            );
        }
        map
    }

    fn add(&mut self, stretch: Extent, list: Option<usize>, is_folded: bool) {
        let mut rest = Some(stretch);
        while let Some(extent) = rest {
            let open = self.cells.pop_if(|it| {
                !is_folded && !it.is_folded && it.extent.count() < self.handles_per_cell
            });
            let room = self.handles_per_cell - open.as_ref().map_or(0, |cell| cell.extent.count());
            let part;
            (part, rest) =
                extent.split(if is_folded { u64::MAX } else { room }, Order::LowestFirst);
            let part = part.unwrap_or(extent);
            let mut cell = open.unwrap_or(Cell { extent: part, handles: [0; 4], is_folded });
            cell.extent.last = part.last;
            if let Some(index) = list {
                cell.handles[index] += part.count();
            }
            self.cells.push(cell);
        }
    }

    pub fn json(&self) -> Value {
        let cell = |cell: &Cell| {
            let mut json = json!({ "first": wide(cell.extent.first), "last": wide(cell.extent.last), "folded": cell.is_folded });
            for (list, handles) in List::ALL.into_iter().zip(cell.handles) {
                json[list_key(list)] = wide(handles);
            }
            json
        };
        json!({ "handles_per_cell": wide(self.handles_per_cell), "cells": self.cells.iter().map(cell).collect::<Value>() })
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::*;
    use crate::ledger::{Action, Request, Settings, State};

    fn mapped(ranges: Vec<Extent>, claimed: Vec<Extent>, window: Extent) -> Map {
        let mut state = State::default();
        let create = Action::Create {
            ranges,
            reserved: vec![],
            settings: Settings::default(),
            paused: false,
        };
        for action in [create, Action::Claim { extents: claimed, adopt: false }] {
            state.execute(&Request::plain("it", action), &mut Vec::new()).unwrap();
        }
        let ledger = state.ledger("it").unwrap();
        let map = Map::of(ledger, window);
        assert!(map.cells.len() <= 1024, "{} cells", map.cells.len());
        assert!(map.cells.iter().tuple_windows().all(|(a, b)| a.extent.last + 1 == b.extent.first));
        for (cell, (index, list)) in
            itertools::iproduct!(&map.cells, List::ALL.into_iter().enumerate())
        {
            let handles: u64 = ledger.runs(list, cell.extent).map(|run| run.extent.count()).sum();
            assert_eq!(cell.handles[index], handles, "{cell:?}");
        }
        map
    }

    fn extent(first: u64, last: u64) -> Extent {
        Extent::new(first, last).unwrap()
    }

    #[test]
    fn a_million_handles_among_all_there_are_fill_most_of_the_map() {
        let map = mapped(
            vec![Extent::ALL],
            vec![extent(1 << 20, 1 << 20), extent(u64::MAX - 999_999, u64::MAX)],
            Extent::ALL,
        );
        assert_eq!(map.handles_per_cell, 1024);
        assert_eq!(map.cells.iter().positions(|cell| cell.is_folded).collect_vec(), [0, 2]);
        assert_eq!(map.cells.len(), 3 + 977);
    }

    #[test]
    fn a_small_ledger_and_a_narrow_window_are_drawn_a_handle_to_a_cell() {
        for (ranges, window) in [
            (vec![extent(1, 100), extent(201, 300)], Extent::ALL),
            (vec![Extent::ALL], extent(1, 300)),
        ] {
            let map = mapped(ranges, vec![extent(7, 9)], window);
            assert_eq!((map.handles_per_cell, map.cells.len()), (1, 300));
        }
        assert!(mapped(vec![extent(1, 9)], vec![extent(1, 9)], extent(10, 20)).cells.is_empty());
    }

    #[test]
    fn any_scatter_is_mapped_whole_within_the_limit() {
        let mut rng = SmallRng::seed_from_u64(1);
        for (count, bits) in itertools::iproduct!([1, 30, 64, 2000], [12, 30, 64]) {
            let handles =
                (0..count).map(|_| (rng.random::<u64>() >> rng.random_range(64 - bits..64)).max(1));
            let claimed = handles.unique().map(|handle| extent(handle, handle)).collect_vec();
            let expected = claimed.len() as u64;
            let map = mapped(vec![Extent::ALL], claimed, Extent::ALL);
            assert_eq!(map.cells.iter().map(|cell| cell.handles[1]).sum::<u64>(), expected);
        }
        assert_eq!(mapped(vec![Extent::ALL], vec![Extent::ALL], Extent::ALL).cells.len(), 1024);
    }
}
