//! Fuzz targets for what a start or a restore reads. The first byte of an input names the sample
//! that it goes with.

use std::io::Write;

use serde::{Serialize, Serializer, ser::SerializeTuple};
use sha2::{Digest, Sha256};

use super::{
    Recovered, Store, StoreId, backup, codec, label::LABEL_BYTES, simulated::SimulatedDisk,
};
use crate::{
    fuzzing::{
        Target, join,
        sample::{SAMPLES, Sample, image_of},
        split,
    },
    ledger::State,
};

const STORE: StoreId = StoreId([1; 16]);
/// Of a label, without its checksum.
const LABEL_FIELD_BYTES: usize = LABEL_BYTES - 8;

/// Records, and then bytes that follow the last of them in the file.
pub const JOURNAL: Target = Target {
    name: "journal",
    run: |input| with_sample(input, journal),
    seeds: || Sample::seeds(|sample| join(&sample.commits)),
};

/// The parts of an image, without the lengths that frame them in a store.
pub const IMAGE: Target = Target {
    name: "image",
    run: |input| with_sample(input, image),
    seeds: || {
        Sample::seeds(|sample| {
            let mut parts = Vec::new();
            let keep = |frame: &[u8]| parts.write_all(&join([&frame[4..]]));
            codec::write_image(&sample.state, keep).expect("a Vec takes any bytes");
            parts
        })
    },
};

/// A byte that names a page or the witness, and then what to put in its place.
pub const CHECKPOINT: Target =
    Target { name: "checkpoint", run: |input| with_sample(input, checkpoint), seeds: pages };

/// A backup file without its two checksums.
pub const BACKUP: Target = Target {
    name: "backup",
    run: |input| with_sample(input, restore),
    seeds: || {
        Sample::seeds(|sample| {
            let (origin, mut file) =
                (backup::Origin { store: STORE, commits: 9, unix_nanos: 7 }, Vec::new());
            backup::write(origin, &sample.state, |bytes| file.write_all(bytes)).unwrap();
            [&file[..LABEL_FIELD_BYTES], &[0; 8], &image_of(&sample.state)].concat()
        })
    },
};

fn with_sample(input: &[u8], decode: fn(&Sample, &[u8]) -> Option<State>) -> bool {
    let Some((sample, rest)) = Sample::named_by(input) else { return false };
    let Some(state) = decode(sample, rest) else { return false };
    sample.serve(state);
    true
}

fn stored(sample: &Sample) -> SimulatedDisk {
    let disk = SimulatedDisk::new(0);
    Store::create(disk.disk(), STORE, &sample.state.clone().into(), Vec::new()).unwrap();
    disk
}

fn start(disk: &SimulatedDisk) -> Option<State> {
    let recovered = Recovered::read(disk.disk()).ok()?;
    Some(Store::resume(recovered).expect("a store that was read can be written").2)
}

/// Bytes that bincode writes as they are.
struct Raw<'a>(&'a [u8]);

impl Serialize for Raw<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut tuple = serializer.serialize_tuple(self.0.len())?;
        for byte in self.0 {
            tuple.serialize_element(byte)?;
        }
        tuple.end()
    }
}

fn journal(sample: &Sample, input: &[u8]) -> Option<State> {
    let (disk, (records, rest)) = (stored(sample), split(input));
    let (mut store, ..) = Store::resume(Recovered::read(disk.disk()).unwrap()).unwrap();
    for record in records {
        store.reserve(record.len() as u64).unwrap();
        store.commit(&Raw(record)).unwrap();
    }
    let end = store.journal.position();
    disk.disk().journals[usize::from(end.file)].write_at(rest, end.offset).unwrap();
    start(&disk)
}

fn image(_: &Sample, input: &[u8]) -> Option<State> {
    let frame = |part: &[u8]| [&(part.len() as u32).to_le_bytes(), part].concat();
    let image: Vec<u8> = split(input).0.into_iter().flat_map(frame).collect();
    codec::read_image(&mut &image[..]).ok().filter(|state| state.audit().is_ok())
}

/// The witness, the head, and the end of the manifest.
fn pages() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for number in 0..SAMPLES {
        let disk = stored(Sample::get(number));
        let machine = disk.machine();
        seeds.push([&[number, 0], &machine.files[0].stable[..LABEL_FIELD_BYTES]].concat());
        for (which, key) in [(1, 0), (2, machine.pages.len() as u64 - 1)] {
            let page = codec::unseal(&machine.pages[&key], key).unwrap();
            seeds.push([&[number, which], page].concat());
        }
    }
    seeds
}

fn checkpoint(sample: &Sample, input: &[u8]) -> Option<State> {
    let (disk, (&which, bytes)) = (stored(sample), input.split_first()?);
    if let Some(back) = which.checked_sub(1) {
        let pages = &mut disk.machine().pages;
        let count = pages.len() as u64;
        let key = (count - u64::from(back) % count) % count;
        pages.insert(key, codec::seal(bytes.into(), key));
    } else {
        disk.disk().witness.write_at(&codec::seal(bytes.into(), 0), 0).unwrap();
    }
    start(&disk)
}

fn restore(_: &Sample, input: &[u8]) -> Option<State> {
    let (label, rest) = input.split_at_checked(LABEL_FIELD_BYTES)?;
    let mut file = [&codec::seal(label.into(), 0), rest].concat();
    file.extend(Sha256::digest(&file));
    backup::read(&file[..]).ok().map(|(_, state)| state)
}
