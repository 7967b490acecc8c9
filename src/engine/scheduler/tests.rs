use std::{sync::Arc, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use tokio::task::coop::unconstrained;

use crate::{
    engine::{Clock, Durable, Engine, Jobs, LeaseWatch, Origin, Queue, Recipient, queue::Decided},
    extent::{Extent, Named},
    ledger::{Action, Actor, Outcome, OwnerAction, Request, Selection, Settings, State},
    store::{Recovered, Store, StoreId, simulated::SimulatedDisk},
};

struct Reader;

impl Recipient for Reader {
    fn is_behind(&self) -> bool {
        false
    }
}

/// A writer on a paused clock, whose batches are run by hand.
struct Bench {
    engine: Engine,
    queue: Queue,
    jobs: Jobs,
    leases: LeaseWatch,
    clock: Clock,
    open: Vec<(&'static str, BoxFuture<'static, Decided>)>,
}

fn scattered(count: u64) -> Vec<Extent> {
    (1..=count).map(|n| Extent { first: 2 * n, last: 2 * n }).collect()
}

fn allocation(ledger: &str, count: u64) -> Request {
    let selection = Selection { count, within: Vec::new(), partial: false };
    Request::plain(ledger, Action::Allocate(selection, None))
}

/// It is refused, and weighs as much as it names.
fn bulk() -> Request {
    Request::plain("it", Action::Free(scattered(20_000).into_iter().map(Named::from).collect()))
}

fn by(name: &str, incarnation: u64, request: Request) -> Request {
    Request { owner: Some(Actor { incarnation, ..Actor::unstarted(name) }), ..request }
}

impl Bench {
    fn new() -> Self {
        let disk = SimulatedDisk::new(0);
        Store::create(disk.disk(), StoreId([7; 16]), &State::default(), Vec::new()).unwrap();
        let engine = Engine::new(Recovered::read(disk.disk()).unwrap()).unwrap().0;
        let ((queue, jobs), clock) = (Queue::new(), engine.state().now().into());
        let mut bench =
            Self { engine, queue, jobs, leases: Default::default(), clock, open: vec![] };
        bench.create("it", vec![Extent::ALL]);
        bench
    }

    fn execute(&mut self, request: Request) -> Outcome {
        self.engine.run_batch(self.clock.now(), |draft| draft.decide(&request)).unwrap().unwrap()
    }

    fn create(&mut self, name: &str, ranges: Vec<Extent>) {
        let action = Action::Create { ranges, settings: Settings::default(), paused: false };
        self.execute(Request::plain(name, action));
    }

    fn send(&mut self, label: &'static str, connection: u64, request: Request) {
        let origin = Origin::new(connection, None, None, Arc::new(Reader));
        self.open.push((label, unconstrained(self.queue.changes(&origin, vec![request])).boxed()));
    }

    /// The labels of the calls that the next batch answers.
    async fn batch(&mut self) -> Vec<&'static str> {
        let turn =
            self.leases.begin(self.engine.state(), &mut self.jobs, self.clock, async { true });
        let turn = turn.await;
        let batch = self.engine.run_batch(turn.now, |draft| turn.decide(&mut self.jobs, draft));
        batch.unwrap().answer(Ok(()), &self.engine);
        let answered = self.open.extract_if(.., |(_, reply)| reply.now_or_never().is_some());
        answered.map(|(label, _)| label).collect()
    }
}

#[tokio::test(start_paused = true)]
async fn small_calls_and_bulk_ones_alternate_and_bulk_senders_take_turns() {
    let mut bench = Bench::new();
    for (label, connection) in [("a", 1), ("a", 1), ("a", 1), ("b", 2)] {
        bench.send(label, connection, bulk());
    }
    for expected in ["a", "b", "a", "a"] {
        assert_eq!(bench.batch().await, [expected]);
        bench.send("small", 3, allocation("it", 1 << 40));
        assert_eq!(bench.batch().await, ["small"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_flood_of_small_calls_starves_neither_a_bulk_call_nor_another_small_one() {
    let mut bench = Bench::new();
    for _ in 0..10_000 {
        bench.send("flood", 1, allocation("it", 1));
    }
    bench.send("bulk", 2, bulk());
    bench.send("quiet", 3, allocation("it", 1));
    assert!(bench.batch().await.contains(&"quiet"));
    assert_eq!(bench.batch().await, ["bulk"]);
}

#[tokio::test(start_paused = true)]
async fn a_call_is_weighed_by_what_the_calls_before_it_have_left() {
    let mut bench = Bench::new();
    let mut ranges = scattered(60_000);
    ranges.push(Extent { first: 1_000_001, last: 1_040_000 });
    bench.create("worn", ranges);
    for connection in 0..4 {
        bench.send("refill", connection, allocation("worn", 20_000));
    }
    for count in [2, 1, 1] {
        assert_eq!(bench.batch().await.len(), count);
    }
}

#[tokio::test(start_paused = true)]
async fn a_forced_deletion_is_bulk_if_the_ledger_is_large() {
    let mut bench = Bench::new();
    bench.create("large", scattered(20_000));
    bench.create("tiny", scattered(1));
    for name in ["large", "tiny"] {
        bench.send(name, 1, Request::plain(name, Action::Delete { force: true }));
    }
    assert_eq!((bench.batch().await, bench.batch().await), (vec!["tiny"], vec!["large"]));
}

#[tokio::test(start_paused = true)]
async fn on_one_connection_only_another_owners_change_overtakes() {
    let mut bench = Bench::new();
    bench.send("bulk", 1, by("a", 0, bulk()));
    bench.send("other owner", 1, by("b", 0, allocation("it", 1)));
    bench.send("no owner", 1, allocation("it", 1));
    bench.send("after that", 1, by("b", 0, allocation("it", 1)));
    assert_eq!(bench.batch().await, ["other owner"]);
    assert_eq!(bench.batch().await, ["bulk"]);
    assert_eq!(bench.batch().await, ["no owner", "after that"]);
    assert!(bench.jobs.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_waiting_renewal_keeps_its_lease_and_no_other() {
    let (mut bench, term) = (Bench::new(), Duration::from_secs(1));
    let of_owner = |action| Request::plain("it", Action::Owner(action));
    for name in ["alive", "dead"] {
        bench.execute(by(name, 0, of_owner(OwnerAction::Start { lease: Some(term) })));
    }
    for _ in 0..2 {
        assert!(bench.batch().await.is_empty());
        tokio::time::advance(term / 2).await;
    }
    bench.send("bulk", 1, bulk());
    bench.send("renewal", 2, by("alive", 1, of_owner(OwnerAction::Renew)));
    assert!(bench.batch().await.is_empty());
    let ledger = bench.engine.state().ledger("it").unwrap();
    let has_lease = |name| ledger.owner(name).unwrap().record.state.lease().is_some();
    assert_eq!(["alive", "dead"].map(has_lease), [true, false]);
    assert_eq!(bench.batch().await, ["renewal"]);
}

#[tokio::test(start_paused = true)]
async fn a_renewal_never_shares_a_batch_with_a_bulk_call() {
    let mut bench = Bench::new();
    bench.send("bulk", 1, bulk());
    bench.send("small", 2, allocation("it", 1));
    assert_eq!(bench.batch().await, ["small"]);
    bench.send("renewal", 2, by("a", 1, Request::plain("it", Action::Owner(OwnerAction::Renew))));
    assert_eq!((bench.batch().await, bench.batch().await), (vec!["bulk"], vec!["renewal"]));
}

#[tokio::test(start_paused = true)]
async fn a_caller_gains_no_turns_by_opening_connections() {
    let mut bench = Bench::new();
    for connection in 0..10 {
        bench.send("spread", connection, by("a", 0, bulk()));
    }
    bench.send("other", 10, by("b", 0, bulk()));
    assert_eq!((bench.batch().await, bench.batch().await), (vec!["spread"], vec!["other"]));
}
