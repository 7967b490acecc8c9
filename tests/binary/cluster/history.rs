//! Short histories of calls through any member, checked for linearizability.

use std::{
    collections::BTreeSet,
    sync::{Arc, Mutex},
    time::Duration,
};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedMutRandom};
use stateright::semantics::{ConsistencyTester, LinearizabilityTester, SequentialSpec};
use tokio::{
    sync::watch,
    task::JoinSet,
    time::{sleep, timeout},
};

use crate::support::{proto::*, *};

const CLIENTS: u64 = 3;
const MOST_CALLS_EACH: usize = 100;

#[derive(Clone, Copy, Debug)]
enum Call {
    Allocate,
    Free(u64),
    Peek,
    Count,
}

/// A ledger that takes its lowest free handle, and reuses at once.
#[derive(Clone, Debug, Default)]
struct Allocated(BTreeSet<u64>);

impl SequentialSpec for Allocated {
    type Op = Call;
    type Ret = u64;

    fn invoke(&mut self, call: &Call) -> u64 {
        let lowest = (1..).find(|handle| !self.0.contains(handle)).unwrap();
        match call {
            Call::Allocate => {
                self.0.insert(lowest);
                lowest
            }
            Call::Free(handle) => self.0.remove(handle).into(),
            Call::Peek => lowest,
            Call::Count => self.0.len() as u64,
        }
    }
}

async fn send(
    stub: &mut Stub,
    call: Call,
    ledger: String,
    request_id: String,
) -> Result<u64, tonic::Status> {
    Ok(match call {
        Call::Allocate => {
            stub.allocate(AllocateRequest { ledger, request_id, ..allocation(1) })
                .await?
                .get_ref()
                .grants[0]
                .first
        }
        Call::Free(it) => {
            stub.free(FreeRequest { ledger, request_id, ..freeing([grant(it, it, 0)]) })
                .await?
                .get_ref()
                .freed
        }
        Call::Peek => {
            stub.peek(PeekRequest { ledger, count: 1, ..Default::default() })
                .await?
                .get_ref()
                .grants[0]
                .first
        }
        Call::Count => {
            stub.get_stats(GetStatsRequest { ledger }).await?.get_ref().allocated.unwrap().handles
        }
    })
}

pub struct History {
    tester: Arc<Mutex<LinearizabilityTester<u64, Allocated>>>,
    clients: JoinSet<()>,
    stop: watch::Sender<()>,
}

impl History {
    /// Starts clients that call `ledger`, which must be new, lowest first and without a reuse delay.
    /// In the history, a call lasts from its first try to its reply.
    pub fn record(addresses: &[String], ledger: &str, seed: u64) -> Self {
        let tester = Arc::new(Mutex::new(LinearizabilityTester::new(Allocated::default())));
        let (mut clients, stop) = (JoinSet::new(), watch::Sender::new(()));
        for client in 0..CLIENTS {
            let (tester, stop, ledger) = (tester.clone(), stop.subscribe(), ledger.to_owned());
            let mut stubs = Vec::from_iter(addresses.iter().map(|it| Stub::new(channel(it))));
            let (mut rng, mut held) = (StdRng::seed_from_u64(seed * CLIENTS + client), Vec::new());
            clients.spawn(async move {
                for number in (0..MOST_CALLS_EACH).take_while(|_| stop.has_changed().is_ok()) {
                    let call = match rng.random_range(0..6) {
                        0 | 1 => Call::Allocate,
                        2 if !held.is_empty() => {
                            Call::Free(held.swap_remove(rng.random_range(0..held.len())))
                        }
                        2 | 3 => Call::Peek,
                        _ => Call::Count,
                    };
                    tester.lock().unwrap().on_invoke(client, call).unwrap();
                    let reply = loop {
                        let id = format!("{ledger}-{client}-{number}");
                        let sent =
                            send(stubs.choose_mut(&mut rng).unwrap(), call, ledger.clone(), id);
                        match timeout(Duration::from_millis(300), sent).await {
                            Ok(Ok(reply)) => break reply,
                            Ok(Err(status)) => assert!(
                                status.code() == tonic::Code::Unavailable
                                    || reason(&status).is_empty(),
                                "{status}"
                            ),
                            Err(_) => {}
                        }
                        sleep(Duration::from_millis(10)).await;
                    };
                    tester.lock().unwrap().on_return(client, reply).unwrap();
                    if matches!(call, Call::Allocate) {
                        held.push(reply);
                    }
                    sleep(Duration::from_millis(rng.random_range(0..20))).await;
                }
            });
        }
        Self { tester, clients, stop }
    }

    /// Stops the clients first. Returns how many calls the history has.
    pub async fn assert_linearizable(self) -> usize {
        drop(self.stop);
        timeout(PATIENCE, self.clients.join_all()).await.expect("a call hangs");
        let tester = self.tester.lock().unwrap();
        assert!(tester.is_consistent(), "no order of the calls explains their replies: {tester:?}");
        tester.len()
    }
}
