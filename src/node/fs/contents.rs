//! The steps that change a file's bytes.

use std::io::{self, ErrorKind};

use super::change::Edit;
use crate::node::{
    refuse,
    storage::{
        records::{self, Block, CHUNK_BYTES, MAX_INLINE_BYTES, Object, pair},
        store::Stored,
    },
};

pub const MAX_FILE_BYTES: u64 = i64::MAX as u64;
/// A generous estimate of a chunk's record in the index, without any inline bytes.
const RECORD_BYTES: u64 = 96;

/// The end of `length` bytes at `offset`, if a file may be that long.
fn end_of(offset: u64, length: usize) -> io::Result<u64> {
    match offset.checked_add(length as u64) {
        Some(end @ ..=MAX_FILE_BYTES) => Ok(end),
        _ => refuse(ErrorKind::FileTooLarge, format!("a file has at most {MAX_FILE_BYTES} bytes")),
    }
}

impl Edit<'_, '_> {
    /// The caller saves the object.
    pub fn put_chunk(&mut self, object: &mut Object, index: u64, bytes: &[u8]) -> io::Result<()> {
        let (key, length) = (pair(object.handle.get(), index), bytes.len() as u64);
        let inline =
            self.tables.chunks.remove(&key[..]).stored()?.map(|it| it.value().len() as u64);
        let replaced = if bytes.len() <= MAX_INLINE_BYTES {
            self.writer.claim_index(RECORD_BYTES + 2 * length)?;
            self.tables.chunks.insert(&key[..], bytes).stored()?;
            self.tables.blocks.remove(&key[..]).stored()?
        } else {
            self.writer.claim_index(RECORD_BYTES)?;
            let block = records::encode(&self.writer.write_block(bytes)?);
            self.tables.blocks.insert(&key[..], &*block).stored()?
        };
        let mut had = inline.unwrap_or(0);
        if let Some(old) = replaced {
            let old = Block::decode(old.value())?;
            self.writer.drop_pages(old.pages());
            had += old.length;
        }
        object.stored = object.stored.saturating_sub(had).saturating_add(length);
        Ok(())
    }

    fn chunk(&self, object: &Object, index: u64) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.tables.each_chunk(object, [index; 2], |_, chunk| {
            bytes = self.tables.bytes(&chunk)?;
            Ok(())
        })?;
        Ok(bytes)
    }

    pub fn write(&mut self, object: &mut Object, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        let (end, mut rest, chunk_bytes) =
            (end_of(offset, bytes.len())?, bytes, object.chunk_bytes);
        while !rest.is_empty() {
            let at = end - rest.len() as u64;
            let (index, start) = (at / chunk_bytes, (at % chunk_bytes) as usize);
            let piece;
            (piece, rest) = rest.split_at(rest.len().min(chunk_bytes as usize - start));
            let reaches_the_end = piece.len() as u64 == chunk_bytes || end >= object.size;
            if start == 0 && reaches_the_end {
                self.put_chunk(object, index, piece)?;
            } else {
                let mut chunk = self.chunk(object, index)?;
                chunk.resize(chunk.len().max(start + piece.len()), 0);
                chunk[start..][..piece.len()].copy_from_slice(piece);
                self.put_chunk(object, index, &chunk)?;
            }
        }
        (object.size, object.modified) = (object.size.max(end), self.now);
        self.save(object)
    }

    /// Growing makes a hole, which takes no space. Cutting works on a full disk.
    pub fn resize(&mut self, object: &mut Object, size: u64) -> io::Result<()> {
        end_of(size, 0)?;
        if size < object.size {
            self.drop_chunks(object, size.div_ceil(object.chunk_bytes))?;
            self.shorten_chunk(object, size / object.chunk_bytes, size % object.chunk_bytes)?;
        }
        if size == 0 {
            object.chunk_bytes = CHUNK_BYTES;
        }
        (object.size, object.modified) = (size, self.now);
        self.save(object)
    }

    fn shorten_chunk(&mut self, object: &mut Object, index: u64, length: u64) -> io::Result<()> {
        let (key, bytes) = (pair(object.handle.get(), index), self.chunk(object, index)?);
        let Some((kept, lost @ [_, ..])) = bytes.split_at_checked(length as usize) else {
            return Ok(());
        };
        object.stored = object.stored.saturating_sub(lost.len() as u64);
        let old = self.tables.blocks.remove(&key[..]).stored()?.map(|it| Block::decode(it.value()));
        let mut pages = old.transpose()?.map_or(0..0, |old| old.pages());
        if pages.is_empty() || kept.len() <= MAX_INLINE_BYTES {
            self.tables.chunks.insert(&key[..], kept).stored()?;
        } else {
            let block = Block::of(pages.start, kept);
            self.tables.blocks.insert(&key[..], &*records::encode(&block)).stored()?;
            pages.start = block.pages().end;
        }
        self.writer.drop_pages(pages);
        Ok(())
    }

    /// Drops the chunks from index `first` on. The caller saves or deletes the object.
    pub fn drop_chunks(&mut self, object: &mut Object, first: u64) -> io::Result<()> {
        let [first, last] = [first, u64::MAX].map(|index| pair(object.handle.get(), index));
        let (keys, mut dropped) = (&first[..]..=&last[..], 0);
        let inline = self.tables.chunks.retain_in(keys.clone(), |_, bytes| {
            dropped += bytes.len() as u64;
            false
        });
        inline.stored()?;
        // Opening the volume has decoded each of these, so none fails here.
        let blocks = self.tables.blocks.retain_in(keys, |_, block| {
            if let Ok(block) = Block::decode(block) {
                self.writer.drop_pages(block.pages());
                dropped += block.length;
            }
            false
        });
        object.stored = object.stored.saturating_sub(dropped);
        blocks.stored()
    }
}
