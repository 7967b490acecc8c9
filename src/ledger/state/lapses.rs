//! Ending the leases that have run out, a few at a time.

use super::{Snapshot, State};
use crate::ledger::{Change, FormatVersion, LedgerTime, format::change::Edit};

/// What one call deals with, in extents, unless the first owner alone has more.
const SLICE_COST: usize = 4096;
/// What it costs to end or to excuse a lease, beyond its owner's handles.
const LEASE_COST: usize = 4;

/// The next leases to deal with, all of one ledger.
pub struct Lapse {
    change: Change,
    pub cost: usize,
}

impl State {
    /// Ends leases that have run out, as many as make a short piece of work. Until then they can still
    /// be renewed, so the caller can first carry out the renewals that were waiting.
    pub fn lapse_leases(&mut self, changes: &mut Vec<Change>) {
        let mut spent = 0;
        while let Some(Lapse { change, cost }) = self.due_lapse(self.now)
            && (spent == 0 || spent + cost <= SLICE_COST)
        {
            spent += cost;
            self.make(change, changes);
            self.rotate_due(changes);
        }
    }

    /// What `lapse_leases` would begin with at that time.
    pub fn due_lapse(&self, now: LedgerTime) -> Option<Lapse> {
        let (id, excused_at) = (self.lapses.due(now)?, self.excused_at);
        let (ledger, mut cost) = (self.ledgers.get(id)?, 0);
        for (count, owner) in (0..).zip(ledger.owners.overdue(now)) {
            let is_excused =
                owner.record.state.lease().is_some_and(|it| excused_at + it.term > now);
            let handles = if is_excused { 0 } else { ledger.cost_of_all(&owner.handles) };
            let own = LEASE_COST + handles.min(u32::MAX.into()) as usize;
            if count > 0 && cost + own > SLICE_COST && self.format > FormatVersion::FIRST {
                let change = Change::Edit(id, Edit::LapseFirst { count, excused_at });
                return Some(Lapse { change, cost });
            }
            cost += own;
        }
        Some(Lapse { change: Change::Edit(id, Edit::Lapse { excused_at }), cost })
    }
}

impl Snapshot {
    /// Makes a lapse that is due at `now` on a copy, for the sake of a rehearsal. That only makes the
    /// real one quicker, which no test can see and `cargo bench --bench scale -- holds` shows.
    #[cfg_attr(false, mutants::skip)]
    pub fn try_lapse(&self, lapse: &Lapse, now: LedgerTime) {
        State { now, ..self.stand_in() }.apply(&lapse.change, None);
    }
}
