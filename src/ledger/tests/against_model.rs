use std::collections::VecDeque;

use proptest::{prelude::*, test_runner::RngSeed};
use rand::RngExt;

use crate::{
    extent::Rehearsal,
    ledger::{
        Snapshot, State,
        model::{Model, Traffic},
    },
};

/// Half of the requests are rehearsed, on some of this many states before them.
const EARLIER_STATES: usize = 6;

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 300,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// The model asserts promises 1, 3 and 5 on each handle, and promise 4 on each retry. Between
    /// requests only the timer acts, so trickles and silences get no help from traffic.
    #[test]
    fn ledgers_match_the_model_and_keep_the_promises(seed: u64, steps in 1..1500_usize) {
        let (mut state, mut model, mut traffic) = (State::default(), Model::new(), Traffic::new(seed));
        let (mut replica, mut changes) = (State::default(), Vec::new());
        let mut earlier = VecDeque::<Snapshot>::new();
        for _ in 0..steps {
            let end = state.now() + traffic.pause();
            loop {
                let now = state.next_expiry().map_or(end, |expiry| expiry.min(end));
                state.advance(now, &mut changes);
                state.lapse_leases(&mut changes);
                model.advance(now);
                model.lapse_leases();
                if now == end {
                    break;
                }
                replica.replay(now, &std::mem::take(&mut changes)).unwrap();
            }
            let request = traffic.request(&model);
            let mut rehearsal = Rehearsal::default();
            earlier.truncate(EARLIER_STATES - 1);
            earlier.push_front(state.snapshot());
            for snapshot in earlier.iter().rev().filter(|_| traffic.rng.random_ratio(1, 3)) {
                rehearsal.run(|| snapshot.try_request(&request));
            }
            let reply = match traffic.rng.random() {
                true => rehearsal.run(|| state.execute(&request, &mut changes)),
                false => state.execute(&request, &mut changes),
            };
            prop_assert_eq!(reply.clone().ok(), model.execute(&request), "{:?} {:?}", request, reply);
            replica.replay(end, &std::mem::take(&mut changes)).unwrap();
            model.assert_matches(&state);
            model.assert_matches(&replica);
        }
        state.audit().unwrap();
    }
}
