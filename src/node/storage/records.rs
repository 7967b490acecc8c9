//! The stored format of a volume. `docs/format.md` describes it.

use std::{
    io,
    num::NonZeroU64,
    time::{Duration, SystemTime},
};

use serde::{Deserialize, Serialize, de::DeserializeOwned};
use sha2::{Digest, Sha256};

use crate::{Generation, Grant, Handle, node::damaged};

pub const FORMAT_VERSION: u32 = 1;
/// With its key and redb's header, a whole chunk fills a page of 64 KiB.
pub const CHUNK_BYTES: u64 = (64 << 10) - 64;
/// The cookies below this are left for the start of a listing, `.` and `..`.
pub const FIRST_COOKIE: u64 = 3;
const MAX_RECORD_BYTES: usize = 1 << 16;

/// Bytes to bytes, so that the format owes nothing to redb's encodings.
pub type Bytes = &'static [u8];
type Definition = redb::TableDefinition<'static, Bytes, Bytes>;

/// The volume's own records, under the keys below.
pub const HEAD: Definition = Definition::new("head");
/// Handle to [`Object`].
pub const OBJECTS: Definition = Definition::new("objects");
/// Directory, cookie and name to handle.
pub const ENTRIES: Definition = Definition::new("entries");
/// Handle and index to bytes. What a chunk lacks, or a missing chunk, reads as zeros.
pub const CHUNKS: Definition = Definition::new("chunks");
/// The handle and generation of each deleted object that the ledger has not been told of.
pub const DELETED: Definition = Definition::new("deleted");

pub const FORMAT_KEY: &[u8] = b"format";
pub const LABEL_KEY: &[u8] = b"label";
/// Absent until the ledger has given the root its handle.
pub const ROOT_KEY: &[u8] = b"root";
/// How often it has been attached, which tells an old copy. Absent for never.
pub const ATTACHMENTS_KEY: &[u8] = b"attachments";
/// Absent until the volume has been served.
pub const SIGNING_KEY: &[u8] = b"signing";

/// Fixed when the volume is made.
#[derive(Debug, Serialize, Deserialize)]
pub struct Label {
    pub id: [u8; 16],
    pub ledger: String,
    pub owner: String,
}

/// What it takes to check tokens while the ledger is down.
#[derive(Serialize, Deserialize)]
pub struct StoredSigning {
    pub ledger_number: u32,
    pub keys: String,
}

/// Nanoseconds since 1970.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Time(i128);

/// What an object is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Kind {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
}

/// Add variants only at the end.
#[derive(Serialize, Deserialize)]
#[serde(remote = "Kind")]
enum StoredKind {
    File,
    Directory,
    Symlink,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Object {
    pub handle: NonZeroU64,
    pub generation: NonZeroU64,
    /// The root is its own parent.
    pub parent: NonZeroU64,
    #[serde(with = "StoredKind")]
    pub kind: Kind,
    /// Bytes, or a directory's entries. A link's target is stored as a file's bytes are.
    pub size: u64,
    /// The bytes in its chunks.
    pub stored: u64,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    /// Of the exclusive NFS create that made it, which tells a repeat of that call from another.
    pub verifier: Option<[u8; 8]>,
}

impl Object {
    pub fn id(&self) -> Grant {
        grant(self.handle.get(), self.generation.get()).expect("neither is 0")
    }

    pub fn is_root(&self) -> bool {
        self.parent == self.handle
    }
}

pub fn grant(handle: u64, generation: u64) -> Option<Grant> {
    Some(Grant::new(Handle::new(handle)?, Generation::new(generation)?))
}

/// The handle and the generation.
pub fn numbers(id: Grant) -> [NonZeroU64; 2] {
    [id.first().get(), id.generation().get()].map(|it| NonZeroU64::new(it).expect("neither is 0"))
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        Self(match time.duration_since(SystemTime::UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        })
    }
}

impl From<Time> for SystemTime {
    fn from(Time(nanos): Time) -> Self {
        let span = Duration::from_nanos_u128(nanos.unsigned_abs().min(Duration::MAX.as_nanos()));
        let shift = if nanos < 0 { Self::checked_sub } else { Self::checked_add };
        shift(&Self::UNIX_EPOCH, span).unwrap_or(Self::UNIX_EPOCH)
    }
}

/// A key of two numbers, which sorts as they do.
pub fn pair(first: u64, second: u64) -> [u8; 16] {
    (u128::from(first) << 64 | u128::from(second)).to_be_bytes()
}

/// The two numbers that a key starts with, and the rest.
pub fn split(key: &[u8]) -> io::Result<(u64, u64, &[u8])> {
    let (numbers, rest) = key.split_first_chunk().ok_or_else(|| damaged("a key is cut short"))?;
    let both = u128::from_be_bytes(*numbers);
    Ok(((both >> 64) as u64, both as u64, rest))
}

/// A name's place in its directory. NFS goes on with a listing from a number, also after the entry
/// that it came with is gone, and many programs take that number for signed.
pub fn cookie(name: &[u8]) -> u64 {
    let digest: [u8; 32] = Sha256::digest(name).into();
    (digest[..8].iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte)) >> 1).max(FIRST_COOKIE)
}

pub fn entry_key(directory: NonZeroU64, name: &[u8]) -> Vec<u8> {
    [&pair(directory.get(), cookie(name)), name].concat()
}

pub fn encode(record: &impl Serialize) -> Vec<u8> {
    bincode::serde::encode_to_vec(record, bincode::config::standard()).expect("a record encodes")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    let config = bincode::config::standard().with_limit::<MAX_RECORD_BYTES>();
    match bincode::serde::decode_from_slice(bytes, config) {
        Ok((record, length)) if length == bytes.len() => Ok(record),
        _ => Err(damaged("a record cannot be read")),
    }
}
