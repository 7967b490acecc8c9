//! The queue of deleted objects, whose handles the ledger has yet to free.

use std::{io, ops::Deref};

use redb::ReadableTable;

use super::errors::from_ledger;
use crate::{
    Grant,
    client::blocking::Ledger,
    node::{
        damaged,
        storage::{
            records::{self, DELETED},
            store::{Store, Stored, Sync},
        },
    },
};

const GRANTS_PER_CALL: usize = 4096;

/// Frees all that is queued, unless `store` gives `None` because the volume has been closed.
///
/// An entry is removed only after its handle is freed. A crash in between repeats the free, which
/// the ledger skips.
pub fn free_all<S: Deref<Target = Store>>(
    store: impl Fn() -> Option<S>,
    ledger: &Ledger,
) -> io::Result<()> {
    loop {
        let grants = store().map_or(Ok(Vec::new()), |store| next_batch(&store))?;
        if grants.is_empty() {
            return Ok(());
        }
        ledger.free_if_held(&grants).map_err(from_ledger)?;
        if let Some(store) = store() {
            forget(&store, &grants)?;
        }
    }
}

fn next_batch(store: &Store) -> io::Result<Vec<Grant>> {
    let (table, mut grants) = (store.read()?.open_table(DELETED).stored()?, Vec::new());
    for entry in table.iter().stored()?.take(GRANTS_PER_CALL) {
        let grant = match records::split(entry.stored()?.0.value())? {
            (handle, generation, []) => records::grant(handle, generation),
            _ => None,
        };
        grants.push(grant.ok_or_else(|| damaged("a deleted object has no handle"))?);
    }
    Ok(grants)
}

fn forget(store: &Store, grants: &[Grant]) -> io::Result<()> {
    store.write(Sync::Now, |write, _| {
        let mut table = write.open_table(DELETED).stored()?;
        for id in grants {
            let key = records::pair(id.first().get(), id.generation().get());
            table.remove(&key[..]).stored()?;
        }
        Ok(())
    })
}
