//! What a member stores beyond the ledgers' image, and reading it back.
//!
//! This is the stored format, openraft's types included: add variants only at the end.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use openraft::{EntryPayload, LogIdOptionExt};
use serde::{Deserialize, Serialize};

use crate::{
    cluster::{Entry, LogId, StoredMembership, Vote},
    store::{Error, MemberData, StoreId, codec},
};

/// What an entry of the log carries: the commit that a single server would have made.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Commit {
    /// How many commits the state had that it was decided on. On any other it has no effect.
    pub follows: u64,
    /// The ledger time and the changes.
    pub record: Bytes,
}

impl Commit {
    /// Has no effect. Once it is applied, so is all that came before it.
    pub const BARRIER: Self = Self { follows: u64::MAX, record: Bytes::new() };
}

/// A member as the membership has it. It is identified by its store id, which a wiped folder lacks.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "StoredMember", into = "StoredMember")]
pub struct MemberInfo {
    pub address: String,
    pub store: StoreId,
    /// It gets no vote, however far it has caught up. Only in format version 2.
    pub is_learner: bool,
}

/// Follows a learner's address, which cannot hold a space. openraft reads memberships of either
/// format through one type, so version 2 cannot add a field.
const LEARNER_MARK: &str = " learner";

#[derive(Serialize, Deserialize)]
struct StoredMember(String, StoreId);

impl From<StoredMember> for MemberInfo {
    fn from(StoredMember(text, store): StoredMember) -> Self {
        let unmarked = text.strip_suffix(LEARNER_MARK);
        Self { address: unmarked.unwrap_or(&text).into(), store, is_learner: unmarked.is_some() }
    }
}

impl From<MemberInfo> for StoredMember {
    fn from(info: MemberInfo) -> Self {
        Self(info.address + if info.is_learner { LEARNER_MARK } else { "" }, info.store)
    }
}

/// What the entries have made of the cluster, up to one of them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Applied {
    pub entry: Option<LogId>,
    pub membership: StoredMembership,
    /// The node ids of the members that have been removed.
    pub retired: BTreeSet<u64>,
    pub commits: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Identity {
    /// The id of the founder's store, which clients know every member by.
    pub cluster: StoreId,
    pub node: u64,
}

/// Follows the image in a checkpoint. After it come the entries that the image does not cover.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct HardState {
    /// `None` until the member has joined.
    pub identity: Option<Identity>,
    pub vote: Option<Vote>,
    pub applied: Applied,
}

/// One record of a member's journal.
#[derive(Serialize, Deserialize)]
pub enum Record {
    Vote(Vote),
    Append(Vec<Entry>),
    /// The entries from this index on are void.
    Truncate(u64),
}

/// The hard state with the journal's last vote, and the entries after the image.
pub fn read(data: MemberData) -> Result<(HardState, BTreeMap<u64, Entry>), Error> {
    let mut rest = &data.raft_state[..];
    let mut hard_state: HardState =
        codec::decode_next(&mut rest, "the member's part of the checkpoint")?;
    let mut entries = Vec::new();
    while !rest.is_empty() {
        entries.push(codec::decode_next::<Entry>(&mut rest, "an entry in the checkpoint")?);
    }
    for record in data.records {
        match codec::decode(&record, "a record of the member's log")? {
            Record::Vote(vote) => hard_state.vote = Some(vote),
            Record::Append(more) => entries.extend(more),
            Record::Truncate(index) => {
                while entries.pop_if(|it| it.log_id.index >= index).is_some() {}
            }
        }
    }
    if !is_sound(hard_state.applied.entry, &entries) {
        return Err(Error::Damaged("the member's log has a gap, or is out of order".into()));
    }
    Ok((hard_state, entries.into_iter().map(|entry| (entry.log_id.index, entry)).collect()))
}

/// Whether the entries go on from `previous` one by one, and every voter in them is a member.
pub fn is_sound(mut previous: Option<LogId>, entries: &[Entry]) -> bool {
    previous.is_none_or(|id| id.index < u64::MAX / 2)
        && entries.iter().all(|entry| {
            let follows = entry.log_id.index == previous.next_index();
            let is_later = previous.replace(entry.log_id) < Some(entry.log_id);
            let is_whole = match &entry.payload {
                EntryPayload::Membership(it) => it.voter_ids().all(|id| it.get_node(&id).is_some()),
                _ => true,
            };
            follows && is_later && is_whole
        })
}
