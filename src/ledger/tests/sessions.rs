use super::*;
use crate::{
    ledger::retries::{
        SenderId,
        sessions::{REPLY_WEIGHT, SessionRecord, Sessions},
    },
    sizes,
    store::backup,
};

fn open(id: u64, ledger: &str) -> Request {
    Request::plain(ledger, Action::Session(SessionAction::Open(SessionId(id))))
}

fn allocation(session: u64, number: u64, received: &str) -> Request {
    let (session, received) = (SessionId(session), ranges(received).into());
    let sequence = Some(Sequence { session, number, fingerprint: [0; 8], received });
    Request { sequence, ..Request::plain("it", any(1)) }
}

fn with_session() -> Bench {
    let mut bench = Bench::new("1-1000000", settings(1));
    bench.send(&open(7, "it")).unwrap();
    bench
}

#[test]
fn a_reply_is_kept_until_it_is_acknowledged_and_its_change_is_never_made_again() {
    let mut bench = with_session();
    let second = bench.send(&allocation(7, 2, ""));
    let first = bench.send(&allocation(7, 1, ""));
    assert_eq!(
        [1, 2].map(|number| bench.send(&allocation(7, number, ""))),
        [first.clone(), second]
    );
    bench.send(&allocation(7, 4, "2-3")).unwrap();
    assert_eq!((bench.send(&allocation(7, 1, "")), bench.state.session_replies()), (first, 2));
    for number in [2, 3] {
        assert_eq!(bench.send(&allocation(7, number, "")), Err(Refusal::Acknowledged(number)));
    }
    let mut other = allocation(7, 4, "");
    other.sequence.as_mut().unwrap().fingerprint = [1; 8];
    assert_eq!(bench.send(&other), Err(Refusal::NumberReused(4)));
    assert_eq!(bench.stats().lists[1].handles, 3);
}

#[test]
fn a_session_ends_when_idle_or_closed_or_restored_and_only_by_its_own_caller() {
    let (mut bench, ended) = (with_session(), Err(Refusal::SessionEnded(7)));
    for number in 1..=2 {
        bench.wait(seconds(900));
        bench.send(&allocation(7, number, "")).unwrap();
    }
    bench.wait(seconds(901));
    assert_eq!(bench.send(&allocation(7, 2, "")), ended);
    assert_eq!((bench.state.sessions(), bench.state.session_replies()), (0, 0));

    let (mut bench, caller) = (with_session(), CallerId::new("other"));
    let close = Request::plain("", Action::Session(SessionAction::Close(SessionId(7))));
    assert_eq!(bench.send(&Request { caller, ..allocation(7, 1, "") }), ended);
    bench.send(&Request { caller, ..close.clone() }).unwrap();
    bench.send(&allocation(7, 1, "")).unwrap();
    let restored = State::from(bench.state.snapshot()).into_restored(0, Secret([0; 32]));
    assert_eq!(restored.recall(&allocation(7, 1, "")), Some(ended.clone()));
    bench.send(&close).unwrap();
    assert_eq!(bench.send(&allocation(7, 1, "")), ended);
}

#[test]
fn a_sender_gets_half_of_the_sessions_whatever_names_it_makes_up() {
    let (mut bench, half) = (Bench::new("1", settings(1)), sizes::MAX_SESSIONS.get() / 2);
    let as_owner =
        |id: u64| Request { owner: Some(Actor::unstarted(&id.to_string())), ..open(id, "it") };
    for id in 0..half {
        bench.send(&as_owner(id)).unwrap();
    }
    assert!(
        matches!(bench.send(&as_owner(half)), Err(Refusal::Limit(_, limit, _)) if limit == half)
    );
    bench.send(&Request { caller: CallerId::new("other"), ..open(half, "it") }).unwrap();
    assert_eq!(bench.state.sessions(), half + 1);
}

#[test]
fn a_session_that_acknowledges_nothing_is_refused_and_its_neighbour_is_not() {
    let mut bench = with_session();
    bench.send(&open(8, "it")).unwrap();
    let refused = (1..).find(|&number| bench.send(&allocation(7, number, "")).is_err()).unwrap();
    assert_eq!(
        bench.send(&allocation(7, refused, "")),
        Err(Refusal::TooManyUnacknowledged(refused - 1))
    );
    // The count in the refusal leaves out the reply that this acknowledges.
    let large = Request {
        action: Action::Claim { extents: limits::lone(50), adopt: false },
        ..allocation(7, refused, "1")
    };
    assert_eq!(bench.send(&large), Err(Refusal::TooManyUnacknowledged(refused - 2)));
    assert!(refused > 65_536 || sizes::are_shrunk());
    assert_eq!(bench.stats().lists[1].handles, refused - 1);
    bench.send(&allocation(8, 1, "")).unwrap();
    bench.send(&allocation(7, refused, &format!("1-{}", refused - 1))).unwrap();
    assert_eq!(bench.state.session_replies(), 2);
}

#[test]
fn format_1_has_no_sessions_and_says_how_to_get_them() {
    let mut bench = Bench::of_format(FormatVersion::FIRST, "1", settings(1));
    let refusal = bench.send(&open(7, "it")).unwrap_err().to_string();
    assert!(refusal.contains("run `trove-ledger upgrade`"), "{refusal}");
    bench.run(Action::Upgrade(FormatVersion::NEWEST)).unwrap();
    bench.send(&open(7, "it")).unwrap();
}

#[test]
fn a_caller_of_many_owners_leaves_others_a_quarter_of_the_room_for_replies() {
    let (mut bench, room) =
        (Bench::new("1-9000000", settings(1)), sizes::SHARED_SESSION_WEIGHT.get());
    let (caller, mut replies) = (CallerId::new("greedy"), 0);
    for id in 0..sizes::MAX_SESSIONS.get().min(48) * 2 / 3 {
        let owner = Some(Actor::unstarted(&id.to_string()));
        bench.send(&Request { owner: owner.clone(), ..Request::plain("it", any(1)) }).unwrap();
        bench.send(&Request { caller, owner, ..open(id, "it") }).unwrap();
        let mut send = |number| bench.send(&Request { caller, ..allocation(id, number, "") });
        replies += (1..).take_while(|&number| send(number).is_ok()).count() as u64;
    }
    let weight = replies * (REPLY_WEIGHT + 1);
    assert!((room / 4..room * 4 / 5).contains(&weight), "{weight} of {room}");
}

#[test]
fn a_snapshot_and_a_backup_have_each_sessions_replies_and_acknowledgements() {
    let mut bench = with_session();
    let kept = bench.send(&allocation(7, 2, ""));
    bench.send(&allocation(7, 4, "1,3")).unwrap();
    let snapshot = bench.state.snapshot();
    for state in [backup::through_bytes(&snapshot), snapshot.into()] {
        assert_eq!((state.sessions(), state.session_replies()), (1, 2));
        assert_eq!(state.recall(&allocation(7, 2, "")), Some(kept.clone()));
        assert_eq!(state.recall(&allocation(7, 3, "")), Some(Err(Refusal::Acknowledged(3))));
    }
}

fn record(id: u64, tenant: &str, owner: u64) -> SessionRecord {
    let (id, caller, ends) = (SessionId(id), CallerId::new(tenant), LedgerTime::START);
    let sender = SenderId::new(caller, "it", Some(&owner.to_string()));
    SessionRecord { id, caller, sender, ends, acknowledged: Default::default() }
}

/// It takes the release's sizes for this limit to be the one that is met.
#[test]
fn a_tenant_gets_eight_ninths_of_the_sessions_that_others_have_left() {
    let (mut sessions, most) = (Sessions::default(), sizes::MAX_SESSIONS.get());
    let others = most % 9;
    for id in 0..others {
        sessions.open(record(id, "other", id));
    }
    for record in (others..most).map(|id| record(id, "greedy", id)) {
        if sessions.admit_session(&record).is_ok() {
            sessions.open(record);
        }
    }
    assert_eq!(sessions.count() - others, (most - others) / 9 * 8);
}

#[test]
fn replies_are_admitted_up_to_the_shares_of_their_session_sender_and_tenant() {
    const SESSIONS: u64 = 64;
    let room = sizes::SHARED_SESSION_WEIGHT.get();
    let grants = limits::lone(room as usize / 200);
    let weight = REPLY_WEIGHT + grants.len() as u64;
    let outcome = Outcome::Granted(
        grants.into_iter().map(|it| Grant::new(it, Generation::new(1).unwrap())).collect(),
    );
    for has_one_sender in [true, false] {
        let (mut sessions, mut total) = (Sessions::default(), 0);
        for id in 0..SESSIONS {
            sessions.open(record(id, "greedy", if has_one_sender { 0 } else { id }));
            for (number, before) in (1..).zip((0..).step_by(weight as usize)) {
                let (own, left) = (before + weight, room.saturating_sub(total - before));
                let share = if has_one_sender { left } else { 3 * left };
                let fits = own <= sizes::OWN_SESSION_WEIGHT.get()
                    || own <= left / 8 && total + weight <= share;
                let sequence = allocation(id, number, "").sequence.unwrap();
                assert_eq!(
                    sessions.admit_reply(&sequence, &outcome).is_ok(),
                    fits,
                    "{id}: {number}"
                );
                if !fits {
                    break;
                }
                // A reply that is stored again, as a damaged journal could have it, counts once.
                for _ in 0..2 {
                    sessions.answer(&sequence, &outcome, None);
                }
                total += weight;
            }
        }
    }
}

#[test]
fn a_stored_session_whose_acknowledgements_overlap_is_refused() {
    let opens = |text: &str| {
        Sessions::default()
            .open(SessionRecord { acknowledged: ranges(text).into(), ..record(1, "a", 1) })
    };
    assert_eq!(["1-3,5-6", "1-3,3-6", "5-6,1-3"].map(opens), [true, false, false]);
}

#[test]
fn a_change_within_a_second_of_the_last_does_not_move_the_sessions_end() {
    let mut bench = with_session();
    bench.wait(seconds(1));
    bench.send(&allocation(7, 1, "")).unwrap();
    bench.wait(seconds(900));
    assert_eq!(bench.state.sessions(), 0);
}

#[test]
fn an_open_session_sets_a_timer_for_its_end_and_writes_nothing_until_then() {
    let (mut bench, mut changes) = (with_session(), Vec::new());
    assert_eq!(bench.state.next_tidying(), Some(LedgerTime::START + seconds(902)));
    bench.state.advance(LedgerTime::START + seconds(900), &mut changes);
    assert!(changes.is_empty(), "{changes:?}");
}
