use super::*;

#[test]
fn steady_churn_shows_its_rates_and_one_to_two_times_the_predicted_purgatory() {
    let mut bench = Bench::new("1-100000", settings(10));
    for second in 0..200 {
        let handles = bench.allocate(5).unwrap();
        bench.free(&handles).unwrap();
        bench.wait(seconds(1));
        let Stats {
            allocation_rate, free_rate, predicted, observed, seconds_to_exhaustion, ..
        } = bench.stats();
        assert_eq!((allocation_rate, free_rate, seconds_to_exhaustion), (5.0, 5.0, None));
        assert_eq!(
            predicted,
            Purgatory { seconds_per_free: Some(0.2), handles: 50.0, fraction: 0.0005 }
        );
        assert!(second < 10 || (45.0..=100.0).contains(&observed.handles), "{observed:?}");
        assert_eq!(observed.seconds_per_free, Some(0.2));
    }
    bench.wait(seconds(61));
    let idle = Purgatory { seconds_per_free: None, handles: 0.0, fraction: 0.0 };
    assert_eq!((bench.stats().predicted, bench.stats().observed), (idle, idle));
    assert_eq!(bench.stats().counters.allocated, 1000);
}

#[test]
fn exhaustion_counts_on_frees_only_if_they_come_back_in_time() {
    for (delay, expected) in [(5, 900.0 / 6.0), (1000, 900.0 / 10.0)] {
        let mut bench = Bench::new("1-1000", settings(delay));
        bench.wait(seconds(10));
        bench.allocate(100).unwrap();
        bench.free("901-940").unwrap();
        assert_eq!(bench.stats().seconds_to_exhaustion, Some(expected));
    }
}
