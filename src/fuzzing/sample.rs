//! States that the model's traffic has made, for a target to start from, and the check of a state
//! that a target has accepted.

use std::{io::Write, sync::LazyLock, time::Duration};

use crate::{
    ledger::{
        Snapshot, State,
        model::{Model, Traffic},
    },
    store::{backup, codec},
};

pub const SAMPLES: u8 = 16;

pub struct Sample {
    pub state: Snapshot,
    /// Commits that can follow it, one after the other.
    pub commits: Vec<Vec<u8>>,
    model: Model,
}

impl Sample {
    /// Any byte names one.
    pub fn get(number: u8) -> &'static Self {
        static ALL: LazyLock<Vec<Sample>> =
            LazyLock::new(|| (0..SAMPLES.into()).map(Sample::new).collect());
        &ALL[usize::from(number % SAMPLES)]
    }

    /// The one that an input's first byte names, and the rest of the input.
    pub fn named_by(input: &[u8]) -> Option<(&'static Self, &[u8])> {
        input.split_first().map(|(&number, rest)| (Self::get(number), rest))
    }

    /// One seed for each sample, after the byte that names it.
    pub fn seeds(seed: impl Fn(&Self) -> Vec<u8>) -> Vec<Vec<u8>> {
        (0..SAMPLES).map(|number| [vec![number], seed(Self::get(number))].concat()).collect()
    }

    fn new(seed: u64) -> Self {
        let (mut traffic, mut model) = (Traffic::new(seed), Model::new());
        let mut state = State::default();
        for _ in 0..30 {
            commit(&mut traffic, &mut model, &mut state);
        }
        let (snapshot, sampled) = (state.snapshot(), model.clone());
        let commits = (0..8).map(|_| commit(&mut traffic, &mut model, &mut state)).collect();
        Self { state: snapshot, commits, model: sampled }
    }

    /// Makes some calls on `state`, which is much like this sample, and then reads it back.
    pub fn serve(&self, mut state: State) {
        let mut traffic = Traffic::new(state.replay_cost());
        for _ in 0..8 {
            state.advance(state.now() + traffic.pause(), &mut Vec::new());
            state.lapse_leases(&mut Vec::new());
            drop(state.execute(&traffic.request(&self.model), &mut Vec::new()));
            assert!(state.ledgers().all(|ledger| ledger.stats(state.now()).total > 0));
        }
        backup::through_bytes(&state.snapshot());
    }
}

fn commit(traffic: &mut Traffic, model: &mut Model, state: &mut State) -> Vec<u8> {
    let (now, mut changes) = (state.now() + Duration::from_millis(300), Vec::new());
    state.advance(now, &mut changes);
    state.lapse_leases(&mut changes);
    model.advance(now);
    model.lapse_leases();
    for _ in 0..3 {
        model.excuse_lateness();
        let request = traffic.request(model);
        assert_eq!(state.execute(&request, &mut changes).ok(), model.execute(&request));
    }
    model.excuse_lateness();
    codec::encoded(&(now, changes))
}

pub fn image_of(state: &Snapshot) -> Vec<u8> {
    let mut image = Vec::new();
    codec::write_image(state, |frame| image.write_all(frame)).expect("a Vec takes any bytes");
    image
}
