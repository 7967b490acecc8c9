//! The stored format of a volume. `docs/format.md` describes it.

use std::{
    io,
    net::IpAddr,
    num::NonZeroU64,
    ops::Range,
    time::{Duration, SystemTime},
};

use serde::{Deserialize, Serialize, de::DeserializeOwned};
use sha2::{Digest, Sha256};
use xxhash_rust::xxh3::xxh3_64;

use super::free_space::END;
use crate::{Generation, Grant, Handle, node::damaged};

pub const FORMAT_VERSION: u32 = 2;
/// A file is stored in chunks of this length.
pub const CHUNK_BYTES: u64 = 64 << 10;
/// The chunks of a file that was written in format 1 keep this length until it is next emptied.
const FORMAT_1_CHUNK_BYTES: u64 = CHUNK_BYTES - 64;
/// A chunk up to this length is kept in the index, and a longer one in a block.
pub const MAX_INLINE_BYTES: usize = 1024;
/// A block takes whole pages.
pub const PAGE_BYTES: u64 = 4096;
/// The cookies below this are left for the start of a listing, `.` and `..`.
const FIRST_COOKIE: u64 = 3;
/// Bounds what decoding allocates. The longest record is the list of exports.
const MAX_RECORD_BYTES: usize = 4 << 20;

/// Bytes to bytes, so that the format owes nothing to redb's encodings.
pub type Bytes = &'static [u8];
pub type Definition = redb::TableDefinition<'static, Bytes, Bytes>;

/// The volume's own records, under the keys below.
pub const HEAD: Definition = Definition::new("head");
/// Handle to [`Object`].
pub const OBJECTS: Definition = Definition::new("objects");
/// Directory, cookie and name to handle.
pub const ENTRIES: Definition = Definition::new("entries");
/// Handle and index to bytes. What a chunk lacks, or a missing chunk, reads as zeros.
pub const CHUNKS: Definition = Definition::new("chunks");
/// Handle and index to [`Block`], for the chunks that are not in [`CHUNKS`].
pub const BLOCKS: Definition = Definition::new("blocks");
/// Handle and directory to how many names it has there, apart from one in its `parent`.
pub const LINKS: Definition = Definition::new("links");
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
/// The ids of the keys that it has been served with, and that the ledger no longer has.
pub const RETIRED_KEYS_KEY: &[u8] = b"retired keys";
pub const EXPORTS_KEY: &[u8] = b"exports";
/// Present from leaving format 1 until directories are counted and long chunks are in blocks.
pub const MIGRATING_KEY: &[u8] = b"migrating";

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

/// One of the ledger's exports, whose root is or was in this volume.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Export {
    pub name: String,
    pub number: u32,
    /// Its handle and generation.
    pub root: [NonZeroU64; 2],
    /// Each is an address and the length of its prefix. Empty for any client.
    pub networks: Vec<(IpAddr, u8)>,
    pub read_only: bool,
    pub subtree_check: bool,
}

/// A chunk's place in the volume's file.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Block {
    pub offset: u64,
    pub length: u64,
    /// XXH3, of 64 bits.
    pub checksum: u64,
}

impl Block {
    pub fn of(offset: u64, bytes: &[u8]) -> Self {
        Self { offset, length: bytes.len() as u64, checksum: xxh3_64(bytes) }
    }

    pub fn decode(bytes: &[u8]) -> io::Result<Self> {
        match decode(bytes)? {
            block @ Self { offset: PAGE_BYTES..END, length: 1..=CHUNK_BYTES, .. } => Ok(block),
            _ => Err(damaged("a block is out of bounds")),
        }
    }

    pub fn pages(&self) -> Range<u64> {
        self.offset..self.offset + self.length.next_multiple_of(PAGE_BYTES)
    }
}

/// Nanoseconds since 1970.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Time(i128);

impl Time {
    /// The time now, but never this one again. Clients tell that an object has changed by its times,
    /// and a clock may stand still for some milliseconds.
    pub fn next(self) -> Self {
        const TICK_NANOS: i128 = 20_000_000;
        let Self(now) = SystemTime::now().into();
        Self(if (0..TICK_NANOS).contains(&(self.0 - now)) { self.0 + 1 } else { now })
    }
}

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
    /// A named pipe. This and the kinds below are made through NFS, and hold no bytes.
    Fifo,
    /// A Unix socket.
    Socket,
    /// A character device.
    CharDevice,
    /// A block device.
    BlockDevice,
}

impl Kind {
    pub(in crate::node) fn is_device(self) -> bool {
        matches!(self, Self::CharDevice | Self::BlockDevice)
    }
}

/// Add variants only at the end.
#[derive(Serialize, Deserialize)]
#[serde(remote = "Kind")]
enum StoredKind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Object {
    pub handle: NonZeroU64,
    pub generation: NonZeroU64,
    /// A directory that names it. The root is its own parent.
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
    /// The verifier of the exclusive NFS create that made it, by which a repeat of that call is known.
    /// The object's next change clears it.
    pub verifier: Option<[u8; 8]>,
    /// Its names. A directory has 2 and one for each directory in it, or 1 until those are counted.
    #[serde(skip)]
    pub links: u32,
    /// The major and minor number of a device.
    #[serde(skip)]
    pub device: [u32; 2],
    #[serde(skip)]
    pub chunk_bytes: u64,
}

impl Object {
    /// The fields that serde skips follow the others. A record of format 1 ends before them.
    pub fn encode(&self) -> Vec<u8> {
        encode(&(self, self.links, self.device, self.chunk_bytes))
    }

    pub fn decode(bytes: &[u8]) -> io::Result<Self> {
        let (object, rest) = decode_start(bytes).ok_or_else(unreadable)?;
        let (links, device, chunk_bytes) =
            if rest.is_empty() { (1, [0; 2], FORMAT_1_CHUNK_BYTES) } else { decode(rest)? };
        if links == 0 || ![CHUNK_BYTES, FORMAT_1_CHUNK_BYTES].contains(&chunk_bytes) {
            return Err(unreadable());
        }
        Ok(Self { links, device, chunk_bytes, ..object })
    }

    pub fn key(&self) -> [u8; 8] {
        self.handle.get().to_be_bytes()
    }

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

/// A name's position in its directory. It is a hash, since NFS resumes a listing from a cookie even
/// after that entry is gone. It has 63 bits, since many programs take it for signed.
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

fn unreadable() -> io::Error {
    damaged("a record cannot be read")
}

/// The record that `bytes` start with, and the rest.
pub fn decode_start<T: DeserializeOwned>(bytes: &[u8]) -> Option<(T, &[u8])> {
    let config = bincode::config::standard().with_limit::<MAX_RECORD_BYTES>();
    let (record, length) = bincode::serde::decode_from_slice(bytes, config).ok()?;
    Some((record, &bytes[length..]))
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    match decode_start(bytes) {
        Some((record, [])) => Ok(record),
        _ => Err(unreadable()),
    }
}
