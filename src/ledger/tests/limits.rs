//! Each limit admits its own value, and refuses one more.

use bytes::Bytes;

use super::{bindings::one, *};
use crate::{extent::MAX_EXTENTS, sizes};

/// Extents that do not join: the handles 2, 4, 6 and so on.
pub fn lone(count: usize) -> Vec<Extent> {
    (1..=count as u64).map(|n| Extent { first: 2 * n, last: 2 * n }).collect()
}

fn binding(action: BindingAction) -> Action {
    Action::Binding(Box::new(action))
}

#[test]
fn a_delay_may_be_ten_years() {
    let (mut bench, most) = (Bench::new("1", settings(1)), seconds(315_360_000));
    let update =
        |delay| Action::Update { delay: Some(delay), cutoff: None, shorten_waiting: false };
    bench.run(update(most)).unwrap();
    assert_eq!(bench.run(update(most + seconds(1))), Err(Refusal::DelayTooLong(most + seconds(1))));
}

#[test]
fn a_key_may_have_4096_bytes() {
    let bench = Bench::new("1", settings(1));
    assert_eq!(bench.ledger().look_up(&[7; 4096]), Ok(None));
    assert_eq!(bench.ledger().look_up(&[7; 4097]), Err(Refusal::TooLong("key", 4097)));
}

#[test]
fn values_may_fill_a_ledgers_bytes_exactly() {
    let (mut bench, most) = (Bench::new("1", settings(1)), sizes::MAX_BINDING_BYTES.get() as usize);
    bench.allocate(1).unwrap();
    let bind = |length| {
        let value = Some(Bytes::from(vec![7; length]));
        binding(BindingAction::Bind { handle: one(1), key: None, value, parent: None })
    };
    bench.run(bind(most)).unwrap();
    assert!(matches!(bench.run(bind(most + 1)), Err(Refusal::Limit(..))));
}

#[test]
fn a_second_reference_counts_as_a_binding() {
    let (mut bench, most) = (Bench::new("1-99", lowest_first(1)), sizes::MAX_BINDINGS.get());
    bench.allocate(most + 1).unwrap();
    let acquire = |handle| binding(BindingAction::Acquire(one(handle)));
    for handle in 1..=most {
        bench.run(acquire(handle)).unwrap();
    }
    assert!(matches!(bench.run(acquire(most + 1)), Err(Refusal::Limit("bindings", ..))));
}

#[test]
fn an_export_may_have_64_networks() {
    let mut bench = Bench::new("1", settings(1));
    bench.allocate(1).unwrap();
    let export = |count: u8| {
        let networks = (0..count).map(|n| format!("10.{n}.0.0/16").parse().unwrap()).collect();
        let rules = NewRules { root: one(1), networks, read_only: false, subtree_check: false };
        Action::Export("e".into(), ExportAction::Create(Box::new(rules)))
    };
    assert!(matches!(bench.run(export(65)), Err(Refusal::Limit(_, 64, _))));
    bench.run(export(64)).unwrap();
}

#[test]
fn an_adoption_may_be_answered_with_as_many_extents_as_any_call() {
    let mut bench = Bench::new("1-1000000", settings(1));
    bench.restore();
    let adopt = |count| Action::Claim { extents: lone(count), adopt: true };
    let too_many = MAX_EXTENTS + 1;
    assert_eq!(bench.run(adopt(too_many)), Err(Refusal::ReplyTooLarge(too_many as u64)));
    assert_eq!(bench.grants(adopt(MAX_EXTENTS)).unwrap().len(), MAX_EXTENTS);
}

#[test]
fn a_ledger_may_have_65536_ranges() {
    let mut bench = Bench::new("1000000", settings(1));
    let refused = Err(Refusal::TooManyRanges(MAX_EXTENTS as u64 + 1));
    assert_eq!(bench.run(Action::AddRanges(lone(MAX_EXTENTS))), refused);
    bench.run(Action::AddRanges(lone(MAX_EXTENTS - 1))).unwrap();
}

#[test]
fn a_reconciliation_lists_only_so_many_more_missing_extents_than_were_stated() {
    let (mut bench, listed) = (Bench::new("1-100000", settings(1)), calls::request::LISTED_EXTENTS);
    let node = bench.start("node", None);
    bench.run_as(Some(&node), Action::Claim { extents: lone(2 * listed), adopt: false }).unwrap();
    let [_, missing] = bench.reconcile(&node, named("1-100000"));
    assert_eq!(missing.split(',').count(), 1 + listed);
}

#[test]
fn a_quota_counts_what_a_transfer_of_all_adds_and_not_what_is_held_already() {
    let (mut bench, all) = (Bench::new("1-9", settings(1)), |to: &str| {
        Action::Owner(OwnerAction::Transfer { handles: None, to: Some(to.into()) })
    });
    let [a, b] = ["a", "b"].map(Actor::unstarted);
    bench.run_as(Some(&a), any(3)).unwrap();
    for (owner, quota) in [(&a, 3), (&b, 2)] {
        bench.run_as(Some(owner), Action::Owner(OwnerAction::SetQuota(Some(quota)))).unwrap();
    }
    assert!(matches!(bench.run_as(Some(&a), all("b")), Err(Refusal::Quota { .. })));
    assert_eq!(bench.run_as(Some(&a), all("a")), Ok(Outcome::Number(3)));
}

#[test]
fn a_store_makes_as_many_ledgers_in_its_life_as_a_token_can_number() {
    let (mut builder, mut state) = (StateBuilder::default(), None);
    let but_one = |mut part| {
        if let format::image::Part::Start { next_id, .. } = &mut part {
            next_id.0 = (1 << 24) - 1;
        }
        builder.push(part).map(|built| state = built)
    };
    State::default().snapshot().parts(but_one).unwrap();
    let mut bench = Bench { state: state.unwrap() };
    bench.create("1", settings(1));
    let refused = bench.send(&Request::plain("more", creation("1", settings(1))));
    assert!(matches!(refused, Err(Refusal::Limit(_, 16_777_216, _))), "{refused:?}");
}
