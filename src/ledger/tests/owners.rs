use super::*;

impl Bench {
    pub(super) fn start(&mut self, name: &str, lease_seconds: Option<u64>) -> Actor {
        let start = Action::Owner(OwnerAction::Start { lease: lease_seconds.map(seconds) });
        match self.run_as(Some(&Actor::unstarted(name)), start) {
            Ok(Outcome::Number(incarnation)) => Actor { incarnation, ..Actor::unstarted(name) },
            other => panic!("{other:?}"),
        }
    }

    /// What was freed, and what is missing.
    pub(super) fn reconcile(&mut self, actor: &Actor, in_use: Vec<Named>) -> [String; 2] {
        let action = Action::Owner(OwnerAction::Reconcile { in_use, window: Extent::ALL });
        let request =
            Request { owner: Some(actor.clone()), ..Request::plain("it", action.clone()) };
        let previewed = self.state.preview(&request);
        assert_eq!(previewed, self.run_as(Some(actor), action), "a dry run foretells the real one");
        let Ok(Outcome::Reconciled(it)) = previewed else { panic!("{previewed:?}") };
        [it.freed, it.missing].map(|sample| text(sample.extents.into_iter()))
    }

    pub(super) fn held(&self, name: &str) -> String {
        text(self.ledger().owner(name).unwrap().handles.untagged())
    }

    fn renew(&mut self, actor: &Actor) -> Result<Outcome, Refusal> {
        self.run_as(Some(actor), Action::Owner(OwnerAction::Renew))
    }
}

#[test]
fn reconcile_frees_what_leaked_and_spares_allocations_in_flight() {
    let mut bench = Bench::new("1-100", lowest_first(10));
    let (old, other) = (bench.start("node", None), bench.start("other", None));
    bench.run_as(Some(&old), any(10)).unwrap();
    bench.run_as(Some(&other), any(2)).unwrap();
    let new = bench.start("node", None);
    bench.run_as(Some(&new), any(3)).unwrap();

    assert_eq!(bench.reconcile(&new, named("2-3,9,11,50")), ["1,4-8,10", "11,50"]);
    assert_eq!([bench.held("node"), bench.held("other")], ["2-3,9,13-15", "11-12"]);
    assert_eq!(bench.list(List::RecentlyFreed), "1,4-8,10");
    assert_eq!(bench.reconcile(&new, Vec::new()), ["", ""], "nothing more until the next start");
}

#[test]
fn a_handle_that_is_reached_for_after_the_start_is_not_reconciled_away() {
    let mut bench = Bench::new("1-100", lowest_first(10));
    let old = bench.start("node", None);
    for key in ["a", "b"] {
        bench.run_as(Some(&old), bindings::get_or_allocate(key, None)).unwrap();
    }
    let new = bench.start("node", None);
    bench.run_as(Some(&new), bindings::get_or_allocate("b", None)).unwrap();
    assert_eq!(bench.reconcile(&new, Vec::new()), ["1", ""]);
}

#[test]
fn an_older_incarnation_can_do_nothing_even_after_its_owner_or_ledger_is_made_again() {
    let mut bench = Bench::new("1-100", lowest_first(0));
    let old = bench.start("node", None);
    bench.run_as(Some(&old), any(1)).unwrap();
    let all_are_refused = |bench: &mut Bench, actor: &Actor| {
        let reconcile = OwnerAction::Reconcile { in_use: Vec::new(), window: Extent::ALL };
        let transfer = OwnerAction::Transfer { handles: None, to: None };
        let of_owners = [reconcile, transfer, OwnerAction::Renew, OwnerAction::ReleaseAll];
        let of_handles =
            [any(1), claim("50"), Action::Free(named("1")), bindings::get_or_allocate("k", None)];
        for action in of_owners.map(Action::Owner).into_iter().chain(of_handles) {
            let refusal = bench.run_as(Some(actor), action.clone());
            assert!(
                matches!(refusal, Err(Refusal::StaleIncarnation { .. })),
                "{action:?}: {refusal:?}"
            );
        }
    };
    let new = bench.start("node", None);
    all_are_refused(&mut bench, &old);
    let release_all = Action::Owner(OwnerAction::ReleaseAll);
    for action in [any(1), release_all.clone()] {
        assert!(
            bench.run_as(Some(&Actor::unstarted("node")), action).is_err(),
            "nor one that never started"
        );
    }

    bench
        .run_as(Some(&Actor { is_forced: true, ..Actor::unstarted("node") }), release_all)
        .unwrap();
    all_are_refused(&mut bench, &new);
    bench.run_as(Some(&Actor::unstarted("node")), Action::Owner(OwnerAction::Delete)).unwrap();
    all_are_refused(&mut bench, &new);
    bench.run(Action::Delete { force: true }).unwrap();
    bench.create("1-100", lowest_first(0));
    bench.start("node", None);
    all_are_refused(&mut bench, &old);
}

#[test]
fn a_lease_lapses_a_term_after_its_last_renewal_and_no_other_owner_loses_anything() {
    let mut bench = Bench::new("1-100", lowest_first(10));
    let (leased, unleased) = (bench.start("leased", Some(5)), bench.start("unleased", None));
    bench.run_as(Some(&leased), any(3)).unwrap();
    bench.run_as(Some(&unleased), any(3)).unwrap();
    bench.wait(seconds(4));
    assert_eq!(bench.renew(&leased), Ok(Outcome::Renewed(Some(seconds(5)))));
    bench.wait(seconds(5) - Duration::from_nanos(1));
    assert_eq!(bench.held("leased"), "1-3");

    bench.wait(Duration::from_nanos(1));
    assert_eq!([bench.held("leased"), bench.list(List::RecentlyFreed)], ["", "1-3"]);
    assert_eq!(bench.renew(&leased), Err(Refusal::LeaseLost("leased".into())));
    assert_eq!(bench.run_as(Some(&leased), any(1)), Err(Refusal::LeaseLost("leased".into())));
    bench.wait(seconds(100_000_000));
    assert_eq!([bench.held("unleased"), bench.list(List::Free)], ["4-6", "1-3,7-100"]);
    assert_eq!(bench.state.next_expiry(), None);
}

#[test]
fn a_lease_gets_a_whole_term_after_renewals_could_not_be_taken() {
    let mut bench = Bench::new("1-100", lowest_first(10));
    let node = bench.start("node", Some(5));
    bench.run_as(Some(&node), any(3)).unwrap();
    bench.wait(seconds(4));
    bench.state.excuse_leases(bench.state.now());
    bench.wait(seconds(4));
    assert_eq!(bench.held("node"), "1-3");
    bench.wait(seconds(1));
    assert_eq!(bench.held("node"), "");
}

#[test]
fn a_quota_bounds_every_way_of_getting_handles() {
    let mut bench = Bench::new("1-100", lowest_first(10));
    let node = Actor::unstarted("node");
    bench.allocate(5).unwrap();
    bench.run_as(Some(&node), Action::Owner(OwnerAction::SetQuota(Some(3)))).unwrap();
    let partial =
        Action::Allocate(Selection { count: 50, within: Vec::new(), shape: Shape::Partial }, None);
    bench.run_as(Some(&node), partial.clone()).unwrap();
    assert_eq!(bench.held("node"), "6-8");

    let full = Err(Refusal::Quota { owner: "node".into(), quota: 3, held: 3, wanted: 1 });
    for action in [any(1), claim("50"), bindings::get_or_allocate("k", None)] {
        assert_eq!(bench.run_as(Some(&node), action), full);
    }
    let transfer = OwnerAction::Transfer { handles: Some(named("5-6")), to: Some("node".into()) };
    assert_eq!(bench.run(Action::Owner(transfer)), full);
    assert!(matches!(bench.run_as(Some(&node), partial), Err(Refusal::Quota { .. })));
}

#[test]
fn after_a_restore_an_owner_gets_back_the_generations_that_it_states() {
    let mut bench = Bench::new("1-100", lowest_first(0));
    let old = bench.start("node", Some(5));
    bench.run_as(Some(&old), any(3)).unwrap();
    bench.run_as(Some(&old), bindings::bind(2, "before the backup", None)).unwrap();
    bench.restore();
    assert!(bench.renew(&old).is_err());
    bench.wait(seconds(100));
    assert_eq!(bench.held("node"), "1-3", "the lease may have been dropped since");

    // Since the backup, 2 was freed and allocated again, 3 was freed, and 4 was allocated.
    let new = bench.start("node", None);
    assert!(new.incarnation > 1 << 32);
    let life = |handle, generation| Link::new(handle, generation).unwrap();
    let in_use = [life(1, 1), life(2, 5), life(4, 5)];
    assert_eq!(bench.reconcile(&new, in_use.map(|it| it.grant().into()).into()), ["3", ""]);
    assert!(in_use.iter().all(|&it| bench.ledger().is_live(it)));
    assert_eq!((bench.held("node").as_str(), bench.stats().bindings), ("1-2,4", 0));
}

#[test]
fn a_ledger_takes_only_so_many_owners() {
    let mut bench = Bench::new("1-100", lowest_first(0));
    let mut add = |number: usize| {
        let request = Request::plain("it", Action::Owner(OwnerAction::SetQuota(None)));
        bench.send(&Request { owner: Some(Actor::unstarted(&number.to_string())), ..request })
    };
    assert!((0..65_536).all(|number| add(number).is_ok()));
    assert_eq!(add(65_536), Err(Refusal::Limit("owners", 65_536, "delete one first")));
    assert!(add(7).is_ok());
}

#[test]
fn after_a_restore_no_two_users_are_left_with_one_handle() {
    let mut bench = Bench::new("1-100", lowest_first(0));
    let before = bench.start("a", None);
    bench.run_as(Some(&before), any(4)).unwrap();
    bench.restore();
    assert_eq!(bench.run(Action::Resume(Basis::Margin(10))), Err(Refusal::Owned));

    // Since the backup, 1 went to a user with no owner, and 2 and 3 to b. The list of a is stale.
    bench.run(Action::Claim { extents: ranges("1"), adopt: true }).unwrap();
    let (a, b) = (bench.start("a", None), bench.start("b", None));
    let life = |handle, generation| Link::new(handle, generation).unwrap().grant().into();
    assert_eq!(bench.reconcile(&b, vec![life(2, 1)]), ["", ""]);
    assert_eq!(bench.reconcile(&a, vec![life(2, 1), life(3, 1)]), ["4", "2"]);
    assert_eq!(bench.reconcile(&b, vec![life(3, 2)]), ["", ""]);
    assert!(bench.renew(&a).is_err(), "it was told that 3 is its own");
    assert_eq!(
        [bench.held("a"), bench.held("b"), bench.list(List::Allocated)],
        ["", "2-3", "1-2,3"]
    );
}
