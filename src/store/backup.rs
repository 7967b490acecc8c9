//! The backup file: a label, the time, the state's image and a SHA-256 of them all.
//!
//! It owes nothing to sled's format.

use std::{
    io::{self, Read},
    time::SystemTime,
};

use sha2::{Digest, Sha256};

use super::{
    Error, StoreId, codec,
    error::Context,
    label::{LABEL_BYTES, Label},
};
use crate::ledger::{Snapshot, State};

const MAGIC: &[u8; 8] = b"TROVEBAK";

/// Where and when a backup was taken.
#[derive(Clone, Copy, Debug)]
pub struct Origin {
    pub store: StoreId,
    pub commits: u64,
    pub unix_nanos: u64,
}

/// The wall clock, or 0 if it is set outside the years 1970 to 2262.
pub fn unix_nanos() -> u64 {
    let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    i64::try_from(since_epoch.as_nanos()).map_or(0, i64::cast_unsigned)
}

pub fn write<E>(
    origin: Origin,
    snapshot: &Snapshot,
    mut out: impl FnMut(&[u8]) -> Result<(), E>,
) -> Result<(), E> {
    let mut hasher = Sha256::new();
    let mut hashed = |bytes: &[u8]| {
        hasher.update(bytes);
        out(bytes)
    };
    let label = Label { format: snapshot.format(), store: origin.store, commit: origin.commits };
    hashed(&label.encode(MAGIC))?;
    hashed(&origin.unix_nanos.to_le_bytes())?;
    codec::write_image(snapshot, hashed)?;
    out(&hasher.finalize())
}

/// Like `write`, in pieces of this many bytes. The last may be shorter.
pub fn write_pieces<E>(
    origin: Origin,
    snapshot: &Snapshot,
    piece_bytes: usize,
    mut out: impl FnMut(Vec<u8>) -> Result<(), E>,
) -> Result<(), E> {
    let mut piece = Vec::new();
    write(origin, snapshot, |bytes| {
        piece.extend_from_slice(bytes);
        while piece.len() > piece_bytes {
            let rest = piece.split_off(piece_bytes);
            out(std::mem::replace(&mut piece, rest))?;
        }
        Ok(())
    })?;
    out(piece)
}

#[cfg(any(test, fuzzing))]
pub fn through_bytes(snapshot: &Snapshot) -> State {
    let (origin, mut file) =
        (Origin { store: StoreId::default(), commits: 0, unix_nanos: 0 }, vec![]);
    write(origin, snapshot, |bytes| io::Write::write_all(&mut file, bytes)).unwrap();
    read(&file[..]).unwrap().1
}

/// Whether a backup of this many `bytes` has the checksum that it ends with. It builds no state.
pub fn is_intact(mut input: impl Read, bytes: u64) -> io::Result<bool> {
    let (mut hasher, mut trailer) = (Sha256::new(), [0; 32]);
    io::copy(&mut input.by_ref().take(bytes.saturating_sub(trailer.len() as u64)), &mut hasher)?;
    input.read_exact(&mut trailer)?;
    Ok(trailer == hasher.finalize()[..])
}

/// Reads a backup and checks all of it.
pub fn read(input: impl Read) -> Result<(Origin, State), Error> {
    read_checked(HashingReader(input, Sha256::new())).map_err(|error| match error {
        Error::Damaged(cause) => Error::DamagedBackup(cause),
        other => other,
    })
}

fn read_checked(mut input: HashingReader<impl Read>) -> Result<(Origin, State), Error> {
    let (mut label, mut time) = ([0; LABEL_BYTES], [0; 8]);
    codec::read_exactly(&mut input, &mut label)?;
    let label = Label::decode(&label, MAGIC)?
        .ok_or_else(|| Error::Damaged("it does not begin as a trove-ledger backup does".into()))?;
    codec::read_exactly(&mut input, &mut time)?;
    let state = codec::read_image(&mut input)?;

    let HashingReader(rest, hasher) = input;
    let mut trailer = Vec::new();
    rest.take(33).read_to_end(&mut trailer).doing("read", "the backup")?;
    if trailer != hasher.finalize()[..] {
        return Err(Error::Damaged("it fails its checksum".into()));
    }
    if state.format() != label.format {
        return Err(Error::Damaged("its label and its content are of different formats".into()));
    }
    state.audit()?;
    let unix_nanos = u64::from_le_bytes(time);
    Ok((Origin { store: label.store, commits: label.commit, unix_nanos }, state))
}

struct HashingReader<R>(R, Sha256);

impl<R: Read> Read for HashingReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        self.1.update(&buffer[..count]);
        Ok(count)
    }
}
