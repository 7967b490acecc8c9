//! Running a change as one transaction, with the handles and the room that it needs.
//!
//! Changes take turns, so no two can deadlock. None waits for the ledger during its turn: one that
//! finds the pool dry is undone, and run again once that has stock.

use std::{
    io::{self, ErrorKind},
    sync::RwLockWriteGuard,
};

use redb::{Table, WriteTransaction};

use crate::{
    Grant,
    node::{
        Volume, refuse,
        storage::{
            records::{Bytes, DELETED, Time, numbers, pair},
            store::{Stored, Sync},
            tables::Tables,
            writer::Writer,
        },
    },
};

/// A change that is under way.
pub struct Edit<'t, 'v> {
    pub tables: Tables<Table<'t, Bytes, Bytes>>,
    pub now: Time,
    /// How many names it has deleted.
    pub(super) deletes: u64,
    write: &'t WriteTransaction,
    pub(super) writer: &'t mut Writer,
    volume: &'v Volume,
    effects: &'t mut Effects<'v>,
}

/// What a change does outside its transaction.
#[derive(Default)]
struct Effects<'v> {
    taken: Vec<Grant>,
    found_pool_dry: bool,
    /// It has used up input, or has changed another volume.
    cannot_repeat: bool,
    /// From here on, a failure leaves it unknown whether the handles are in use.
    is_committing: bool,
    deleting: Option<RwLockWriteGuard<'v, ()>>,
}

impl Volume {
    /// Commits what `work` does, or nothing. If it lacks handles or room, it may be run again.
    pub(in crate::node) fn change<T>(
        &self,
        sync: Sync,
        mut work: impl FnMut(&mut Edit<'_, '_>) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut value = None;
        self.run(sync, &mut |edit| {
            value = Some(work(edit)?);
            Ok(())
        })?;
        Ok(value.expect("set by the run that was committed"))
    }

    /// Makes the writes so far durable.
    pub(in crate::node) fn flush(&self) -> io::Result<()> {
        self.store().sync().and_then(|()| self.refuse_if_shut_out())
    }

    fn refuse_if_shut_out(&self) -> io::Result<()> {
        if self.is_shut_out() {
            let why =
                "the ledger has shut this copy of the volume out, so it takes no more changes";
            return refuse(ErrorKind::NotConnected, why);
        }
        Ok(())
    }

    fn run(&self, sync: Sync, work: &mut dyn FnMut(&mut Edit) -> io::Result<()>) -> io::Result<()> {
        let mut has_looked_for_room = false;
        loop {
            let (mut effects, root) = (Effects::default(), self.root()?);
            let outcome = self.store().write(sync, |write, writer| {
                self.refuse_if_shut_out()?;
                let tables = Tables::to_change(write, root, self.store().container.clone())?;
                let now = writer.now;
                work(&mut Edit {
                    tables,
                    now,
                    deletes: 0,
                    write,
                    writer,
                    volume: self,
                    effects: &mut effects,
                })?;
                effects.is_committing = true;
                Ok(())
            });
            let has_deleted = effects.deleting.take().is_some();
            let error = match outcome {
                Ok(()) => {
                    if has_deleted && let Ok(keeper) = self.keeper() {
                        keeper.wake();
                    }
                    return Ok(());
                }
                Err(error) if effects.is_committing => return Err(error),
                Err(error) => error,
            };
            if let Ok(keeper) = self.keeper() {
                keeper.pool.put_back(&effects.taken);
            }
            let is_mended = if effects.found_pool_dry {
                self.reserve_handles(effects.taken.len() as u64 + 1)?;
                true
            } else if error.kind() == ErrorKind::StorageFull && !has_looked_for_room {
                has_looked_for_room = true;
                self.store().find_room()?;
                true
            } else {
                false
            };
            if !is_mended || effects.cannot_repeat {
                return Err(error);
            }
        }
    }
}

impl Edit<'_, '_> {
    pub fn new_id(&mut self) -> io::Result<Grant> {
        let Some(id) = self.volume.keeper()?.pool.try_take() else {
            self.effects.found_pool_dry = true;
            return refuse(ErrorKind::NotConnected, "the pool of handles is dry; try again");
        };
        if self.tables.find(id.first().get())?.is_some() {
            let why =
                format!("the ledger has given out handle {}, which an object has", id.first());
            return refuse(ErrorKind::InvalidData, why);
        }
        self.effects.taken.push(id);
        Ok(id)
    }

    /// Queues the handle to be freed, which is as durable as the delete.
    pub fn retire_id(&mut self, id: Grant) -> io::Result<()> {
        let (open_files, [handle, generation]) = (self.volume.open_files(), numbers(id));
        self.effects.deleting.get_or_insert_with(|| open_files.deleting());
        if open_files.is_open(handle) {
            return refuse(ErrorKind::ResourceBusy, "an open file cannot be deleted or replaced");
        }
        let key = pair(handle.get(), generation.get());
        self.write.open_table(DELETED).stored()?.insert(&key[..], &[][..]).stored().map(drop)
    }

    pub fn forbid_repeat(&mut self) {
        self.effects.cannot_repeat = true;
    }
}
