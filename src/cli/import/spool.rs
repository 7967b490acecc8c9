//! The handles in use, held in a temporary file between checking them and sending them.
//!
//! So memory stays bounded, a listing can come from a pipe, and what is sent is what was checked.

use std::{
    fs::File,
    io::{self, BufWriter, Read, Seek, Write},
};

use itertools::Itertools;

use crate::{Extent, MAX_EXTENTS, cli::Failure, extent::joined};

const EXTENT_BYTES: usize = 16;

pub fn spool_failed(error: io::Error) -> Failure {
    Failure::Other(format!(
        "cannot use a temporary file: {error}; set TMPDIR to a folder with room"
    ))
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

    /// Reads as many extents as one request holds. Returns how many it read, and those extents
    /// sorted and joined. `None` at the end.
    pub fn next_chunk(&mut self) -> io::Result<Option<(u64, Vec<Extent>)>> {
        let mut bytes = Vec::new();
        self.file.get_ref().take((MAX_EXTENTS * EXTENT_BYTES) as u64).read_to_end(&mut bytes)?;
        let numbers = bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes);
        let extents = numbers.tuples().map(|(first, last)| Extent { first, last }).collect_vec();
        Ok((!extents.is_empty()).then(|| (extents.len() as u64, joined(extents))))
    }
}
