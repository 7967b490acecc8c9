//! Leases that run out together are ended in slices, so that no one commit takes long.

use super::{limits::lone, *};

/// Starts owners that hold nothing, each with a lease of a second.
fn start_idle(bench: &mut Bench, ledger: &str, owners: usize) {
    for name in 0..owners {
        let start = Action::Owner(OwnerAction::Start { lease: Some(seconds(1)) });
        let owner = Some(Actor::unstarted(&name.to_string()));
        bench.send(&Request { owner, ..Request::plain(ledger, start) }).unwrap();
    }
}

/// How many leases each slice ends, once all have run out.
fn slices(bench: &mut Bench) -> Vec<usize> {
    let leases = |state: &State| state.ledgers().map(|it| it.owners.leases()).sum::<usize>();
    let (state, mut ended) = (&mut bench.state, Vec::new());
    state.advance(state.now() + seconds(1), &mut Vec::new());
    while leases(state) > 0 && ended.last() != Some(&0) {
        let before = leases(state);
        state.lapse_leases(&mut Vec::new());
        ended.push(before - leases(state));
    }
    ended
}

/// Two owners, each with more extents than fit a slice.
fn with_large_owners() -> Bench {
    let mut bench = Bench::new("1-100000", settings(9));
    for (name, extents) in ["a", "b"].into_iter().zip(lone(10_000).chunks(5000)) {
        let owner = bench.start(name, Some(1));
        bench
            .run_as(Some(&owner), Action::Claim { extents: extents.into(), adopt: false })
            .unwrap();
    }
    bench
}

#[test]
fn a_slice_ends_1024_leases_of_idle_owners_but_in_format_1_all_of_a_ledgers() {
    for (format, expected) in
        [(FormatVersion::NEWEST, vec![1024, 6]), (FormatVersion::FIRST, vec![1030])]
    {
        let mut bench = Bench::of_format(format, "1", settings(1));
        start_idle(&mut bench, "it", 1030);
        assert_eq!(slices(&mut bench), expected);
    }
}

#[test]
fn a_slice_takes_as_many_ledgers_as_fit() {
    let mut bench = Bench::new("1", settings(1));
    for ledger in ["a", "b", "c"] {
        bench.send(&Request::plain(ledger, creation("1", settings(1)))).unwrap();
        start_idle(&mut bench, ledger, 512);
    }
    assert_eq!(slices(&mut bench), [1024, 512]);
}

#[test]
fn an_owner_that_is_larger_than_a_slice_gets_one_to_itself() {
    assert_eq!(slices(&mut with_large_owners()), [1, 1]);
}

#[test]
fn the_handles_of_a_lease_that_is_excused_cost_nothing() {
    let mut bench = with_large_owners();
    bench.state.excuse_leases(LedgerTime::START + seconds(2));
    let is_short =
        |now| bench.state.due_lapse(LedgerTime::START + seconds(now)).unwrap().cost < 100;
    assert_eq!([2, 3].map(is_short), [true, false]);
}
