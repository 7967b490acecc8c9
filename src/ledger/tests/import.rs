use super::*;

const WHOLE: Result<Outcome, Refusal> = Ok(Outcome::Number(1));
const GOING_ON: Result<Outcome, Refusal> = Ok(Outcome::Number(0));

impl Bench {
    fn importing(fingerprint: u64) -> Self {
        let mut bench = Self { state: State::default() };
        assert_eq!(bench.begin(fingerprint, "1-100", true), GOING_ON);
        assert_eq!(
            bench.run(Action::Import(fingerprint, ImportStep::Claim(ranges("99-100,7")))),
            GOING_ON
        );
        bench
    }

    fn begin(
        &mut self,
        fingerprint: u64,
        covering: &str,
        lists_handles: bool,
    ) -> Result<Outcome, Refusal> {
        let step =
            ImportStep::Begin { ranges: ranges(covering), delay: seconds(10), lists_handles };
        self.run(Action::Import(fingerprint, step))
    }

    fn finish(&mut self, fingerprint: u64) -> Result<Outcome, Refusal> {
        self.run(Action::Import(fingerprint, ImportStep::Finish { hold: false }))
    }
}

fn is_refused(reply: Result<Outcome, Refusal>, naming: &str) -> bool {
    reply.is_err_and(|refusal| refusal.to_string().contains(naming))
}

#[test]
fn nothing_but_its_own_finish_lets_an_import_allocate_and_then_it_does_at_once() {
    let mut bench = Bench::importing(1);

    let reconcile =
        Action::Owner(OwnerAction::Reconcile { in_use: named("7"), window: Extent::ALL });
    for action in [
        any(1),
        claim("1"),
        reconcile,
        Action::Resume(Basis::Claimed),
        Action::Resume(Basis::Margin(1)),
    ] {
        assert_eq!(bench.run(action), Err(Refusal::Importing));
    }
    assert!(is_refused(bench.begin(2, "1-100", false), "give that listing again"));
    assert!(is_refused(bench.finish(2), "another import"));
    assert_eq!(bench.begin(1, "1-100", true), GOING_ON);
    assert_eq!(bench.finish(1), WHOLE);
    assert_eq!(bench.allocate(1).unwrap(), "98");
}

#[test]
fn a_repeat_does_not_claim_again_what_has_been_freed_since() {
    let mut bench = Bench::importing(1);
    bench.finish(1).unwrap();
    bench.free("7").unwrap();
    assert_eq!([bench.begin(1, "1-100", true), bench.begin(2, "1-100", false)], [WHOLE, WHOLE]);
    assert_eq!(bench.run(Action::Import(1, ImportStep::Claim(ranges("7")))), WHOLE);
    assert!(is_refused(bench.begin(2, "1-100", true), "has been in use since"));
    assert!(is_refused(bench.begin(2, "1-200", false), "other ranges"));
    assert_eq!(bench.list(List::Allocated), "99-100");
}

#[test]
fn another_listing_takes_over_a_ledger_that_has_not_been_used() {
    for is_finished in [false, true] {
        let mut bench = Bench::importing(1);
        if is_finished {
            bench.finish(1).unwrap();
        }
        assert_eq!(bench.begin(2, "1-100", true), GOING_ON);
        assert!(is_refused(bench.finish(1), "another import"));
        assert_eq!(bench.run(any(1)), Err(Refusal::Importing));
        assert_eq!(bench.finish(2), WHOLE);
    }
}

#[test]
fn an_import_cannot_resume_a_restored_ledger_or_touch_any_other() {
    for is_finished in [false, true] {
        let mut bench = Bench::importing(1);
        if is_finished {
            bench.finish(1).unwrap();
        }
        bench.restore();
        assert!(bench.begin(2, "1-100", true).is_err());
        let _ = (bench.begin(1, "1-100", true), bench.finish(1));
        assert_eq!(bench.run(any(1)), Err(Refusal::Paused));
    }
    assert!(is_refused(
        Bench::new("1-100", settings(0)).begin(1, "1-100", true),
        "not from an import"
    ));
}

#[test]
fn a_hold_makes_every_free_handle_wait_one_delay_unless_the_ledger_has_been_used() {
    let hold = |fingerprint| Action::Import(fingerprint, ImportStep::Finish { hold: true });
    for is_late in [false, true] {
        let mut bench = Bench::importing(1);
        if is_late {
            bench.finish(1).unwrap();
        }
        bench.run(hold(1)).unwrap();
        bench.wait(seconds(9));
        bench.run(hold(2)).unwrap();
        let retry_after = Some(seconds(1));
        assert_eq!(bench.allocate(1), Err(Refusal::Exhausted { wanted: 1, free: 0, retry_after }));
        bench.wait(seconds(1));
        bench.allocate(1).unwrap();
        bench.run(hold(1)).unwrap();
        bench.allocate(1).unwrap();
    }
}
