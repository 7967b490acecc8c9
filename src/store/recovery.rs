//! Reading a store back: the checkpoint, then the journal, then every check. Nothing is written.

use super::{
    Checkpointer, Disk, Error, Folded, StoreId, Witness, codec,
    disk::{JOURNAL_FILES, Space},
    error::Context,
    image_buffer::Headroom,
    journal::Journal,
    progress::{Progress, Step},
};
use crate::ledger::{FormatVersion, State};

/// What a cluster's member has stored, for `cluster` to read.
pub struct MemberData {
    pub raft_state: Vec<u8>,
    /// The journal since the checkpoint.
    pub records: Vec<Vec<u8>>,
}

/// A store that has been read and found whole.
pub struct Recovered {
    pub id: StoreId,
    /// Of a member, only as far as the checkpoint.
    pub state: State,
    pub member: Option<MemberData>,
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
        Self::read_showing(disk, &Progress::default())
    }

    pub fn read_showing(disk: Disk, progress: &Progress) -> Result<Self, Error> {
        // First, because it names the format version.
        let label = Witness::read(&*disk.witness)?;
        let recovered = Self::read_unwitnessed(disk, label.format, label.commit, progress)?;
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

    fn read_unwitnessed(
        disk: Disk,
        format: FormatVersion,
        witnessed: u64,
        progress: &Progress,
    ) -> Result<Self, Error> {
        let Disk { witness, journals, pages, space } = disk;
        let (checkpointer, checkpoint, mut state, raft_state) =
            Checkpointer::load(pages, progress)?;
        progress.begin(Step::ReplayJournal, None);
        let mut member =
            (!raft_state.is_empty()).then(|| MemberData { raft_state, records: Vec::new() });
        let mut headroom = Headroom::default();
        let mut replay = |record: &[u8]| {
            progress.advance(record.len());
            headroom.require_for(record.len()).doing("replay", "the journal")?;
            match &mut member {
                Some(member) => member.records.push(record.into()),
                None => codec::replay(&mut state, record)?,
            }
            Ok(())
        };
        let (journal, unfolded_bytes) =
            Journal::replay(journals, checkpoint.position, &mut replay)?;
        progress.begin(Step::Audit, None);
        state.audit()?;
        let id = checkpointer.store();
        let witness = Witness::new(witness, id, format);
        Ok(Self {
            id,
            state,
            member,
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

    /// A member's log may raise it beyond that of its checkpoint.
    pub fn format(&self) -> FormatVersion {
        let of_log = self.member.as_ref().map(|_| self.witness.format());
        self.state.format().max(of_log.unwrap_or_default())
    }

    #[cfg(test)]
    pub fn witnessed_format(&self) -> FormatVersion {
        self.witness.format()
    }

    pub fn unfolded_commits(&self) -> u64 {
        self.commits() - self.checkpoint.position.commit
    }
}

/// What a damaged store still holds, which may be older than the truth, like a backup. Also returns
/// how many commits are known to be lost, if the witness can still say.
pub fn salvage(disk: Disk) -> Result<(Recovered, Option<u64>), Error> {
    let witnessed = match Witness::read(&*disk.witness) {
        Err(error @ Error::NewerFormat(_)) => return Err(error),
        label => label.ok().map(|label| label.commit),
    };
    let recovered =
        Recovered::read_unwitnessed(disk, FormatVersion::FIRST, 0, &Progress::default()).map_err(
            |error| match error {
                Error::Damaged(cause) => Error::BeyondSalvage(cause),
                other => other,
            },
        )?;
    let lost = witnessed.map(|witnessed| witnessed.saturating_sub(recovered.commits()));
    Ok((recovered, lost))
}
