//! Taking turns on two levels: among callers with their ledgers and owners, and then among the
//! connections of each. So a caller gains nothing by opening more connections, as a proxy does for it.

use std::collections::{VecDeque, hash_map::Entry};

use foldhash::HashMap;

use crate::engine::admission::Sender;

#[derive(Default)]
pub struct Round {
    callers: VecDeque<(u64, u64)>,
    /// No queue in it is empty.
    connections: HashMap<(u64, u64), VecDeque<u64>>,
}

impl Round {
    pub fn push(&mut self, Sender { connection, ledger, owner }: Sender) {
        let connections = self.connections.entry((ledger, owner)).or_default();
        if connections.is_empty() {
            self.callers.push_back((ledger, owner));
        }
        connections.push_back(connection);
    }

    pub fn is_empty(&self) -> bool {
        self.callers.is_empty()
    }

    pub fn next(&self) -> Option<Sender> {
        let &(ledger, owner) = self.callers.front()?;
        let &connection = self.connections.get(&(ledger, owner))?.front()?;
        Some(Sender { connection, ledger, owner })
    }

    pub fn pop(&mut self) -> Option<Sender> {
        let (ledger, owner) = self.callers.pop_front()?;
        let Entry::Occupied(mut entry) = self.connections.entry((ledger, owner)) else {
            return None;
        };
        let connection = entry.get_mut().pop_front()?;
        if entry.get().is_empty() {
            entry.remove();
        } else {
            self.callers.push_back((ledger, owner));
        }
        Some(Sender { connection, ledger, owner })
    }
}
