use std::{sync::Arc, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};

use crate::{
    engine::{
        Local, Mailbox, Origin, Recipient,
        queue::Decided,
        simulator::{Process, on_paused_clock},
    },
    extent::{Extent, Named},
    ledger::{Action, Actor, FormatVersion, OwnerAction, Request, Selection, Settings},
};

struct Reader;

impl Recipient for Reader {
    fn is_behind(&self) -> bool {
        false
    }

    fn mailbox(&self) -> Option<&Mailbox> {
        None
    }
}

/// A writer on a paused clock, whose batches are run by hand.
struct Bench {
    process: Process<Local>,
    open: Vec<(&'static str, BoxFuture<'static, Decided>)>,
}

fn scattered(count: u64) -> Vec<Extent> {
    (1..=count).map(|n| Extent { first: 2 * n, last: 2 * n }).collect()
}

fn allocation(ledger: &str, count: u64) -> Request {
    let selection = Selection::any(count);
    Request::plain(ledger, Action::Allocate(selection, None))
}

/// It is refused, and weighs as much as it names.
fn bulk() -> Request {
    Request::plain("it", Action::Free(scattered(3000).into_iter().map(Named::from).collect()))
}

fn by(name: &str, incarnation: u64, request: Request) -> Request {
    Request { owner: Some(Actor { incarnation, ..Actor::unstarted(name) }), ..request }
}

impl Bench {
    fn run(test: impl FnOnce(Self)) {
        on_paused_clock(|| {
            let process = Process::start(&Process::blank_disk(0)).unwrap();
            let mut bench = Self { process, open: Vec::new() };
            bench.create("it", vec![Extent::ALL]);
            test(bench);
        });
    }

    fn execute(&mut self, request: Request) {
        assert!(self.process.batch(vec![request], &mut || ()).unwrap().unwrap()[0].is_ok());
    }

    fn create(&mut self, name: &str, ranges: Vec<Extent>) {
        let action = Action::Create {
            ranges,
            reserved: vec![],
            settings: Settings::default(),
            paused: false,
        };
        self.execute(Request::plain(name, action));
    }

    fn send(&mut self, label: &'static str, connection: u64, request: Request) {
        let origin = Origin::new(connection, None, None, Arc::new(Reader));
        self.open.push((label, self.process.queue.changes(&origin, vec![request]).boxed()));
    }

    /// The labels of the calls that the next batch answers.
    fn batch(&mut self) -> Vec<&'static str> {
        self.process.step(&mut || ()).unwrap();
        let answered = self.open.extract_if(.., |(_, reply)| reply.now_or_never().is_some());
        answered.map(|(label, _)| label).collect()
    }
}

#[test]
fn small_calls_and_bulk_ones_alternate_and_bulk_senders_take_turns() {
    Bench::run(|mut bench| {
        for (label, connection) in [("a", 1), ("a", 1), ("a", 1), ("b", 2)] {
            bench.send(label, connection, bulk());
        }
        for expected in ["a", "b", "a", "a"] {
            assert_eq!(bench.batch(), [expected]);
            bench.send("small", 3, allocation("it", 1 << 40));
            assert_eq!(bench.batch(), ["small"]);
        }
    });
}

#[test]
fn long_calls_do_not_starve_a_bulk_one() {
    Bench::run(|mut bench| {
        let long = Action::Free(scattered(5000).into_iter().map(Named::from).collect());
        for _ in 0..10 {
            bench.send("long", 1, Request::plain("it", long.clone()));
        }
        bench.send("bulk", 2, bulk());
        let mut answered = Vec::new();
        for _ in 0..16 {
            bench.send("small", 3, allocation("it", 1));
            answered.extend(bench.batch());
        }
        assert!(answered.contains(&"long") && answered.contains(&"bulk"), "{answered:?}");
    });
}

#[test]
fn a_flood_of_small_calls_starves_neither_a_bulk_call_nor_another_small_one() {
    Bench::run(|mut bench| {
        for _ in 0..10_000 {
            bench.send("flood", 1, allocation("it", 1));
        }
        bench.send("bulk", 2, bulk());
        bench.send("quiet", 3, allocation("it", 1));
        assert!(bench.batch().contains(&"quiet"));
        assert_eq!(bench.batch(), ["bulk"]);
    });
}

#[test]
fn a_call_is_weighed_by_what_the_calls_before_it_have_left() {
    Bench::run(|mut bench| {
        let mut ranges = scattered(9000);
        ranges.push(Extent { first: 1_000_001, last: 1_006_000 });
        bench.create("worn", ranges);
        for connection in 0..4 {
            bench.send("refill", connection, allocation("worn", 3000));
        }
        for count in [2, 1, 1] {
            assert_eq!(bench.batch().len(), count);
        }
    });
}

#[test]
fn a_forced_deletion_is_bulk_if_the_ledger_is_large() {
    Bench::run(|mut bench| {
        bench.create("large", scattered(3000));
        bench.create("tiny", scattered(1));
        for name in ["large", "tiny"] {
            bench.send(name, 1, Request::plain(name, Action::Delete { force: true }));
        }
        assert_eq!((bench.batch(), bench.batch()), (vec!["tiny"], vec!["large"]));
    });
}

#[test]
fn on_one_connection_only_another_owners_change_overtakes() {
    Bench::run(|mut bench| {
        bench.send("bulk", 1, by("a", 0, bulk()));
        bench.send("other owner", 1, by("b", 0, allocation("it", 1)));
        bench.send("no owner", 1, allocation("it", 1));
        bench.send("after that", 1, by("b", 0, allocation("it", 1)));
        assert_eq!(bench.batch(), ["other owner"]);
        assert_eq!(bench.batch(), ["bulk"]);
        assert_eq!(bench.batch(), ["no owner", "after that"]);
    });
}

#[test]
fn a_waiting_renewal_keeps_its_lease_and_no_other() {
    Bench::run(|mut bench| {
        let term = Duration::from_secs(1);
        let of_owner = |action| Request::plain("it", Action::Owner(action));
        for name in ["alive", "dead"] {
            bench.execute(by(name, 0, of_owner(OwnerAction::Start { lease: Some(term) })));
        }
        for _ in 0..2 {
            bench.process.pass_time_to(bench.process.now() + term / 2);
            if !bench.process.will_lapse() {
                assert!(bench.batch().is_empty());
            }
        }
        bench.send("bulk", 1, bulk());
        bench.send("renewal", 2, by("alive", 1, of_owner(OwnerAction::Renew)));
        assert!(bench.batch().is_empty());
        let ledger = bench.process.state().ledger("it").unwrap();
        let has_lease = |name| ledger.owner(name).unwrap().record.state.lease().is_some();
        assert_eq!(["alive", "dead"].map(has_lease), [true, false]);
        assert_eq!(bench.batch(), ["renewal"]);
    });
}

#[test]
fn a_renewal_never_shares_a_batch_with_a_bulk_call() {
    Bench::run(|mut bench| {
        bench.send("bulk", 1, bulk());
        bench.send("small", 2, allocation("it", 1));
        assert_eq!(bench.batch(), ["small"]);
        bench.send(
            "renewal",
            2,
            by("a", 1, Request::plain("it", Action::Owner(OwnerAction::Renew))),
        );
        assert_eq!((bench.batch(), bench.batch()), (vec!["bulk"], vec!["renewal"]));
    });
}

#[test]
fn a_caller_gains_no_turns_by_opening_connections() {
    Bench::run(|mut bench| {
        for connection in 0..10 {
            bench.send("spread", connection, by("a", 0, bulk()));
        }
        bench.send("other", 10, by("b", 0, bulk()));
        assert_eq!((bench.batch(), bench.batch()), (vec!["spread"], vec!["other"]));
    });
}

#[test]
fn a_short_record_that_moves_a_whole_list_makes_a_fold_due() {
    Bench::run(|mut bench| {
        let extents = scattered(5000);
        bench.execute(by("a", 0, Request::plain("it", Action::Claim { extents, adopt: false })));
        let mut folds = 0;
        for (from, to) in [("a", "b"), ("b", "a")].repeat(5) {
            let transfer = OwnerAction::Transfer { handles: None, to: Some(to.into()) };
            bench.execute(by(from, 0, Request::plain("it", Action::Owner(transfer))));
            bench.process.idle().unwrap();
            if bench.process.folder.fold().unwrap() && bench.process.folder.report() {
                bench.batch();
                folds += 1;
            }
        }
        assert!(folds >= 4, "{folds} folds");
    });
}

#[test]
fn other_calls_go_on_while_a_long_one_is_rehearsed_and_it_then_takes_them_in() {
    Bench::run(|mut bench| {
        let claim = |extents| Request::plain("it", Action::Claim { extents, adopt: false });
        bench.execute(by("a", 0, claim(scattered(5000))));
        bench.send("long", 1, Request::plain("it", Action::Owner(OwnerAction::ReleaseAll)));
        bench.send("after it", 1, allocation("it", 1));
        bench.send("bulk", 2, bulk());
        bench.send("small", 3, claim(vec![Extent { first: 4001, last: 4001 }]));
        assert_eq!([bench.batch(), bench.batch()], [["small"], ["long"]]);
        let stats = bench.process.state().ledger("it").unwrap().stats(bench.process.now());
        assert_eq!([1, 2].map(|list| stats.lists[list].handles), [0, 5001]);
        assert_eq!([bench.batch(), bench.batch()], [["after it"], ["bulk"]]);
    });
}

#[test]
fn leases_lapse_a_few_at_a_time_and_a_large_one_after_its_rehearsal() {
    for late in [0, 1].map(Duration::from_millis) {
        Bench::run(|mut bench| {
            bench.execute(Request::plain("", Action::Upgrade(FormatVersion::NEWEST)));
            let term = Duration::from_secs(1);
            let start = Action::Owner(OwnerAction::Start { lease: Some(term) });
            let starts =
                (0..1500).map(|n| by(&n.to_string(), 0, Request::plain("it", start.clone())));
            bench.process.batches(starts.collect());
            let claim = Action::Claim { extents: scattered(5000), adopt: false };
            bench.execute(by("1499", 1500, Request::plain("it", claim)));
            bench.process.pass_time_to(bench.process.now() + term / 2);
            bench.batch();
            bench.process.pass_time_to(bench.process.now() + term / 2 + late);
            let mut stages = Vec::new();
            while stages.len() < 20 && !matches!(stages.last(), Some((0, _))) {
                bench.batch();
                let left = bench.process.state().ledger("it").unwrap().owners().leases();
                stages.push((left, bench.process.writer.leases.rehearser.is_running()));
            }
            stages.dedup();
            assert_eq!(stages, [(476, false), (1, false), (1, true), (0, false)]);
            assert!(bench.process.state().ledger("it").unwrap().owners().owned().is_empty());
        });
    }
}
