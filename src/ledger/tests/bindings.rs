use bytes::Bytes;

use super::*;
use crate::sizes;

pub fn one(handle: u64) -> Named {
    Extent::new(handle, handle).unwrap().into()
}

pub fn get_or_allocate(key: &str, parent: Option<u64>) -> Action {
    let (key, parent) = (Bytes::copy_from_slice(key.as_bytes()), parent.map(one));
    let action = BindingAction::GetOrAllocate {
        key,
        value: Bytes::new(),
        parent,
        acquire: false,
        signing: None,
    };
    Action::Binding(Box::new(action))
}

pub fn bind(handle: u64, key: &'static str, parent: Option<u64>) -> Action {
    let (key, parent) = (Some(key.into()), Some(parent.map(one)));
    Action::Binding(Box::new(BindingAction::Bind { handle: one(handle), key, value: None, parent }))
}

impl Bench {
    fn find(&self, key: &str) -> Option<u64> {
        self.ledger().look_up(key.as_bytes()).unwrap().map(|link| link.handle.get())
    }
}

#[test]
fn a_key_has_one_handle_and_a_rename_keeps_it() {
    let mut bench = Bench::new("1-100", lowest_first(10));
    let mut found = |key| match bench.run(get_or_allocate(key, None)) {
        Ok(Outcome::Found(found)) => (found.object.handle.get(), found.created),
        other => panic!("{other:?}"),
    };
    assert_eq!([found("a"), found("b"), found("a")], [(1, true), (2, true), (1, false)]);
    assert_eq!(bench.run(bind(1, "b", None)), Err(Refusal::key_exists(b"b", 2)));
    bench.run(bind(1, "c", None)).unwrap();
    assert_eq!([bench.find("a"), bench.find("c")], [None, Some(1)]);
}

#[test]
fn every_route_to_freeing_removes_the_binding() {
    let release = Action::Binding(Box::new(BindingAction::Release(one(1))));
    let reconcile = Action::Owner(OwnerAction::Reconcile { in_use: vec![], window: Extent::ALL });
    let release_all = Action::Owner(OwnerAction::ReleaseAll);
    for (as_owner, route) in [
        (true, Some(Action::Free(named("1")))),
        (true, Some(release)),
        (true, Some(reconcile)),
        (true, Some(release_all.clone())),
        (false, Some(release_all)),
        (false, None),
    ] {
        let mut bench = Bench::new("1-100", lowest_first(0));
        let old = bench.start("node", None);
        bench.run_as(Some(&old), get_or_allocate("key", None)).unwrap();
        let node = bench.start("node", Some(1));
        match route {
            Some(action) => drop(bench.run_as(as_owner.then_some(&node), action).unwrap()),
            None => bench.wait(seconds(1)),
        }
        assert_eq!(bench.allocate(1).unwrap(), "1");
        assert_eq!((bench.find("key"), bench.ledger().bindings().get(1)), (None, Binding::BARE));
        assert_eq!((bench.stats().bindings, bench.stats().owned.handles), (0, 0));
    }
}

#[test]
fn only_the_last_release_frees() {
    let mut bench = Bench::new("1-100", lowest_first(10));
    bench.allocate(1).unwrap();
    let (acquire, release) = (BindingAction::Acquire(one(1)), BindingAction::Release(one(1)));
    for (action, references) in
        [(&acquire, 2), (&acquire, 3), (&release, 2), (&release, 1), (&release, 0)]
    {
        assert_eq!(bench.list(List::Allocated), "1");
        let outcome = bench.run(Action::Binding(Box::new(action.clone())));
        assert_eq!(outcome, Ok(Outcome::Number(references)));
    }
    assert_eq!(bench.list(List::RecentlyFreed), "1");
}

#[test]
fn a_cycle_is_refused_and_so_is_too_long_a_line_of_ancestors() {
    let mut bench = Bench::new("1-100", lowest_first(10));
    let last = sizes::MAX_DEPTH.get() as u64 + 1;
    bench.allocate(last + 1).unwrap();
    for handle in 2..=last {
        bench.run(bind(handle, "", Some(handle - 1))).unwrap();
    }
    assert_eq!(bench.run(bind(last + 1, "", Some(last))), Err(Refusal::TooDeep(last)));
    for parent in 1..=last {
        assert_eq!(bench.run(bind(1, "", Some(parent))), Err(Refusal::Cycle { handle: 1, parent }));
    }
}

#[test]
fn a_parent_whose_number_is_used_again_is_no_parent() {
    let mut bench = Bench::new("1-100", lowest_first(0));
    bench.allocate(2).unwrap();
    bench.run(bind(2, "", Some(1))).unwrap();
    bench.free("1").unwrap();
    assert_eq!(bench.allocate(1).unwrap(), "1");
    assert_eq!(bench.ledger().parent_of(2), None);
    bench.run(bind(1, "", Some(2))).expect("this is no cycle");
}
