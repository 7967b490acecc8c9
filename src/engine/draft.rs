//! Deciding the requests of one batch, as far as there is room to store their changes.

use super::{Failure, Reply, SharedStore};
use crate::{
    ledger::{Change, Request, State},
    store::{Room, codec},
};

/// Space is reserved in steps of at least this much, since each step asks the file system.
const RESERVE_STEP_BYTES: u64 = 8 << 10;
/// For the rotations that a request makes due.
const ROTATION_BYTES: u64 = 32;

/// The most that a commit takes with no request in it.
pub fn tick_bytes(state: &State) -> u64 {
    // Three rotations and a lapse for each ledger, at 7 bytes each and 9 for the time.
    64 + 40 * state.ledger_count() as u64
}

/// The state and its changes since the last commit.
pub struct Draft<'a> {
    state: &'a mut State,
    changes: &'a mut Vec<Change>,
    space: Space<'a>,
    is_stalled: bool,
}

struct Space<'a> {
    store: &'a SharedStore,
    used: u64,
    /// How much was last asked for, and the answer.
    reserved: Option<(u64, Room)>,
}

impl Space<'_> {
    fn room_for(&mut self, bytes: u64) -> Room {
        let needed = self.used + bytes;
        match self.reserved {
            Some((reserved, room)) if needed <= reserved || room == Room::DiskFull => room,
            _ => {
                let wanted = needed + RESERVE_STEP_BYTES;
                self.reserved.insert((wanted, self.store.reserve(wanted))).1
            }
        }
    }

    fn check(&mut self, request: &Request, bytes: u64) -> Result<(), Failure> {
        match self.room_for(bytes) {
            Room::DiskFull => Err(Failure::DiskFull),
            // One caller's flood can cause this, so it must cost no other its lease.
            Room::Backlog if !request.is_renewal() => {
                Err(Failure::Overloaded("its disk has fallen behind"))
            }
            Room::Enough | Room::Backlog => Ok(()),
        }
    }
}

impl<'a> Draft<'a> {
    /// `has_room` says whether the store can take at least a tick. If not, nothing may change.
    pub fn new(
        state: &'a mut State,
        changes: &'a mut Vec<Change>,
        store: &'a SharedStore,
        has_room: bool,
    ) -> Self {
        let reserved = (!has_room).then_some((0, Room::DiskFull));
        let space = Space { store, used: tick_bytes(state), reserved };
        Self { state, changes, space, is_stalled: !has_room }
    }

    pub fn state(&self) -> &State {
        self.state
    }

    pub fn decide(&mut self, request: &Request) -> Reply {
        let Self { state, changes, space, .. } = self;
        let reply = match space.check(request, 0) {
            Ok(()) => state.execute_if(request, changes, |made| {
                let bytes = codec::encoded_len(&made) as u64 + ROTATION_BYTES;
                space.check(request, bytes)?;
                space.used += bytes;
                Ok(())
            }),
            // A change that was made must not be reported as refused on a retry.
            Err(failure) => state.recall(request).map_or(Err(failure), |reply| Ok(reply?)),
        };
        if matches!(self.space.reserved, Some((_, Room::DiskFull))) {
            self.excuse_leases();
        }
        reply
    }

    /// Gives every lease a whole term from now.
    pub fn excuse_leases(&mut self) {
        if !self.is_stalled {
            self.state.excuse_leases(self.state.now());
        }
    }

    pub fn lapse_leases(&mut self) {
        if !self.is_stalled {
            self.state.lapse_leases(self.changes);
        }
    }
}
