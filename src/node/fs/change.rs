//! Running a change as one transaction, with the handles and the room that it needs.
//!
//! Changes take turns, so no two can deadlock. None waits for the ledger during its turn: one that
//! finds the pool dry is undone, and run again once that has stock.

use std::{
    io::{self, ErrorKind},
    sync::RwLockWriteGuard,
    time::SystemTime,
};

use redb::{Table, WriteTransaction};

use crate::{
    Grant,
    node::{
        Volume, refuse,
        storage::{
            records::{Bytes, CHUNKS, DELETED, ENTRIES, OBJECTS, Time, numbers, pair},
            store::{Stored, Sync, Writer},
            tables::Tables,
        },
    },
};

/// A change that is under way.
pub struct Edit<'t, 'v> {
    pub tables: Tables<Table<'t, Bytes, Bytes>>,
    pub now: Time,
    write: &'t WriteTransaction,
    writer: &'t mut Writer,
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
    pub(in crate::node) fn change<T>(
        &self,
        sync: Sync,
        mut work: impl FnMut(&mut Edit<'_, '_>) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut value = None;
        self.run(sync, &mut |edit| work(edit).map(|it| value = Some(it)))?;
        Ok(value.expect("set by the run that was committed"))
    }

    fn run(&self, sync: Sync, work: &mut dyn FnMut(&mut Edit) -> io::Result<()>) -> io::Result<()> {
        let mut has_shrunk = false;
        loop {
            let (mut effects, root) = (Effects::default(), self.root()?);
            let outcome = self.store().write(sync, |write, writer| {
                let open = |table| write.open_table(table).stored();
                let (objects, entries, chunks) = (open(OBJECTS)?, open(ENTRIES)?, open(CHUNKS)?);
                let (tables, now) =
                    (Tables { objects, entries, chunks, root }, SystemTime::now().into());
                work(&mut Edit {
                    tables,
                    now,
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
                    self.keeper().into_iter().filter(|_| has_deleted).for_each(|it| it.wake());
                    return Ok(());
                }
                Err(error) if effects.is_committing => return Err(error),
                Err(error) => error,
            };
            if let Ok(keeper) = self.keeper() {
                keeper.pool.put_back(&effects.taken);
            }
            let is_mended = if effects.found_pool_dry {
                self.reserve_handles(effects.taken.len() as u64 + 1).map(|()| true)?
            } else if error.kind() == ErrorKind::StorageFull && !has_shrunk {
                has_shrunk = true;
                self.store().shrink()?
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

    pub fn claim_room(&mut self, bytes: u64) -> io::Result<()> {
        self.volume.store().claim(self.writer, bytes)
    }

    pub fn note_freed_room(&mut self) {
        self.writer.may_shrink = true;
    }

    pub fn forbid_repeat(&mut self) {
        self.effects.cannot_repeat = true;
    }
}
