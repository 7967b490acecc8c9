//! Seeded mutation fuzzing of the decoders. Checksums are made good after each mutation, so the
//! damage reaches the decoders, the image builder and the replay. Whatever is then accepted must
//! be a state that can be served and stored again.
//!
//! `FUZZ_CASES=n` sets the length of the run.

use std::time::Duration;

use rand::{RngExt, rngs::SmallRng, seq::IndexedRandom};
use sha2::{Digest, Sha256};

use super::{Recovered, Store, StoreId, backup, codec, simulated::SimulatedDisk};
use crate::{
    extent::Extent,
    ledger::{
        Change, LedgerTime, State,
        model::{Model, Traffic},
    },
};

const CASES_PER_SEED: u64 = 500;

fn mutated(bytes: &[u8], rng: &mut SmallRng) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..*[1, 1, 1, 2, 5].choose(rng).unwrap() {
        let at = rng.random_range(0..=bytes.len());
        let end = bytes.len().min(at + rng.random_range(1..10));
        // 253 starts an eight-byte number in bincode.
        let widest = [253, 255, 255, 255, 255, 255, 255, 255, 255];
        match (rng.random_range(0..8), bytes.get_mut(at)) {
            (0 | 1, Some(byte)) => *byte ^= 1 << rng.random_range(0..8),
            (2 | 3, Some(byte)) => *byte = byte.wrapping_add(*[1, 255].choose(rng).unwrap()),
            (4, Some(_)) => drop(bytes.splice(at..=at, widest)),
            (5, _) => drop(bytes.splice(at..end, widest)),
            (6, _) => drop(bytes.drain(at..end)),
            _ => bytes.extend_from_within(at..end),
        }
    }
    bytes
}

fn backup_of(state: &State) -> Vec<Vec<u8>> {
    let (origin, mut pieces) =
        (backup::Origin { store: StoreId([1; 16]), commits: 0, unix_nanos: 0 }, vec![]);
    backup::write(origin, &state.snapshot(), |piece| {
        pieces.push(piece.to_vec());
        Ok::<(), ()>(())
    })
    .unwrap();
    pieces
}

struct Fuzzer {
    traffic: Traffic,
    model: Model,
    state: State,
    accepted: u64,
}

impl Fuzzer {
    /// Returns the changes, as one commit.
    fn live(&mut self, requests: usize) -> Vec<Change> {
        let (now, mut changes) = (self.state.now() + Duration::from_millis(300), Vec::new());
        self.state.advance(now, &mut changes);
        self.state.lapse_leases(&mut changes);
        self.model.advance(now);
        self.model.lapse_leases();
        for _ in 0..requests {
            self.model.excuse_lateness();
            let request = self.traffic.request(&self.model);
            assert_eq!(
                self.state.execute(&request, &mut changes).ok(),
                self.model.execute(&request)
            );
        }
        self.model.excuse_lateness();
        changes
    }

    fn serve(&mut self, mut state: State) {
        self.accepted += 1;
        for _ in 0..10 {
            state.advance(state.now() + self.traffic.pause(), &mut Vec::new());
            state.lapse_leases(&mut Vec::new());
            let _ = state.execute(&self.traffic.request(&self.model), &mut Vec::new());
            assert!(state.ledgers().all(|ledger| ledger.stats(state.now()).total > 0));
        }
        backup::read(&backup_of(&state).concat()[..]).expect("a served state can be read back");
    }
}

fn fuzz(case: impl Fn(&mut Fuzzer)) {
    let cases = std::env::var("FUZZ_CASES").map_or(20_000, |text| text.parse().unwrap());
    let mut accepted = 0;
    for seed in 0..cases / CASES_PER_SEED {
        println!("seed {seed}");
        let (traffic, model, state) = (Traffic::new(seed), Model::new(), State::default());
        let mut fuzzer = Fuzzer { traffic, model, state, accepted: 0 };
        for _ in 0..20 {
            fuzzer.live(2);
        }
        (0..CASES_PER_SEED).for_each(|_| case(&mut fuzzer));
        accepted += fuzzer.accepted;
    }
    println!("{accepted} of {cases} accepted");
    assert!(accepted > 0 && accepted < cases, "the mutations are too wild, or do nothing");
}

#[test]
fn mutated_backups_are_refused_or_fit_to_serve() {
    fuzz(|fuzzer| {
        let (mut pieces, rng) = (backup_of(&fuzzer.state), &mut fuzzer.traffic.rng);
        pieces.pop();
        let (index, other) = (rng.random_range(2..pieces.len()), rng.random_range(2..pieces.len()));
        match rng.random_range(0..10) {
            0 => pieces.swap(index, other),
            1 => pieces[index] = pieces[other].clone(),
            2 => pieces[other - 2] = mutated(&pieces[other - 2], rng),
            _ => {
                let part = mutated(&pieces[index][4..], rng);
                pieces[index] = [&(part.len() as u32).to_le_bytes(), &part[..]].concat();
            }
        }
        let mut file = pieces.concat();
        file.extend(Sha256::digest(&file));
        if let Ok((_, state)) = backup::read(&file[..]) {
            fuzzer.serve(state);
        }
    });
}

#[test]
fn mutated_commits_are_refused_or_fit_to_serve() {
    fuzz(|fuzzer| {
        let mut state = backup::read(&backup_of(&fuzzer.state).concat()[..]).unwrap().1;
        let (changes, mut record) = (fuzzer.live(4), Vec::new());
        codec::encode(&(fuzzer.state.now(), changes), &mut record);
        let record = mutated(&record, &mut fuzzer.traffic.rng);
        if let Ok((time, changes)) = codec::decode::<(LedgerTime, Vec<Change>)>(&record, "it")
            && state.replay(time, &changes).is_ok()
            && state.audit().is_ok()
        {
            fuzzer.serve(state);
        }
    });
}

#[test]
fn mutated_checkpoints_and_files_are_refused_or_fit_to_serve() {
    fuzz(|fuzzer| {
        let disk = SimulatedDisk::new(0);
        Store::create(disk.disk(), StoreId([1; 16]), &fuzzer.state, Vec::new()).unwrap();
        {
            let (machine, rng) = (&mut *disk.machine(), &mut fuzzer.traffic.rng);
            // The head, the end of the manifest, or any page.
            let last = machine.pages.len() as u64 - 1;
            let key = *[0, 0, last, rng.random_range(0..=last)].choose(rng).unwrap();
            if rng.random_ratio(1, 5) {
                let file = &mut machine.files[rng.random_range(0..3)].stable;
                *file = mutated(&file[..44], rng);
                machine.restart(true);
            } else {
                let page = mutated(codec::unseal(&machine.pages[&key], key).unwrap(), rng);
                machine.pages.insert(key, codec::seal(page, key));
            }
        }
        if let Ok(recovered) = Recovered::read(disk.disk()) {
            fuzzer.serve(Store::resume(recovered).unwrap().2);
        }
    });
}

#[test]
fn mutated_range_text_is_refused_or_means_what_it_prints() {
    fuzz(|fuzzer| {
        let rng = &mut fuzzer.traffic.rng;
        let seed =
            ["3-99", "0x10-0xff", " 7 ", "1-18446744073709551615", "é-１"].choose(rng).unwrap();
        let text = String::from_utf8_lossy(&mutated(seed.as_bytes(), rng)).into_owned();
        match text.parse::<Extent>() {
            Ok(extent) => {
                assert_eq!(extent.to_string().parse(), Ok(extent));
                fuzzer.accepted += 1;
            }
            Err(error) => assert!(!error.to_string().contains(char::is_control), "{error}"),
        }
    });
}
