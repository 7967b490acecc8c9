//! Reading a store back: the checkpoint, then the journal, then every check. Nothing is written.

use super::{
    Checkpointer, Disk, Error, Folded, StoreId, Witness,
    disk::{JOURNAL_FILES, Space},
    journal::Journal,
};
use crate::ledger::State;

/// A store that has been read and found whole.
pub struct Recovered {
    pub id: StoreId,
    pub state: State,
    pub(super) journal: Journal,
    pub(super) witness: Witness,
    pub(super) witnessed: u64,
    pub(super) space: Space,
    pub(super) checkpointer: Checkpointer,
    pub(super) checkpoint: Folded,
    pub(super) unfolded_bytes: u64,
}

impl Recovered {
    pub fn read(disk: Disk) -> Result<Self, Error> {
        // First, because it names the format version.
        let label = Witness::read(&*disk.witness)?;
        let recovered = Self::read_unwitnessed(disk, label.commit)?;
        if recovered.id != label.store {
            return Err(Error::Damaged(format!(
                "the witness is of store {}, but \"db\" is of store {}",
                label.store, recovered.id
            )));
        }
        if recovered.commits() < label.commit {
            return Err(Error::Damaged(format!(
                "commit {} was acknowledged, but the checkpoint in \"db\" ends at commit {} and the \
                 journal breaks off in {:?} after commit {}",
                label.commit,
                recovered.checkpoint.position.commit,
                JOURNAL_FILES[usize::from(recovered.journal.position().file)],
                recovered.commits(),
            )));
        }
        Ok(recovered)
    }

    fn read_unwitnessed(disk: Disk, witnessed: u64) -> Result<Self, Error> {
        let Disk { witness, journals, pages, space } = disk;
        let (checkpointer, checkpoint, mut state) = Checkpointer::load(pages)?;
        let (journal, unfolded_bytes) = Journal::replay(journals, checkpoint.position, &mut state)?;
        state.audit()?;
        let id = checkpointer.store();
        let witness = Witness::new(witness, id);
        Ok(Self {
            id,
            state,
            journal,
            witness,
            witnessed,
            space,
            checkpointer,
            checkpoint,
            unfolded_bytes,
        })
    }

    pub fn commits(&self) -> u64 {
        self.journal.position().commit
    }

    pub fn unfolded_commits(&self) -> u64 {
        self.commits() - self.checkpoint.position.commit
    }
}

/// What a damaged store still holds. It may be older than the truth, like a backup.
pub struct Salvaged {
    pub state: State,
    pub commits: u64,
    /// How many commits there should have been, if the witness can still say.
    pub witnessed: Option<u64>,
}

pub fn salvage(disk: Disk) -> Result<Salvaged, Error> {
    let witnessed = match Witness::read(&*disk.witness) {
        Err(error @ Error::NewerFormat(_)) => return Err(error),
        label => label.ok().map(|label| label.commit),
    };
    let recovered = Recovered::read_unwitnessed(disk, 0).map_err(|error| match error {
        Error::Damaged(cause) => Error::BeyondSalvage(cause),
        other => other,
    })?;
    Ok(Salvaged { commits: recovered.commits(), state: recovered.state, witnessed })
}
