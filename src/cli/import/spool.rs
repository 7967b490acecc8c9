//! The handles in use, held in a temporary file between checking them and sending them.
//!
//! So memory stays bounded, a listing can come from a pipe, and what is sent is what was checked.

use std::{
    fs::File,
    io::{self, BufWriter, Read, Seek, Write},
};

use itertools::Itertools;
use xxhash_rust::xxh3::xxh3_64;

use crate::{Extent, MAX_EXTENTS};

const EXTENT_BYTES: usize = 16;

/// The same for the same handles, in any order and however they are cut into extents, since the
/// terms of neighbours cancel.
pub fn fingerprint(extent: Extent) -> u64 {
    xxh3_64(&extent.last.to_le_bytes()).wrapping_sub(xxh3_64(&(extent.first - 1).to_le_bytes()))
}

pub struct Spool {
    file: BufWriter<File>,
    pub extents: u64,
}

impl Spool {
    pub fn new() -> io::Result<Self> {
        Ok(Self { file: BufWriter::new(tempfile::tempfile()?), extents: 0 })
    }

    pub fn push(&mut self, extent: Extent) -> io::Result<()> {
        self.extents += 1;
        self.file.write_all([extent.first, extent.last].map(u64::to_le_bytes).as_flattened())
    }

    pub fn rewind(&mut self) -> io::Result<()> {
        self.file.rewind()
    }

    /// How many extents were read, and their handles as one request holds them. `None` at the end.
    pub fn next_chunk(&mut self) -> io::Result<Option<(u64, Vec<Extent>)>> {
        let mut bytes = Vec::new();
        self.file.get_ref().take((MAX_EXTENTS * EXTENT_BYTES) as u64).read_to_end(&mut bytes)?;
        let numbers = bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes);
        let extents =
            numbers.tuples().map(|(first, last)| Extent { first, last }).sorted_unstable();
        let joined = extents.coalesce(|a, b| a.join(b).ok_or((a, b))).collect();
        Ok((!bytes.is_empty()).then_some(((bytes.len() / EXTENT_BYTES) as u64, joined)))
    }
}
