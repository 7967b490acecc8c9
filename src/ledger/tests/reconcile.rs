//! Reconciling handles that are stated with the wrong generation.

use super::*;
use crate::extent::MAX_EXTENTS;

fn stated(extent: &str, generation: u64) -> Named {
    Named { extent: extent.parse().unwrap(), generation: Generation::new(generation) }
}

/// A ledger whose owner `node` holds 1 to 6: 3 and 4 with generation 2, and the others with 1.
fn with_two_generations() -> Bench {
    let mut bench = Bench::new("1-100", lowest_first(0));
    let node = Actor::unstarted("node");
    bench.run_as(Some(&node), any(6)).unwrap();
    bench.free("3-4").unwrap();
    bench.run_as(Some(&node), any(2)).unwrap();
    bench
}

#[test]
fn a_handle_stated_with_the_wrong_generation_is_missing_and_freed() {
    let mut bench = with_two_generations();
    let node = bench.start("node", None);
    assert_eq!(bench.reconcile(&node, vec![stated("1-5", 1)]), ["3-4,6", "3-4"]);
    assert_eq!(bench.held("node"), "1-2,5");
    assert_eq!(bench.reconcile(&node, vec![stated("1-5", 1)]), ["", "3-4"]);
}

#[test]
fn a_wrong_generation_frees_nothing_that_is_confirmed_or_anothers() {
    let mut bench = with_two_generations();
    let (node, other) = (bench.start("node", None), bench.start("other", None));
    bench.run_as(Some(&node), any(1)).unwrap();
    bench.run_as(Some(&other), any(1)).unwrap();
    assert_eq!(bench.reconcile(&node, vec![stated("1-6", 0), stated("7-8", 1)]), ["", "7-8"]);
    assert_eq!([bench.held("node"), bench.held("other")], ["1-7", "8"]);
}

#[test]
fn a_restored_ledger_takes_a_later_generation_and_frees_for_an_earlier_one() {
    let mut bench = with_two_generations();
    bench.restore();
    let (node, other) = (bench.start("node", None), bench.start("other", None));
    assert_eq!(bench.reconcile(&node, vec![stated("1-4", 1), stated("5-6", 7)]), ["3-4", "3-4"]);
    // The later life of 3 was transferred after the backup.
    assert_eq!(bench.reconcile(&other, vec![stated("3", 2)]), ["", ""]);
    assert_eq!([bench.held("node"), bench.held("other")], ["1-2,5-6", "3"]);
}

#[test]
fn one_call_frees_only_so_many_extents_for_their_generation_and_the_next_start_the_rest() {
    let (limit, mut bench) = (MAX_EXTENTS as u64, Bench::new("1-1000000", lowest_first(0)));
    let (node, last) = (Actor::unstarted("node"), 2 * (limit + 2));
    bench.run_as(Some(&node), any(last)).unwrap();
    let even: Vec<Extent> = (1..=last / 2).map(|n| Extent::new(2 * n, 2 * n).unwrap()).collect();
    for extents in even.chunks(MAX_EXTENTS) {
        bench.run(Action::Free(extents.iter().copied().map(Named::from).collect())).unwrap();
        bench.run_as(Some(&node), Action::Claim { extents: extents.into(), adopt: false }).unwrap();
    }
    for freed in [limit, 2] {
        let (in_use, window) = (vec![stated(&format!("1-{last}"), 1)], Extent::ALL);
        let action = Action::Owner(OwnerAction::Reconcile { in_use, window });
        let owner = Some(bench.start("node", None));
        let (request, mut changes) =
            (Request { owner, ..Request::plain("it", action) }, Vec::new());
        let previewed = bench.state.preview(&request);
        assert_eq!(previewed, bench.state.execute(&request, &mut changes));
        let Ok(Outcome::Reconciled(it)) = previewed else { panic!("{previewed:?}") };
        assert_eq!((it.freed.handles, it.missing.handles), (freed, limit + 2));
        let commit = bincode::serde::encode_to_vec(&changes, bincode::config::standard()).unwrap();
        assert!(commit.len() <= 21 * (MAX_EXTENTS + 2), "each extent takes 21 bytes at the most");
    }
    bench.state.audit().unwrap();
}

#[test]
fn a_dry_run_with_no_incarnation_shows_what_a_restart_would_free() {
    let mut bench = Bench::new("1-9", lowest_first(10));
    let running = bench.start("node", None);
    bench.run_as(Some(&running), any(3)).unwrap();
    let action = Action::Owner(OwnerAction::Reconcile { in_use: named("2"), window: Extent::ALL });
    let request = Request { owner: Some(Actor::unstarted("node")), ..Request::plain("it", action) };
    let Ok(Outcome::Reconciled(it)) = bench.state.preview(&request) else { panic!() };
    assert_eq!(text(it.freed.extents.into_iter()), "1,3");
    bench.run_as(Some(&running), any(1)).unwrap();
}
