use super::*;

fn block(bench: &mut Bench, count: u64, align: u64, within: &str) -> Result<String, Refusal> {
    bench.select_shape(count, within, Shape::Block { align })
}

/// Every other handle of 1 to 20,000 is allocated.
fn fragmented(covering: &str) -> (Bench, Vec<Extent>) {
    let mut bench = Bench::new(covering, Settings { cutoff: u64::MAX, ..lowest_first(1) });
    let even = Vec::from_iter((1..=10_000).map(|n| Extent::new(2 * n, 2 * n).unwrap()));
    bench.run(Action::Claim { extents: even.clone(), adopt: false }).unwrap();
    (bench, even)
}

fn cost(bench: &Bench, count: u64, align: u64) -> u64 {
    bench
        .ledger()
        .selection_cost(&Selection { shape: Shape::Block { align }, ..Selection::any(count) })
}

#[test]
fn a_block_is_the_first_that_fits_in_the_ledgers_order() {
    let covering = "1-3,10-20,30-35,40";
    let (mut low, mut high) =
        (Bench::new(covering, lowest_first(1)), Bench::new(covering, settings(1)));
    assert_eq!(
        [block(&mut low, 4, 1, ""), block(&mut low, 4, 8, "")],
        [Ok("10-13".into()), Ok("16-19".into())]
    );
    assert_eq!(
        [block(&mut high, 4, 1, ""), block(&mut high, 4, 8, "")],
        [Ok("32-35".into()), Ok("16-19".into())]
    );
    let none = |wanted, align, largest| {
        Err(Refusal::NoBlock { wanted, align, largest, retry_after: None })
    };
    assert_eq!(block(&mut high, 7, 1, ""), none(7, 1, 6));
    assert_eq!(block(&mut high, 5, 8, ""), none(5, 8, 6));
    assert_eq!(block(&mut high, 5, 1, "2-13"), none(5, 1, 4));
    assert_eq!(high.stats().largest_free_block, 6);
}

#[test]
fn nothing_wraps_at_either_end_of_the_range() {
    for settings in [settings(1), lowest_first(1)] {
        let mut bench = Bench::new(&format!("1-{}", u64::MAX), settings);
        assert!(matches!(
            block(&mut bench, u64::MAX, 2, ""),
            Err(Refusal::NoBlock { largest: u64::MAX, .. })
        ));
        assert_eq!(
            block(&mut bench, 1 << 63, 1 << 63, "").unwrap(),
            format!("{}-{}", 1_u64 << 63, u64::MAX)
        );
        assert!(block(&mut bench, 1, 1 << 63, "").is_err());
    }
}

#[test]
fn short_fragments_are_not_counted_in_its_cost_and_badly_aligned_ones_are() {
    let (mut bench, _) = fragmented("1-20100");
    assert_eq!((cost(&bench, 2, 1), cost(&bench, 101, 1)), (0, 0));
    assert!(cost(&bench, 1, 2) > 10_000);
    assert_eq!(block(&mut bench, 2, 1, "").unwrap(), "20001-20002");
    assert_eq!(block(&mut bench, 1, 2, "").unwrap(), "20004");
}

#[test]
fn a_block_is_found_while_its_pieces_are_still_being_merged() {
    let (mut bench, even) = fragmented("1-20000,30001-30010");
    bench.run(Action::Free(even[2000..].iter().copied().map(Named::from).collect())).unwrap();
    bench.wait(seconds(1));
    assert!(bench.state.is_merging());
    assert!(cost(&bench, 10, 1) == 0 && cost(&bench, 5000, 1) > 10_000);
    assert!(matches!(
        block(&mut bench, 16_001, 1, ""),
        Err(Refusal::NoBlock { largest: 16_000, .. })
    ));
    assert!(
        block(&mut bench, 10, 1, "").is_ok_and(|it| ["4001-4010", "30001-30010"].contains(&&*it))
    );
    assert_eq!(block(&mut bench, 5000, 1, "5000-20000").unwrap(), "5000-9999");
}

#[test]
fn waiting_is_advised_only_for_a_block_that_the_unallocated_handles_could_make() {
    let mut bench = Bench::new("1-8", lowest_first(10));
    bench.allocate(8).unwrap();
    bench.free("1-4").unwrap();
    let waits =
        [4, 5].map(|count| match bench.select_shape(count, "", Shape::Block { align: 1 }) {
            Err(Refusal::NoBlock { retry_after, .. }) => retry_after,
            other => panic!("{other:?}"),
        });
    assert_eq!(waits, [Some(seconds(10)), None]);
}
