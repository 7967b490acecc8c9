use proptest::{prelude::*, test_runner::RngSeed};

use crate::ledger::{
    State,
    model::{Model, Traffic},
};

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
            let reply = state.execute(&request, &mut changes);
            prop_assert_eq!(reply.clone().ok(), model.execute(&request), "{:?} {:?}", request, reply);
            replica.replay(end, &std::mem::take(&mut changes)).unwrap();
            model.assert_matches(&state);
            model.assert_matches(&replica);
        }
        state.audit().unwrap();
    }
}
