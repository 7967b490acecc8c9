use super::*;
use crate::{sizes, store::backup};

fn with_id(number: u64, request: Request) -> Request {
    let key = xxhash_rust::xxh3::xxh3_128(&number.to_le_bytes()).to_le_bytes();
    Request { id: Some(RequestId { key, fingerprint: [0; 8] }), ..request }
}

fn allocation(number: u64, count: u64) -> Request {
    let mut request = with_id(number, Request::plain("it", any(count)));
    request.id.as_mut().unwrap().fingerprint = count.to_le_bytes();
    request
}

fn reference(action: fn(Named) -> BindingAction, ledger: &str) -> Request {
    Request::plain(ledger, Action::Binding(Box::new(action(named("1")[0]))))
}

/// Also has the ledger "busy". Handle 1 of each is allocated.
fn neighbours(format: FormatVersion) -> Bench {
    let mut bench = Bench::of_format(format, "1-100000", lowest_first(1));
    let create = creation(&Extent::ALL.to_string(), lowest_first(1));
    for request in [
        Request::plain("busy", create),
        Request::plain("busy", any(1)),
        Request::plain("it", any(1)),
    ] {
        bench.send(&request).unwrap();
    }
    bench
}

#[test]
fn a_request_id_is_remembered_for_ten_minutes() {
    let mut bench = Bench::new("1-100", settings(1));
    let first = bench.send(&allocation(1, 5));
    bench.wait(seconds(599));
    assert_eq!(bench.send(&allocation(1, 5)), first);
    assert_eq!(bench.send(&allocation(1, 6)), Err(Refusal::RequestIdReused));
    assert_eq!(bench.list(List::Allocated), "96-100");
    bench.wait(seconds(1));
    assert_eq!((bench.state.remembered_replies(), bench.state.replies_dropped_early()), (0, 0));
    assert_ne!(bench.send(&allocation(1, 5)), first);
}

#[test]
fn a_refused_request_may_be_repeated_under_its_id() {
    let mut bench = Bench::new("1-5", settings(1));
    assert!(bench.send(&allocation(1, 6)).is_err());
    bench.run(Action::AddRanges(ranges("6"))).unwrap();
    assert!(bench.send(&allocation(1, 6)).is_ok());
}

#[test]
fn replies_beyond_the_count_limit_are_dropped_oldest_first_and_counted() {
    let (mut bench, most) = (Bench::new("1-1000000", settings(1)), sizes::MAX_SHORT_REPLIES.get());
    for number in 0..most + 3 {
        bench.send(&allocation(number, 1)).unwrap();
    }
    assert_eq!((bench.state.remembered_replies(), bench.state.replies_dropped_early()), (most, 3));
    assert!(bench.state.recall(&allocation(2, 1)).is_none());
    assert!(bench.state.recall(&allocation(3, 1)).is_some());
}

#[test]
fn long_replies_beyond_the_size_limit_are_dropped_and_short_ones_stay() {
    let mut bench = Bench::new("1", settings(1));
    let short = bench.send(&allocation(99, 1));
    let grant = Grant::new(Extent::ALL, Generation::new(1).unwrap());
    for number in 0..17 {
        let reply =
            Outcome::Granted(vec![grant; sizes::MAX_LONG_GRANTS.get() as usize / 16].into());
        let change = Change::Remember(allocation(number, 1).id.unwrap(), reply);
        bench.state.replay(LedgerTime::START, &[change]).unwrap();
    }
    assert_eq!((bench.state.remembered_replies(), bench.state.replies_dropped_early()), (17, 1));
    assert_eq!(bench.send(&allocation(99, 1)), short);
}

/// On the server that decided, on one that replayed its commits, and across an image half way.
#[test]
fn a_flood_pushes_out_only_its_own_replies_in_either_format() {
    for format in [FormatVersion::FIRST, FormatVersion::NEWEST] {
        let mut bench = neighbours(format);
        bench.run(Action::RotateKey(Secret([1; 32]))).unwrap();
        let mut follower = backup::through_bytes(&bench.state.snapshot());
        let signed = |count| Action::Allocate(Selection::any(count), Some(Signing::default()));
        let quiet = [
            Request::plain("it", any(1)),
            Request::plain("it", signed(4)),
            reference(BindingAction::Acquire, "it"),
            reference(BindingAction::Release, "it"),
            Request::plain("it", Action::Free(named("2"))),
        ];
        let quiet = Vec::from_iter((0..).zip(quiet).map(|(number, it)| with_id(number, it)));
        let mut send = |state: &mut State, request: &Request| {
            let mut changes = Vec::new();
            let outcome = state.execute(request, &mut changes).unwrap();
            follower.replay(state.now(), &changes).unwrap();
            outcome
        };
        let replies = Vec::from_iter(quiet.iter().map(|it| send(&mut bench.state, it)));

        let tokens = (sizes::MAX_LONG_GRANTS.get() / 16).min(4096);
        let (short, long) = (sizes::MAX_SHORT_REPLIES.get(), sizes::MAX_LONG_GRANTS.get() / tokens);
        let mut numbers = 100..;
        for _ in 0..2 {
            for count in 0..short + long + 2 {
                let action = if count <= short { any(1) } else { signed(tokens) };
                send(
                    &mut bench.state,
                    &with_id(numbers.next().unwrap(), Request::plain("busy", action)),
                );
            }
            bench.state = backup::through_bytes(&bench.state.snapshot());
        }
        for state in [&bench.state, &follower] {
            assert!(state.replies_dropped_early() > short + long);
            for (request, reply) in quiet.iter().zip(&replies) {
                assert_eq!(state.recall(request), Some(Ok(reply.clone())), "{format}: {request:?}");
            }
        }
    }
}

#[test]
fn a_sender_of_too_many_unsafe_changes_is_refused_and_none_of_them_is_forgotten() {
    for format in [FormatVersion::FIRST, FormatVersion::NEWEST] {
        let (mut bench, share) = (neighbours(format), sizes::SHARED_PINNED_REPLIES.get() / 2);
        let acquire = |number, ledger| with_id(number, reference(BindingAction::Acquire, ledger));
        for number in 0..share {
            bench.send(&acquire(number, "busy")).unwrap();
        }
        bench.wait(seconds(100));
        let refusal = Refusal::TooManyPinned { held: share, retry_after: Some(seconds(500)) };
        assert_eq!(bench.send(&acquire(share, "busy")), Err(refusal));
        assert_eq!(bench.send(&acquire(share, "it")), Ok(Outcome::Number(2)));
        bench.send(&with_id(share + 1, Request::plain("busy", any(1)))).unwrap();
        assert_eq!(bench.send(&acquire(0, "busy")), Ok(Outcome::Number(2)));
        bench.wait(seconds(500));
        assert_eq!(bench.send(&acquire(share + 2, "busy")), Ok(Outcome::Number(share + 2)));
        assert_eq!(bench.state.replies_dropped_early(), 0);
    }
}

#[test]
fn a_caller_gains_no_room_by_acting_as_many_owners() {
    let (mut bench, most) = (neighbours(FormatVersion::NEWEST), sizes::MAX_SHORT_REPLIES.get());
    let quiet = Vec::from_iter((0..most / 2).map(|it| with_id(it, Request::plain("it", any(1)))));
    bench.run(Action::AddRanges(ranges("100001-1000000"))).unwrap();
    for request in &quiet {
        bench.send(request).unwrap();
    }
    for number in most..2 * most {
        let owner = Some(Actor::unstarted(&(number % (most / 8)).to_string()));
        bench.send(&Request { owner, ..with_id(number, Request::plain("busy", any(1))) }).unwrap();
    }
    assert_eq!(bench.state.replies_dropped_early(), most / 2);
    let lost = quiet.iter().filter(|it| bench.state.recall(it).is_none()).count();
    assert!(lost <= 1, "{lost} replies of the quiet ledger were lost, and only a tie may cost one");
}

#[test]
fn a_follower_of_format_1_keeps_a_free_without_generations_through_a_flood_of_other_frees() {
    let mut bench = neighbours(FormatVersion::FIRST);
    let most = sizes::MAX_SHORT_REPLIES.get();
    bench.send(&Request::plain("busy", any(most + 1))).unwrap();
    let mut follower = backup::through_bytes(&bench.state.snapshot());
    let free = |handle: u64, generation| {
        let extent = Extent::new(handle, handle).unwrap();
        let action = Action::Free(vec![Named { extent, generation }]);
        with_id(handle, Request::plain("busy", action))
    };
    for handle in 1..=most + 2 {
        let mut changes = Vec::new();
        let generation = Generation::new(1).filter(|_| handle > 1);
        bench.state.execute(&free(handle, generation), &mut changes).unwrap();
        follower.replay(bench.state.now(), &changes).unwrap();
    }
    assert_eq!(follower.replies_dropped_early(), 1);
    assert_eq!(follower.recall(&free(1, None)), Some(Ok(Outcome::Number(1))));
}
