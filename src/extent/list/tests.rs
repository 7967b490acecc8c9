//! The list against an array with one slot per handle.

use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::*;

/// `slots[i]` is the tag of handle `base + i`.
fn runs_of(slots: &[Option<u64>], base: u64, window: Extent) -> Vec<Run> {
    let mut runs: Vec<Run> = Vec::new();
    for (index, slot) in slots.iter().enumerate() {
        let handle = base + index as u64;
        let Some(tag) = slot.filter(|_| (window.first..=window.last).contains(&handle)) else {
            continue;
        };
        match runs.last_mut() {
            Some(run) if run.tag == tag && run.extent.last + 1 == handle => {
                run.extent.last = handle
            }
            _ => runs.push(Run { extent: Extent { first: handle, last: handle }, tag }),
        }
    }
    runs
}

fn assert_matches(list: &ExtentList, slots: &[Option<u64>], base: u64, window: Extent) {
    let mut expected = runs_of(slots, base, window);
    assert_eq!(list.ascending(window).collect_vec(), expected);
    expected.reverse();
    assert_eq!(list.walk(window, Order::HighestFirst).collect_vec(), expected);
    assert_eq!(list.handles(), slots.iter().flatten().count() as u64);
    assert_eq!(list.extents(), runs_of(slots, base, Extent::ALL).len() as u64);
}

fn built(slots: &[Option<u64>], base: u64) -> ExtentList {
    let mut builder = ListBuilder::default();
    assert!(runs_of(slots, base, Extent::ALL).into_iter().all(|run| builder.push(run)));
    builder.finish()
}

#[test]
fn every_edit_of_every_list_of_seven_handles_matches_a_naive_set() {
    const SIZE: usize = 7;
    let tags = [None, Some(0), Some(u64::MAX)];
    for base in [1, u64::MAX - (SIZE as u64 - 1)] {
        for slots in (0..SIZE).map(|_| tags).multi_cartesian_product() {
            let list = built(&slots, base);
            for (from, to) in (0..SIZE).flat_map(|from| (from..SIZE).map(move |to| (from, to))) {
                let extent = Extent { first: base + from as u64, last: base + to as u64 };
                assert_matches(&list, &slots, base, extent);
                for tag in tags {
                    let (mut list, mut slots) = (list.clone(), slots.clone());
                    list.assign(extent, tag);
                    slots[from..=to].fill(tag);
                    assert_matches(&list, &slots, base, Extent::ALL);
                }
            }
        }
    }
}

#[test]
fn random_edits_match_a_naive_set_and_leave_clones_alone() {
    for seed in 0..12 {
        let mut rng = StdRng::seed_from_u64(seed);
        let base = [1, 1 << 40, u64::MAX - 999][seed as usize % 3];
        let (mut list, mut slots) = (ExtentList::default(), vec![None; 1000]);
        let mut frozen = (list.clone(), slots.clone());
        for step in 0..5000 {
            let from = rng.random_range(0..1000);
            let longest = if rng.random_ratio(1, 200) { 400 } else { 3 };
            let to = (from + rng.random_range(0..longest)).min(999);
            let tag = rng.random_bool(0.6).then(|| [0, 1, 1 << 62][rng.random_range(0..3)]);
            list.assign(Extent { first: base + from as u64, last: base + to as u64 }, tag);
            slots[from..=to].fill(tag);
            let first = base + rng.random_range(0..900);
            assert_matches(&list, &slots, base, Extent { first, last: first + 99 });
            if step % 500 == 0 {
                assert_matches(&frozen.0, &frozen.1, base, Extent::ALL);
                frozen = (list.clone(), slots.clone());
            }
        }
    }
}

#[test]
fn every_handle_there_is_makes_one_extent() {
    let mut list = ExtentList::default();
    list.insert(Extent::ALL);
    assert_eq!((list.handles(), list.extents()), (u64::MAX, 1));
    let middle = Extent { first: 2, last: u64::MAX - 1 };
    list.remove(middle);
    assert_eq!((list.handles(), list.extents()), (2, 2));
    list.insert(middle);
    assert_eq!(list.iter().collect_vec(), [Run { extent: Extent::ALL, tag: 0 }]);
}

#[test]
fn builder_refuses_runs_that_are_out_of_order_or_not_coalesced() {
    let run = |first, last, tag| Run { extent: Extent { first, last }, tag };
    let mut builder = ListBuilder::default();
    assert!(builder.push(run(5, 9, 1)));
    assert!(!builder.push(run(1, 2, 1)));
    assert!(!builder.push(run(9, 12, 2)));
    assert!(!builder.push(run(10, 12, 1)));
    assert!(builder.push(run(10, 12, 2)));
    assert_eq!(builder.finish().handles(), 8);
}
