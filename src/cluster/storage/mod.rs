//! What a member stores: Raft's log and vote, and the state machine that the log is applied to.

mod commands;
mod format;
mod log;
mod recovery;
mod state_machine;

pub use {
    commands::{Command, Commands, Founding},
    format::{Applied, Commit, HardState, Identity, MemberInfo, is_sound, read},
    log::{RaftLog, bytes_of},
    recovery::apply_committed,
    state_machine::{MemberSnapshot, Replayed, StateMachine, replay},
};

#[cfg(any(test, fuzzing))]
pub use format::Record;
