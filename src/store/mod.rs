//! Keeping the state on disk.
//!
//! The lists live in sled as a *checkpoint* of immutable pages. Each commit appends what it changed
//! to a *journal*, and from time to time a *fold* writes the pages that those commits altered. A
//! *witness* outside both says how far they must reach. `docs/format.md` has the bytes.

pub mod backup;
mod checkpoint;
pub mod codec;
mod disk;
mod error;
mod files;
mod folder;
mod image_buffer;
mod journal;
mod label;
mod progress;
mod recovery;
pub mod shortage;
mod sled_pages;
mod witness;

#[cfg(any(test, fuzzing))]
pub mod fuzz;
#[cfg(any(test, fuzzing))]
#[cfg_attr(fuzzing, allow(dead_code))]
pub mod simulated;

use std::sync::Arc;

use serde::Serialize;

use journal::Journal;
pub use {
    checkpoint::{Checkpointer, Fold, Folded},
    disk::{Disk, Space},
    error::Error,
    folder::{Access, Folder},
    label::StoreId,
    progress::Progress,
    recovery::{MemberData, Recovered, salvage},
    witness::Witness,
};

use crate::{
    ledger::{FormatVersion, Snapshot, State},
    sizes,
};

/// Changes are refused with less free space than this, which leaves a fold room to work.
pub const MIN_FREE_BYTES: u64 = 4 << 20;
/// A short record can move a whole list. Each extent of that counts as it would if it were listed.
const BYTES_PER_EXTENT: u64 = 3;
/// How far beyond a due fold the journal may get while one is still running.
const MAX_BACKLOG_BYTES: u64 = 256 << 20;

/// Whether the store can take a commit of callers' changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Room {
    Enough,
    DiskFull,
    /// The space is there, but folding has fallen too far behind.
    Backlog,
}

/// The writer's end of an open store.
pub struct Store {
    id: StoreId,
    journal: Journal,
    witness: Arc<Witness>,
    space: Space,
    checkpoint: Folded,
    folding: bool,
    /// Journal bytes that no fold, finished or running, covers.
    unfolded_bytes: u64,
    /// The replay cost of the state at the last fold's start.
    folded_cost: u64,
    max_backlog_bytes: u64,
}

impl Store {
    /// Writes a new store holding `state` to a blank disk. Only a cluster's member has a `raft_state`.
    pub fn create(
        disk: Disk,
        id: StoreId,
        state: &State,
        raft_state: Vec<u8>,
    ) -> Result<(), Error> {
        let position = Journal::create(disk.journals, id)?;
        let mut checkpointer = Checkpointer::blank(disk.pages, id);
        let fold = Fold { snapshot: state.snapshot(), raft_state, position };
        checkpointer.fold(&fold, |has_room| has_room)?.ok_or(Error::NoSpace)?;
        let witness = Witness::new(disk.witness, id, state.format());
        witness.record(0)?;
        witness.sync()
    }

    /// Starts writing to a store that has been read and found whole.
    pub fn resume(recovered: Recovered) -> Result<(Self, Checkpointer, State), Error> {
        let Recovered { id, state, journal, witness, space, checkpointer, checkpoint, .. } =
            recovered;
        // A crash may have come between a commit and its witness, and replies will now show it.
        if recovered.witnessed < journal.position().commit {
            witness.record(journal.position().commit)?;
        }
        let store = Self {
            id,
            journal,
            witness: Arc::new(witness),
            space,
            checkpoint,
            folding: false,
            unfolded_bytes: recovered.unfolded_bytes,
            folded_cost: 0,
            max_backlog_bytes: MAX_BACKLOG_BYTES,
        };
        store.journal.fence(store.other_file_is_free())?;
        Ok((store, checkpointer, state))
    }

    pub fn id(&self) -> StoreId {
        self.id
    }

    pub fn commits(&self) -> u64 {
        self.journal.position().commit
    }

    pub fn space(&self) -> &Space {
        &self.space
    }

    pub fn unfolded_bytes(&self) -> u64 {
        self.unfolded_bytes
    }

    pub fn witness(&self) -> &Arc<Witness> {
        &self.witness
    }

    /// Must come before anything of this format is written. From then on no older release opens
    /// the store.
    pub fn allow_format(&self, format: FormatVersion) -> Result<(), Error> {
        self.set_format(format.max(self.witness.format()))
    }

    /// Like `allow_format`, and also takes back an upgrade that came to nothing. The store must hold
    /// nothing of a newer format that would be read.
    pub fn set_format(&self, format: FormatVersion) -> Result<(), Error> {
        self.witness.set_format(format, self.commits())
    }

    /// Sets space aside for a commit of callers' changes, so that writing it cannot run out.
    pub fn reserve(&mut self, bytes: u64) -> Result<Room, Error> {
        let has_space = (self.space)()? >= MIN_FREE_BYTES
            && self.journal.reserve(bytes + sizes::TICK_RESERVE_BYTES.get())?;
        Ok(if !has_space {
            Room::DiskFull
        } else if self.unfolded_bytes > self.fold_threshold() + self.max_backlog_bytes {
            Room::Backlog
        } else {
            Room::Enough
        })
    }

    /// Like `reserve`, for a commit that holds only the time and rotations.
    pub fn reserve_tick(&mut self, bytes: u64) -> Result<bool, Error> {
        self.journal.reserve(bytes)
    }

    /// Returns once the record is on stable storage. After an error the store must be dropped.
    pub fn commit(&mut self, record: &impl Serialize) -> Result<(), Error> {
        self.unfolded_bytes += self.journal.append(record)?;
        self.witness.record(self.commits())
    }

    fn fold_threshold(&self) -> u64 {
        sizes::MIN_FOLD_BYTES.get().max(self.checkpoint.image_bytes / 2)
    }

    /// False during a fold and after a crash in one: both files are then needed until a fold ends.
    fn other_file_is_free(&self) -> bool {
        self.checkpoint.position.file == self.journal.position().file
    }

    #[cfg(test)]
    pub fn limit_backlog(&mut self, bytes: u64) {
        self.max_backlog_bytes = bytes;
    }

    /// `state` is the one that the journal leads to.
    pub fn fold_is_due(&self, state: &State) -> bool {
        let unlisted = state.replay_cost().saturating_sub(self.folded_cost) * BYTES_PER_EXTENT;
        !self.folding && self.unfolded_bytes + unlisted >= self.fold_threshold()
    }

    /// Starts a fold of what the store holds as of its last commit. No other may be running.
    pub fn begin_fold(&mut self, snapshot: Snapshot, raft_state: Vec<u8>) -> Result<Fold, Error> {
        self.allow_format(snapshot.format())?;
        if self.other_file_is_free() {
            self.journal.switch()?;
        }
        (self.folding, self.unfolded_bytes, self.folded_cost) = (true, 0, snapshot.replay_cost());
        Ok(Fold { snapshot, raft_state, position: self.journal.position() })
    }

    /// Whether a last fold, before closing, can start and has anything to do.
    pub fn has_more_to_fold(&self) -> bool {
        !self.folding && self.unfolded_bytes > 0
    }

    pub fn end_fold(&mut self, folded: Folded) -> Result<(), Error> {
        (self.folding, self.checkpoint) = (false, folded);
        self.journal.trim_other(self.fold_threshold())
    }
}
