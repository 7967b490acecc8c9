use super::*;

const NANOSECOND: Duration = Duration::from_nanos(1);

fn full(covering: &str, settings: Settings) -> Bench {
    let mut bench = Bench::new(covering, settings);
    bench.select(u64::MAX, "", true).unwrap();
    bench
}

#[test]
fn freed_handle_is_free_exactly_at_the_delay_in_total_silence() {
    let mut bench = full("1-100", settings(10));
    bench.free("7").unwrap();
    bench.wait(seconds(10) - NANOSECOND);
    let refusal = Refusal::Exhausted { wanted: 1, free: 0, retry_after: Some(NANOSECOND) };
    assert_eq!(bench.allocate(1), Err(refusal));
    bench.wait(NANOSECOND);
    assert_eq!(bench.allocate(1).unwrap(), "7");
    assert_eq!(bench.state.next_expiry(), None);
}

#[test]
fn frees_past_the_cutoff_overflow_and_move_up_at_the_rotation() {
    let mut bench = full("1-100", settings(10));
    bench.free("1-30").unwrap();
    bench.wait(seconds(4));
    bench.free("50").unwrap();
    assert_eq!([bench.list(List::RecentlyFreed), bench.list(List::Overflow)], ["1-26", "27-30,50"]);
    let wait = |refusal| match refusal {
        Err(Refusal::Exhausted { retry_after, .. }) => retry_after,
        other => panic!("{other:?}"),
    };
    assert_eq!(wait(bench.allocate(26)), Some(seconds(6)));
    assert_eq!(wait(bench.allocate(27)), Some(seconds(10)));
    assert_eq!(wait(bench.select(1, "50", false)), Some(seconds(10)));
    assert_eq!(wait(bench.select(1, "60-70", false)), None);

    bench.wait(seconds(6));
    assert_eq!(List::ALL.map(|list| bench.list(list)), ["1-26", "31-49,51-100", "27-30,50", ""]);
    assert_eq!((bench.stats().counters.rotations, bench.stats().generation.get()), (1, 2));
}

#[test]
fn a_slow_trickle_of_frees_does_not_put_off_reuse() {
    let mut bench = full("1-1000", settings(10));
    for handle in 1..=40 {
        bench.free(&handle.to_string()).unwrap();
        bench.wait(seconds(9));
        let free = bench.stats().lists[0].handles;
        // A handle that is 27 s old is past twice the delay, and one 9 s old is within it.
        assert!(free + 2 >= handle && free < handle, "{free} of {handle}");
    }
}

#[test]
fn a_long_list_is_free_at_once_and_merged_in_slices() {
    let mut bench = full("1-100", Settings { cutoff: 100, ..settings(1) });
    let every_other = |from: u64| text((from..=100).step_by(2).map(|n| Extent::new(n, n).unwrap()));
    for from in [1, 2] {
        bench.free(&every_other(from)).unwrap();
        bench.wait(seconds(1));
    }
    assert!(!bench.ledger().free.is_merged());
    assert_eq!(bench.list(List::Free), "1-100");
    assert_eq!(bench.allocate(10).unwrap(), "91-100");
    while bench.state.next_tidying().is_some() {
        bench.wait(Duration::ZERO);
    }
    assert_eq!(bench.stats().lists[0], ListSize { handles: 90, extents: 1 });
}

#[test]
fn changing_the_delay_never_releases_a_handle_early_unless_told_to() {
    for (delay, shorten_waiting, expected) in [(1, false, 10), (30, false, 30), (1, true, 1)] {
        let mut bench = full("1-100", settings(10));
        bench.free("7").unwrap();
        bench
            .run(Action::Update { delay: Some(seconds(delay)), cutoff: None, shorten_waiting })
            .unwrap();
        assert_eq!(bench.stats().next_rotation_in, Some(seconds(expected)));
    }
}
