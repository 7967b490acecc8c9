use super::*;

#[test]
fn a_ledger_made_again_keeps_the_old_delay_and_goes_above_the_old_generations() {
    let mut bench = Bench::new("1-10", settings(10));
    bench.allocate(4).unwrap();
    bench.free("10").unwrap();
    assert_eq!(bench.run(Action::Delete { force: false }), Err(Refusal::InUse(3)));
    bench.run(Action::Delete { force: true }).unwrap();
    bench.wait(seconds(3));

    bench.create("1-8", settings(0));
    bench.run(Action::AddRanges(ranges("9-12"))).unwrap();
    assert_eq!(bench.list(List::Free), "1-6,11-12");
    assert_eq!(bench.stats().generation.get(), 2);
    assert_eq!(bench.stats().next_rotation_in, Some(seconds(7)));
    bench.wait(seconds(7));
    assert_eq!(bench.list(List::Free), "1-12");
}

#[test]
fn generations_stay_fresh_after_more_deletions_than_are_tracked() {
    let mut bench = Bench::new("1", settings(0));
    bench.run(Action::Delete { force: false }).unwrap();
    for number in 0..2 * MAX_LEDGERS {
        for action in [creation("1", settings(0)), Action::Delete { force: false }] {
            bench.send(&Request::plain(format!("n{number}"), action)).unwrap();
        }
    }
    assert!(bench.state.deleted.get("it").is_none());
    assert_eq!(bench.state.deleted.iter().count(), MAX_LEDGERS);
    bench.create("1", settings(0));
    assert!(bench.stats().generation.get() > 1);
}

#[test]
fn the_number_of_ledgers_is_limited() {
    let mut bench = Bench::new("1", settings(0));
    let mut create = |number: usize| {
        bench.send(&Request::plain(format!("n{number}"), creation("1", settings(0))))
    };
    assert!((1..MAX_LEDGERS).all(|number| create(number).is_ok()));
    assert_eq!(create(0), Err(Refusal::Limit("ledgers", 4096, "delete one first")));
}

#[test]
fn only_new_ranges_are_added_and_only_free_ones_removed() {
    let mut bench = Bench::new("1-10", settings(10));
    assert_eq!(bench.run(Action::AddRanges(ranges("20,9-12"))), Err(Refusal::AlreadyCovered(9)));
    assert_eq!(bench.run(Action::RemoveRanges(ranges("1-10"))), Err(Refusal::LastRange));
    bench.allocate(1).unwrap();
    bench.free("10").unwrap();
    let waiting = Refusal::NotFree { handle: 10, list: Some(List::RecentlyFreed) };
    assert_eq!(bench.run(Action::RemoveRanges(ranges("5-10"))), Err(waiting));
    bench.run(Action::RemoveRanges(ranges("2-4"))).unwrap();
    bench.run(Action::AddRanges(ranges("11-20"))).unwrap();
    assert_eq!(text(bench.ledger().ranges()), "1,5-20");
}

/// As of the backup: 91-95 are allocated and 96-100 are waiting.
fn restored(unix_nanos: u64) -> Bench {
    let mut bench = Bench::new("1-100", settings(10));
    bench.allocate(10).unwrap();
    bench.free("96-100").unwrap();
    bench.wait(seconds(9));
    Bench { state: bench.state.into_restored(unix_nanos, Secret([0; 32])) }
}

#[test]
fn a_restored_ledger_adopts_what_is_in_use_and_then_starts_the_delay_afresh() {
    let mut bench = restored(0);
    bench.wait(seconds(100));
    assert_eq!(bench.allocate(1), Err(Refusal::Paused));
    let grants = bench.grants(Action::Claim { extents: ranges("90-96"), adopt: true }).unwrap();
    assert_eq!(text(grants.iter().map(|grant| grant.extent())), "90,91-95,96");
    assert_eq!(grants[1].generation().get(), 1);
    assert!(grants[0].generation().get() > 1 << 32 && grants[2].generation().get() > 1 << 32);

    bench.run(Action::Resume(Basis::Claimed)).unwrap();
    assert_eq!(
        (bench.list(List::Free), bench.stats().next_rotation_in),
        ("".into(), Some(seconds(10)))
    );
    bench.wait(seconds(10));
    assert_eq!(bench.list(List::Free), "1-89,97-100");
    assert_eq!(bench.run(Action::Resume(Basis::Claimed)), Err(Refusal::NotPaused));
}

#[test]
fn a_margin_sets_aside_whatever_the_lost_server_could_have_given() {
    let mut bench = restored(0);
    bench.run(Action::Resume(Basis::Margin(20))).unwrap();
    assert_eq!(bench.list(List::Free), "1-70");
    assert_eq!(bench.allocate(1).unwrap(), "70");
}

#[test]
fn restoring_one_backup_twice_gives_different_generations() {
    let time = 1_800_000_000_000_000_000;
    let generation = |unix_nanos| restored(unix_nanos).stats().generation.get();
    assert_eq!(generation(time + 1_000_000) - generation(time), 1_000_000);
}

#[test]
fn an_old_delay_is_not_owed_once_its_handles_have_been_adopted() {
    let mut bench = restored(0);
    bench
        .run(Action::Update { delay: Some(Duration::ZERO), cutoff: None, shorten_waiting: false })
        .unwrap();
    bench.run(Action::Claim { extents: ranges("96-100"), adopt: true }).unwrap();
    bench.run(Action::Resume(Basis::Claimed)).unwrap();
    assert_eq!(bench.list(List::Free), "1-90");
}

#[test]
fn a_paused_ledger_refuses_whatever_would_trust_its_free_list() {
    let mut bench = restored(0);
    bench.free("91-95").unwrap();
    assert_eq!(bench.run(claim("90")), Err(Refusal::Paused));
    assert_eq!(bench.run(Action::Delete { force: false }), Err(Refusal::Paused));
    bench.run(Action::AddRanges(ranges("101-9999"))).unwrap();
    assert_eq!(bench.run(Action::Resume(Basis::Margin(20))), Err(Refusal::Reshaped));
    bench.run(Action::Resume(Basis::Claimed)).unwrap();
}

#[test]
fn an_upgrade_that_is_repeated_writes_nothing() {
    let (mut state, mut changes) = (State::empty(FormatVersion::NEWEST), Vec::new());
    let upgrade = Request::plain("", Action::Upgrade(FormatVersion::NEWEST));
    state.execute(&upgrade, &mut changes).unwrap();
    assert!(changes.is_empty(), "{changes:?}");
}
