//! The journal: one record per commit, in two files that take turns.
//!
//! The files are filled with zeros ahead of need and then overwritten, so a commit's sync has no
//! file metadata to store and cannot run out of space. Each record's checksum is seeded with the
//! one before it, which is what tells the end of the journal from the leftovers of an earlier turn.

use std::io::{self, BufReader, Read};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{
    Error, StoreId,
    codec::{self, MAX_RECORD_BYTES},
    disk::{File, FileReader, JOURNAL_FILES, is_out_of_space},
    error::Context,
};
use crate::sizes;

/// The length of the payload (4 bytes), then its checksum (8).
const HEADER_BYTES: usize = 12;

/// The place just after a commit.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Position {
    pub commit: u64,
    /// False for the first file, true for the second.
    pub file: bool,
    pub offset: u64,
    /// The commit's checksum, which seeds the next.
    pub chain: u64,
}

impl Position {
    fn after(self, payload_bytes: usize, chain: u64) -> Self {
        let offset = self.offset + (HEADER_BYTES + payload_bytes) as u64;
        Self { commit: self.commit.saturating_add(1), offset, chain, ..self }
    }

    fn in_other_file(self) -> Self {
        Self { file: !self.file, offset: 0, ..self }
    }
}

type Replay<'a> = &'a mut dyn FnMut(&[u8]) -> Result<(), Error>;

pub struct Journal {
    files: [Box<dyn File>; 2],
    position: Position,
    /// The size of the file in use.
    capacity: u64,
    record: Vec<u8>,
}

impl Journal {
    fn at(files: [Box<dyn File>; 2], position: Position) -> Self {
        Self { files, position, capacity: 0, record: Vec::new() }
    }

    /// Prepares two empty files, and returns where the first commit will go.
    pub fn create(files: [Box<dyn File>; 2], store: StoreId) -> Result<Position, Error> {
        let start = Position { commit: 0, file: false, offset: 0, chain: xxh3_64(&store.0) };
        let mut journal = Self::at(files, start);
        for position in [start, start.in_other_file()] {
            journal.move_to(position)?;
            if !journal.reserve(sizes::JOURNAL_GROWTH_BYTES.get())? {
                return Err(Error::NoSpace);
            }
        }
        Ok(start)
    }

    /// Passes every commit after `start` to `replay`. Also returns the bytes they took.
    pub fn replay(
        files: [Box<dyn File>; 2],
        start: Position,
        replay: Replay<'_>,
    ) -> Result<(Self, u64), Error> {
        let mut journal = Self::at(files, start);
        let first_end = journal.replay_file(start, replay)?;
        let second_end = journal.replay_file(first_end.in_other_file(), replay)?;
        journal.move_to(if second_end.offset > 0 { second_end } else { first_end })?;
        Ok((journal, first_end.offset - start.offset + second_end.offset))
    }

    fn replay_file(&self, mut at: Position, replay: Replay<'_>) -> Result<Position, Error> {
        let (file, name) = self.file(at);
        file.settle().doing("sync", name)?;
        if at.offset >= file.size().doing("measure", name)? {
            return Ok(at);
        }
        let mut reader = BufReader::with_capacity(
            sizes::JOURNAL_GROWTH_BYTES.get() as usize,
            FileReader(file, at.offset),
        );
        let mut payload = Vec::new();
        while let Some(chain) =
            read_record(&mut reader, at.chain, &mut payload).doing("read", name)?
        {
            at = at.after(payload.len(), chain);
            replay(&payload)?;
        }
        Ok(at)
    }

    pub fn position(&self) -> Position {
        self.position
    }

    fn file(&self, position: Position) -> (&dyn File, &'static str) {
        let index = usize::from(position.file);
        (&*self.files[index], JOURNAL_FILES[index])
    }

    fn move_to(&mut self, position: Position) -> Result<(), Error> {
        let (file, name) = self.file(position);
        self.capacity = file.size().doing("measure", name)?;
        self.position = position;
        Ok(())
    }

    /// Makes sure that `bytes` more fit without the file growing. False if the disk is full.
    pub fn reserve(&mut self, bytes: u64) -> Result<bool, Error> {
        static ZEROS: [u8; sizes::JOURNAL_GROWTH_BYTES.release as usize] = [0; _];
        let zeros = &ZEROS[..sizes::JOURNAL_GROWTH_BYTES.get() as usize];
        while self.capacity < self.position.offset.saturating_add(bytes) {
            let (file, name) = self.file(self.position);
            match file.write_at(zeros, self.capacity).and_then(|()| file.sync()) {
                Err(error) if is_out_of_space(&error) => {
                    file.resize(self.capacity).doing("shorten", name)?;
                    return Ok(false);
                }
                grown => grown.doing("extend", name)?,
            }
            self.capacity += sizes::JOURNAL_GROWTH_BYTES.get();
        }
        Ok(true)
    }

    /// Wipes the header of any torn record where the next commit could go: here, and at the start
    /// of the other file if that is free. Otherwise a retry, torn in its turn, could supply just
    /// the missing bytes and bring back a commit that this recovery has shown not to exist.
    pub fn fence(&self, other_is_free: bool) -> Result<(), Error> {
        let other = other_is_free.then(|| self.position.in_other_file());
        for place in other.into_iter().chain([self.position]) {
            let ((file, name), mut header) = (self.file(place), Vec::new());
            if place.offset < file.size().doing("measure", name)? {
                let mut reader = FileReader(file, place.offset).take(HEADER_BYTES as u64);
                reader.read_to_end(&mut header).doing("read", name)?;
            }
            if header.iter().any(|&byte| byte != 0) {
                header.fill(0);
                file.write_at(&header, place.offset)
                    .and_then(|()| file.sync())
                    .doing("write", name)?;
            }
        }
        Ok(())
    }

    /// Writes and syncs one commit, and returns its size.
    pub fn append(&mut self, commit: &impl Serialize) -> Result<u64, Error> {
        self.record.clear();
        self.record.extend([0; HEADER_BYTES]);
        codec::encode(commit, &mut self.record);
        let (header, payload) = self.record.split_at_mut(HEADER_BYTES);
        let checksum = xxh3_64_with_seed(payload, self.position.chain);
        header[..4].copy_from_slice(&(payload.len() as u32).to_le_bytes());
        header[4..].copy_from_slice(&checksum.to_le_bytes());
        let next = self.position.after(payload.len(), checksum);
        assert!(payload.len() <= MAX_RECORD_BYTES, "recovery could not read this commit back");
        assert!(
            next.offset <= self.capacity || !cfg!(test),
            "a commit is larger than its reservation"
        );

        let (file, name) = self.file(self.position);
        file.write_at(&self.record, self.position.offset).doing("write", name)?;
        file.sync().doing("sync", name)?;
        self.position = next;
        Ok(self.record.len() as u64)
    }

    /// Goes on at the start of the other file, whose commits must all be in the checkpoint.
    pub fn switch(&mut self) -> Result<(), Error> {
        self.move_to(self.position.in_other_file())
    }

    /// Gives back what a burst left in the other file, whose commits must all be in the checkpoint.
    pub fn trim_other(&self, expected_bytes: u64) -> Result<(), Error> {
        let (file, name) = self.file(self.position.in_other_file());
        let keep = (expected_bytes + sizes::JOURNAL_SLACK_BYTES.get())
            .next_multiple_of(sizes::JOURNAL_GROWTH_BYTES.get());
        if file.size().doing("measure", name)? > keep {
            file.resize(keep).doing("shorten", name)?;
        }
        Ok(())
    }
}

/// Reads the record that continues `chain` and returns its checksum. `None` if there is none.
fn read_record(
    input: &mut impl Read,
    chain: u64,
    payload: &mut Vec<u8>,
) -> io::Result<Option<u64>> {
    let mut read = || -> io::Result<Option<u64>> {
        let (mut length, mut checksum) = ([0; 4], [0; 8]);
        input.read_exact(&mut length)?;
        input.read_exact(&mut checksum)?;
        let (length, checksum) =
            (u32::from_le_bytes(length) as usize, u64::from_le_bytes(checksum));
        if !(1..=MAX_RECORD_BYTES).contains(&length) {
            return Ok(None);
        }
        payload.resize(length, 0);
        input.read_exact(payload)?;
        Ok((xxh3_64_with_seed(payload, chain) == checksum).then_some(checksum))
    };
    match read() {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(None),
        record => record,
    }
}
