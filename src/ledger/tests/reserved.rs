use super::*;

#[test]
fn a_reserved_handle_is_only_claimed_and_is_reserved_again_after_the_delay() {
    let mut bench = Bench::new("1-10", lowest_first(5));
    bench.run(Action::Reserve(ranges("1-3"))).unwrap();
    assert_eq!((bench.stats().lists[0].handles, bench.stats().reserved.handles), (7, 3));
    assert_eq!(bench.select(10, "", true).unwrap(), "4-10");
    assert_eq!(bench.stats().seconds_to_exhaustion, Some(0.0));

    bench.run(claim("2")).unwrap();
    bench.free("2").unwrap();
    assert!(matches!(bench.run(claim("2")), Err(Refusal::NotFree { handle: 2, .. })));
    let none = Err(Refusal::Exhausted { wanted: 1, free: 0, retry_after: None });
    assert_eq!(bench.allocate(1), none);
    bench.wait(seconds(5));
    assert_eq!((bench.allocate(1), bench.stats().reserved.handles), (none, 3));
    bench.run(claim("2")).unwrap();

    bench.run(Action::Unreserve(ranges("1-2"))).unwrap();
    assert_eq!(bench.select(10, "", true).unwrap(), "1");
}

#[test]
fn only_covered_handles_are_reserved_in_a_limited_number_of_ranges_and_in_format_2() {
    let mut bench = Bench::new("1-10000", settings(1));
    assert_eq!(bench.run(Action::Reserve(ranges("9999-10001"))), Err(Refusal::NotCovered(10_001)));
    let odd = |count| (0..count).map(|n| Extent::new(2 * n + 1, 2 * n + 1).unwrap()).collect();
    assert!(matches!(bench.run(Action::Reserve(odd(4097))), Err(Refusal::Limit(_, 4096, _))));
    bench.run(Action::Reserve(odd(4096))).unwrap();

    let mut old = Bench::of_format(FormatVersion::FIRST, "1-9", settings(1));
    assert!(matches!(old.run(Action::Reserve(ranges("1"))), Err(Refusal::NeedsUpgrade(..))));
}

#[test]
fn claims_and_frees_of_reserved_handles_do_not_count_toward_exhaustion() {
    let mut bench = Bench::new("1-1000", lowest_first(5));
    bench.run(Action::Reserve(ranges("1-900"))).unwrap();
    bench.run(claim("1-800")).unwrap();
    assert_eq!(bench.stats().seconds_to_exhaustion, None);
    bench.free("1-800").unwrap();
    bench.allocate(10).unwrap();
    assert_eq!(bench.stats().seconds_to_exhaustion, Some(9.0));
}
