use super::{bindings::*, *};
use crate::token::{Denial, Token, Verdict};

impl Bench {
    fn signing() -> Self {
        let mut bench = Self::new("1-100", lowest_first(0));
        bench.run(Action::RotateKey(Secret([1; 32]))).unwrap();
        bench
    }

    fn export(&mut self, root: u64, subtree_check: bool) {
        let rules =
            NewRules { root: one(root), networks: Vec::new(), read_only: false, subtree_check };
        self.run(Action::Export("e".into(), ExportAction::Create(Box::new(rules)))).unwrap();
    }

    fn issue(&self, handle: u64, export: Option<&str>) -> Token {
        let grant = self.ledger().life_of(handle).unwrap().grant();
        self.state
            .snapshot()
            .issue(
                "it",
                &[grant],
                &Signing { export: export.map(Into::into), ..Signing::default() },
            )
            .unwrap()[0]
    }

    fn verdict(&self, token: Token) -> Verdict {
        self.state
            .snapshot()
            .judge(&Presented { token: token.as_bytes().into(), client: None, write: true })
            .verdict
    }
}

#[test]
fn a_token_stays_stale_when_its_handle_or_its_ledger_comes_again() {
    let mut bench = Bench::signing();
    bench.allocate(2).unwrap();
    let [first, second] = [1, 2].map(|handle| bench.issue(handle, None));
    bench.free("1").unwrap();
    assert_eq!(bench.allocate(1).unwrap(), "1");
    assert_eq!([first, second].map(|it| bench.verdict(it)), [Verdict::Stale, Verdict::Valid]);
    bench.run(Action::Delete { force: true }).unwrap();
    bench.create("1-100", lowest_first(0));
    bench.allocate(2).unwrap();
    assert_eq!(bench.verdict(second), Verdict::Stale);
}

#[test]
fn a_move_breaks_a_token_only_under_the_subtree_check() {
    for (subtree_check, outside) in
        [(false, Verdict::Valid), (true, Verdict::Denied(Denial::OutsideSubtree))]
    {
        let mut bench = Bench::signing();
        for (key, parent) in [("root", None), ("dir", Some(1)), ("file", Some(2)), ("away", None)] {
            bench.run(get_or_allocate(key, parent)).unwrap();
        }
        bench.export(1, subtree_check);
        let token = bench.issue(3, Some("e"));
        for (handle, parent, expected) in
            [(2, 4, outside), (3, 1, Verdict::Valid), (3, 2, outside), (2, 1, Verdict::Valid)]
        {
            bench.run(bind(handle, "", Some(parent))).unwrap();
            assert_eq!((bench.verdict(token), bench.issue(3, Some("e"))), (expected, token));
        }
        // Another object takes the directory's number and its place.
        bench.free("2").unwrap();
        bench.run(get_or_allocate("new", Some(1))).unwrap();
        assert_eq!(bench.verdict(token), outside);
    }
}

#[test]
fn a_new_export_of_the_same_name_does_not_bring_old_tokens_back() {
    let mut bench = Bench::signing();
    bench.allocate(1).unwrap();
    bench.export(1, false);
    let token = bench.issue(1, Some("e"));
    bench.run(Action::Export("e".into(), ExportAction::Delete)).unwrap();
    bench.export(1, false);
    assert_eq!(bench.verdict(token), Verdict::Denied(Denial::ExportDeleted));
}

#[test]
fn an_export_can_be_tightened_after_its_root_is_freed() {
    let mut bench = Bench::signing();
    bench.allocate(2).unwrap();
    bench.export(1, false);
    let (token, root) =
        (bench.issue(2, Some("e")), bench.ledger().life_of(1).unwrap().grant().into());
    bench.free("1").unwrap();
    let rules = NewRules { root, networks: Vec::new(), read_only: true, subtree_check: false };
    bench.run(Action::Export("e".into(), ExportAction::Update(Box::new(rules)))).unwrap();
    assert_eq!(bench.verdict(token), Verdict::Denied(Denial::ReadOnly));
}

#[test]
fn what_is_made_after_a_restore_does_not_answer_to_the_lost_stores_tokens() {
    let [mut lost, mut restored] = [(); 2].map(|()| Bench::signing());
    lost.allocate(1).unwrap();
    restored.allocate(1).unwrap();
    restored.state = restored.state.into_restored(0, Secret([2; 32]));
    lost.export(1, false);
    restored.export(1, false);
    assert_eq!(restored.issue(1, None), lost.issue(1, None));
    assert_eq!(restored.verdict(lost.issue(1, Some("e"))), Verdict::Denied(Denial::ExportDeleted));

    for bench in [&mut lost, &mut restored] {
        bench.run(Action::Delete { force: true }).unwrap();
        bench.create("1-100", lowest_first(0));
    }
    assert!(restored.ledger().number() > lost.ledger().number());
}

#[test]
fn key_ids_go_round_and_pass_over_those_in_use() {
    let mut bench = Bench::signing();
    bench.allocate(1).unwrap();
    let token = bench.issue(1, None);
    let rotate = |bench: &mut Bench| bench.run(Action::RotateKey(Secret([2; 32])));
    assert_eq!(rotate(&mut bench), Ok(Outcome::Number(2)));
    for (old, new) in (2..=255).zip((3..=255).chain([2])) {
        assert_eq!(bench.run(Action::RetireKey(old)), Err(Refusal::SigningKeyInUse(old as u8)));
        assert_eq!(rotate(&mut bench), Ok(Outcome::Number(new)));
        bench.run(Action::RetireKey(old)).unwrap();
    }
    assert!((2..64).all(|_| rotate(&mut bench).is_ok()));
    assert_eq!(rotate(&mut bench), Err(Refusal::Limit("signing keys", 64, "retire one first")));
    assert_eq!(bench.verdict(token), Verdict::Valid);
    bench.run(Action::RetireKey(1)).unwrap();
    assert_eq!(bench.verdict(token), Verdict::Forged);
}

#[test]
fn a_doubtful_network_is_refused_with_what_to_write() {
    for (text, written) in
        [("192.0.2.7", "192.0.2.7/32"), (" FD00::/8", "fd00::/8"), ("0.0.0.0/0", "0.0.0.0/0")]
    {
        assert_eq!(text.parse::<Network>().unwrap().to_string(), written);
    }
    for (text, cause) in [
        ("10.0.0.5/8", "write 10.0.0.0/8 or 10.0.0.5"),
        ("10.0.0.0/33", "prefix of 33 bits"),
        ("::ffff:10.0.0.0/104", "write 10.0.0.0 instead"),
        ("010.0.0.0/8", "is not a network"),
        ("10.0.0.0/", "is not a network"),
        ("host.example", "is not a network"),
        ("", "is not a network"),
    ] {
        assert!(text.parse::<Network>().unwrap_err().contains(cause), "{text}");
    }
}
