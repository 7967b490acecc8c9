use super::{bindings::*, *};
use crate::ledger::{format::change::Edit, lists::LedgerId};

fn import() -> Action {
    let begin = ImportStep::Begin { ranges: ranges("1-9"), delay: seconds(0), lists_handles: true };
    Action::Import(1, begin)
}

fn rules() -> Box<NewRules> {
    Box::new(NewRules {
        root: one(1),
        networks: Vec::new(),
        read_only: false,
        subtree_check: false,
    })
}

fn as_owner(name: &str, ledger: &str, action: Action) -> Request {
    Request { owner: Some(Actor::unstarted(name)), ..Request::plain(ledger, action) }
}

/// What each way of making something of this name gives, on a state of its own.
fn ways_to_make(name: &str) -> impl Iterator<Item = Result<Outcome, Refusal>> {
    let transfer = OwnerAction::Transfer { handles: Some(named("1")), to: Some(name.into()) };
    let requests = [
        Request::plain(name, creation("1-9", settings(0))),
        Request::plain(name, import()),
        Request::plain("it", Action::Export(name.into(), ExportAction::Create(rules()))),
        Request::plain("it", Action::Owner(transfer)),
        as_owner(name, "it", any(1)),
        as_owner(name, "it", get_or_allocate("key", None)),
        as_owner(name, "it", Action::Owner(OwnerAction::Start { lease: None })),
        as_owner(name, "it", Action::Owner(OwnerAction::SetQuota(None))),
        as_owner(name, "new", import()),
        as_owner(name, "importing", import()),
        as_owner(name, "importing", Action::Import(1, ImportStep::Claim(ranges("1")))),
    ];
    requests.into_iter().map(|request| {
        let mut bench = Bench::new("1-9", lowest_first(0));
        bench.allocate(1).unwrap();
        bench.send(&Request::plain("importing", import())).unwrap();
        bench.send(&request)
    })
}

#[test]
fn a_new_name_with_a_letter_that_shows_nothing_is_refused_by_its_code_point() {
    let blank = ['\u{115f}', '\u{1160}', '\u{3164}', '\u{ffa0}', '\u{13441}', '\u{13442}'];
    let anywhere = blank.into_iter().flat_map(|it| {
        [format!("{it}"), format!("a{it}"), format!("a{it}b")].map(|name| (name, it))
    });
    let marks = ['\u{345}', '\u{941}', '\u{e31}', '\u{11a8}'].map(|it| (format!("{it}a"), it));
    for (name, letter) in anywhere.chain(marks) {
        for (way, reply) in ways_to_make(&name).enumerate() {
            let message = reply.expect_err(&format!("{name:?}, way {way}")).to_string();
            assert!(message.contains(&format!("U+{:04X}", u32::from(letter))), "{message}");
        }
    }
}

#[test]
fn a_name_that_is_not_allowed_is_refused_before_anything_is_made() {
    for (way, reply) in ways_to_make("two words").enumerate() {
        assert!(matches!(reply, Err(Refusal::BadName(..))), "way {way}: {reply:?}");
    }
}

#[test]
fn names_in_ordinary_scripts_are_allowed() {
    for name in ["저장소", "\u{1112}\u{1161}\u{11ab}", "สวัสดี", "किताब", "कुल", "größe/é", "ｶﾞｽ", "-"]
    {
        for reply in ways_to_make(name) {
            reply.expect(name);
        }
    }
}

#[test]
fn what_is_stored_under_an_invisible_name_can_be_used_and_deleted() {
    const NAME: &str = "\u{3164}";
    let (mut bench, id) = (Bench { state: State::default() }, LedgerId(0));
    let export = Export {
        number: 1,
        name: NAME.into(),
        root: Link::new(1, 1).unwrap(),
        networks: Default::default(),
        read_only: false,
        subtree_check: false,
    };
    let stored = [
        Change::Create { name: NAME.into(), settings: lowest_first(0), paused: false },
        Change::Edit(id, Edit::AddRanges(ranges("1-9").into())),
        Change::Edit(id, Edit::Take(ranges("1").into())),
        Change::Edit(id, Edit::AddOwner(NAME.into())),
        Change::Edit(id, Edit::PutExport(Box::new(export))),
    ];
    bench.state.replay(LedgerTime::START, &stored).unwrap();
    bench.state.audit().unwrap();

    let on_export = |action| Request::plain(NAME, Action::Export(NAME.into(), action));
    let again = bench.send(&Request::plain(NAME, creation("1-9", settings(0))));
    assert_eq!(again, Err(Refusal::LedgerExists(NAME.into())));
    let again = bench.send(&on_export(ExportAction::Create(rules())));
    assert_eq!(again, Err(Refusal::ExportExists(NAME.into())));
    for request in [
        as_owner(NAME, NAME, any(1)),
        as_owner(NAME, NAME, Action::Free(named("2"))),
        as_owner(NAME, NAME, Action::Owner(OwnerAction::Start { lease: None })),
        as_owner(NAME, NAME, Action::Owner(OwnerAction::Delete)),
        on_export(ExportAction::Update(rules())),
        on_export(ExportAction::Delete),
        Request::plain(NAME, Action::Delete { force: true }),
    ] {
        bench.send(&request).unwrap();
    }
}
