use super::*;
use crate::extent::MAX_EXTENTS;

#[test]
fn each_order_takes_from_its_own_end() {
    let mut highest = Bench::new("1-10,21-30", settings(1));
    assert_eq!(highest.allocate(1).unwrap(), "30");
    assert_eq!(highest.allocate(12).unwrap(), "21-29,8-10");
    let mut lowest =
        Bench::new("1-10,21-30", Settings { order: Order::LowestFirst, ..settings(1) });
    assert_eq!(lowest.allocate(1).unwrap(), "1");
    assert_eq!(lowest.allocate(12).unwrap(), "2-10,21-23");
}

#[test]
fn allocation_is_all_or_nothing_unless_partial() {
    let mut bench = Bench::new("1-100", settings(1));
    let short = Refusal::Exhausted { wanted: 9, free: 8, retry_after: None };
    assert_eq!(bench.select(9, "3-5,50-54,4-5,200-300", false), Err(short));
    assert_eq!(bench.select(9, "3-5,50-54", true).unwrap(), "50-54,3-5");
    assert!(matches!(bench.select(9, "3-5", true), Err(Refusal::Exhausted { free: 0, .. })));
}

#[test]
fn nothing_wraps_on_a_ledger_of_every_handle() {
    let all = format!("1-{}", u64::MAX);
    for order in [Order::HighestFirst, Order::LowestFirst] {
        let mut bench = Bench::new(&all, Settings { order, ..settings(1) });
        for _ in 0..3 {
            assert_eq!(bench.allocate(u64::MAX).unwrap(), all);
            assert_eq!(bench.free(&all), Ok(Outcome::Number(u64::MAX)));
            assert_eq!(bench.list(List::RecentlyFreed), format!("1-{}", 1_u64 << 62));
            bench.wait(seconds(1));
        }
        assert_eq!(bench.stats().counters.freed, 3 * u128::from(u64::MAX));
    }
}

#[test]
fn a_reply_holds_no_more_extents_than_the_limit() {
    let mut bench = Bench::new("1-200000", settings(1));
    let odd = |from: u64| (from..from + 40_000).map(|n| Extent::new(2 * n + 1, 2 * n + 1).unwrap());
    for from in [0, 40_000] {
        bench.run(Action::Claim { extents: odd(from).collect(), adopt: false }).unwrap();
    }
    assert_eq!(bench.allocate(120_000), Err(Refusal::ReplyTooLarge(120_000)));
    assert_eq!(bench.select(120_000, "", true).unwrap().split(',').count(), MAX_EXTENTS);
}

#[test]
fn a_free_with_one_bad_handle_frees_none() {
    let mut bench = Bench::new("1-10", settings(5));
    bench.allocate(4).unwrap();
    bench.free("8").unwrap();
    let refusal = |handle, list| Err(Refusal::NotAllocated { handle, list });
    assert_eq!(bench.free("7-10"), refusal(8, Some(List::RecentlyFreed)));
    assert_eq!(bench.free("10,6-7"), refusal(6, Some(List::Free)));
    assert_eq!(bench.free("9-11"), refusal(11, None));
    assert!(matches!(bench.free("9-10,10"), Err(Refusal::Overlap(..))));
    assert_eq!(bench.list(List::Allocated), "7,9-10");
}

#[test]
fn a_stale_grant_cannot_free_the_next_holders_handle() {
    let mut bench = Bench::new("1", settings(0));
    let first = Named { extent: ranges("1")[0], generation: Generation::new(1) };
    bench.allocate(1).unwrap();
    bench.run(Action::Free(vec![first])).unwrap();
    bench.allocate(1).unwrap();
    let stale = Refusal::StaleGeneration { handle: 1, given: Generation::new(1).unwrap(), live: 2 };
    assert_eq!(bench.run(Action::Free(vec![first])), Err(stale));
}

#[test]
fn the_advised_wait_counts_the_handles_that_are_free_already() {
    let mut bench = Bench::new("1-9", Settings { cutoff: 2, ..lowest_first(10) });
    bench.allocate(8).unwrap();
    bench.free("1-2").unwrap();
    bench.wait(seconds(4));
    bench.free("3").unwrap();
    let waits = [3, 4].map(|count| match bench.allocate(count) {
        Err(Refusal::Exhausted { retry_after, .. }) => retry_after,
        other => panic!("{other:?}"),
    });
    assert_eq!(waits, [Some(seconds(6)), Some(seconds(10))]);
}
