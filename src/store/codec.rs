//! Values to bytes and back: bincode, checksums, and the framing of a state's image.

use std::io::{self, Read};

use bincode::{
    config::{self, Config},
    enc::write::SizeWriter,
};
use serde::{Serialize, de::DeserializeOwned};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Error, error::Context};
use crate::ledger::{Change, FormatVersion, LedgerTime, Snapshot, State, StateBuilder};

/// The most that one commit record or one part of an image may take. The writer's batches and the
/// image's parts stay far below it.
pub const MAX_RECORD_BYTES: usize = 16 << 20;
const CHECKSUM_BYTES: usize = 8;

fn bincode_config() -> impl Config {
    // The limit counts each number at its full width.
    config::standard().with_limit::<{ MAX_RECORD_BYTES * 8 }>()
}

pub fn encoded(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode(value, &mut bytes);
    bytes
}

pub fn encode(value: &impl Serialize, out: &mut Vec<u8>) {
    bincode::serde::encode_into_std_write(value, out, bincode_config())
        .expect("our types serialize, and a Vec takes any bytes");
}

pub fn encoded_len(value: &impl Serialize) -> usize {
    let mut size = SizeWriter::default();
    bincode::serde::encode_into_writer(value, &mut size, bincode_config())
        .expect("our types serialize");
    size.bytes_written
}

/// `what` names the bytes in the error.
pub fn decode<T: DeserializeOwned>(mut bytes: &[u8], what: &str) -> Result<T, Error> {
    let value = decode_next(&mut bytes, what)?;
    bytes
        .is_empty()
        .then_some(value)
        .ok_or_else(|| Error::Damaged(format!("{what} has bytes left over")))
}

/// Takes one value off the front of `bytes`.
pub fn decode_next<T: DeserializeOwned>(bytes: &mut &[u8], what: &str) -> Result<T, Error> {
    let (value, used) = bincode::serde::decode_from_slice(bytes, bincode_config())
        .map_err(|error| Error::Damaged(format!("{what} cannot be decoded ({error})")))?;
    *bytes = &bytes[used..];
    Ok(value)
}

/// Repeats a commit, which is a time and its changes.
pub fn replay(state: &mut State, commit: &[u8]) -> Result<(), Error> {
    let (time, changes): (LedgerTime, Vec<Change>) = decode(commit, "a commit")?;
    Ok(state.replay(time, &changes)?)
}

/// The version that a commit raises the format to, if it does.
pub fn upgrade_in(commit: &[u8]) -> Option<FormatVersion> {
    let (_, changes): (LedgerTime, Vec<Change>) = decode(commit, "").ok()?;
    changes.iter().find_map(Change::upgrade)
}

/// Appends a checksum. The seed ties the bytes to the place they belong in.
pub fn seal(mut bytes: Vec<u8>, seed: u64) -> Vec<u8> {
    bytes.extend(xxh3_64_with_seed(&bytes, seed).to_le_bytes());
    bytes
}

pub fn unseal(sealed: &[u8], seed: u64) -> Option<&[u8]> {
    let (bytes, checksum) = sealed.split_last_chunk::<CHECKSUM_BYTES>()?;
    (xxh3_64_with_seed(bytes, seed) == u64::from_le_bytes(*checksum)).then_some(bytes)
}

/// Passes each part of the image to `write` as a frame: its length, then its bytes.
pub fn write_image<E>(
    snapshot: &Snapshot,
    mut write: impl FnMut(&[u8]) -> Result<(), E>,
) -> Result<(), E> {
    let mut frame = Vec::new();
    snapshot.parts(|part| {
        frame.clear();
        frame.extend([0; 4]);
        encode(&part, &mut frame);
        let length = frame.len() as u32 - 4;
        frame[..4].copy_from_slice(&length.to_le_bytes());
        write(&frame)
    })
}

/// Reads frames up to the image's last. The state has not been audited.
pub fn read_image(input: &mut impl Read) -> Result<State, Error> {
    let (mut builder, mut frame) = (StateBuilder::default(), Vec::new());
    loop {
        let mut length = [0; 4];
        read_exactly(input, &mut length)?;
        let length = u32::from_le_bytes(length) as usize;
        if length > MAX_RECORD_BYTES {
            return Err(Error::Damaged(format!("a part of the image claims {length} bytes")));
        }
        frame.resize(length, 0);
        read_exactly(input, &mut frame)?;
        if let Some(state) = builder.push(decode(&frame, "a part of the image")?)? {
            return Ok(state);
        }
    }
}

pub fn read_exactly(input: &mut impl Read, buffer: &mut [u8]) -> Result<(), Error> {
    match input.read_exact(buffer) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
            Err(Error::Damaged("its data ends too soon".into()))
        }
        read => read.doing("read", "the data"),
    }
}
