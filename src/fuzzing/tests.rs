//! Each target on its seeds, on mutations of them, and on the inputs that once made it panic.

use std::{fs, path::Path};

use rand::{RngExt, SeedableRng, rngs::SmallRng, seq::IndexedRandom};

use super::*;

const CASES: u64 = 20_000;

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

fn fuzz(target: &Target) {
    let found = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fuzz").join(target.name);
    for file in fs::read_dir(found).into_iter().flatten() {
        let path = file.unwrap().path();
        println!("{path:?}");
        (target.run)(&fs::read(path).unwrap());
    }

    let (seeds, mut rng) = ((target.seeds)(), SmallRng::seed_from_u64(0));
    for (number, seed) in seeds.iter().enumerate() {
        assert!((target.run)(seed), "seed {number} is refused");
    }
    let mut case = || mutated(seeds.choose(&mut rng).unwrap(), &mut rng);
    let accepted = (0..CASES).filter(|_| (target.run)(&case())).count() as u64;
    println!("{accepted} of {CASES} accepted");
    assert!((1..CASES).contains(&accepted), "the mutations are too wild, or do nothing");
}

#[test]
fn a_mutated_journal_is_refused_or_fit_to_serve() {
    fuzz(&JOURNAL);
}

#[test]
fn a_mutated_image_is_refused_or_fit_to_serve() {
    fuzz(&IMAGE);
}

#[test]
fn a_mutated_checkpoint_is_refused_or_fit_to_serve() {
    fuzz(&CHECKPOINT);
}

#[test]
fn a_mutated_backup_is_refused_or_fit_to_serve() {
    fuzz(&BACKUP);
}

#[test]
fn a_mutated_message_of_a_member_is_refused_or_fit_to_serve() {
    fuzz(&MEMBER_MESSAGE);
}

#[test]
fn a_mutated_request_is_refused_or_replays_to_the_same_state() {
    fuzz(&GRPC_REQUEST);
}

#[test]
fn a_mutated_orangefs_file_is_refused_in_plain_text_or_read() {
    fuzz(&ORANGEFS_FILE);
}

#[test]
fn mutated_text_is_refused_in_plain_text_or_means_what_it_prints() {
    fuzz(&TEXT);
}

#[cfg(feature = "node")]
#[test]
fn a_mutated_nfs_call_is_refused_or_decoded() {
    fuzz(&NFS_CALL);
}
