//! A checkpoint's image in memory, freed as it is decoded.

use std::{
    collections::VecDeque,
    io::{self, Read},
};

use super::shortage::require_memory;

/// Large enough that the allocator maps each block by itself, and so can give it back whole.
const BLOCK_BYTES: usize = 256 << 10;
/// More than the state grows by when a block of the image or of the journal is decoded.
const DECODED_BLOCK_BYTES: usize = 2 << 20;

#[derive(Default)]
pub struct ImageBuffer {
    blocks: VecDeque<Vec<u8>>,
    /// How much of the first block has been read.
    offset: usize,
    headroom: Headroom,
}

impl ImageBuffer {
    pub fn append(&mut self, page: &[u8]) -> io::Result<()> {
        match self.blocks.back_mut() {
            Some(block) if block.len() + page.len() <= BLOCK_BYTES => block.extend_from_slice(page),
            _ => {
                let mut block = Vec::new();
                block.try_reserve_exact(BLOCK_BYTES).map_err(|_| io::ErrorKind::OutOfMemory)?;
                block.extend_from_slice(page);
                self.blocks.push_back(block);
            }
        }
        Ok(())
    }
}

impl Read for ImageBuffer {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.blocks.front().is_some_and(|block| self.offset == block.len()) {
            self.blocks.pop_front();
            self.offset = 0;
        }
        let Some(block) = self.blocks.front() else { return Ok(0) };
        let count = (&block[self.offset..]).read(buffer)?;
        self.offset += count;
        self.headroom.require_for(count)?;
        Ok(count)
    }
}

/// Looks ahead for memory as bytes are decoded, so that running out is an error and not an abort.
#[derive(Default)]
pub struct Headroom {
    unchecked_bytes: usize,
}

impl Headroom {
    pub fn require_for(&mut self, bytes: usize) -> io::Result<()> {
        self.unchecked_bytes += bytes;
        if self.unchecked_bytes >= BLOCK_BYTES {
            self.unchecked_bytes = 0;
            require_memory(DECODED_BLOCK_BYTES + 2 * bytes)?;
        }
        Ok(())
    }
}
