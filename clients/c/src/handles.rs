//! Extents and grants, to and from C.

use trove_ledger::{Extent, Generation, Grant, Handle, Named};

use crate::{
    arguments::array,
    status::{Failure, Result},
};

/// The handles from `first` to `last`, both included. A handle is any number but 0.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct trove_ledger_extent {
    /// The lowest.
    pub first: u64,
    /// The highest.
    pub last: u64,
}

/// Allocated handles with their generation, which differs each time that a handle is allocated. For one
/// handle, `first` and `last` are equal.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct trove_ledger_grant {
    /// The lowest.
    pub first: u64,
    /// The highest.
    pub last: u64,
    /// Store it with the object. In a request 0 means any, and so also matches a later holder.
    pub generation: u64,
}

impl From<Extent> for trove_ledger_extent {
    fn from(extent: Extent) -> Self {
        Self { first: extent.first().get(), last: extent.last().get() }
    }
}

impl From<Grant> for trove_ledger_grant {
    #[inline]
    fn from(grant: Grant) -> Self {
        let trove_ledger_extent { first, last } = grant.extent().into();
        Self { first, last, generation: grant.generation().get() }
    }
}

impl trove_ledger_grant {
    pub(crate) fn one(handle: u64, generation: u64) -> Self {
        Self { first: handle, last: handle, generation }
    }

    pub(crate) fn extent(self) -> Result<Extent> {
        extent(self.first, self.last)
    }

    pub(crate) fn named(self) -> Result<Named> {
        if self.generation == 0 {
            self.extent().map(Into::into)
        } else {
            self.grant().map(Into::into)
        }
    }

    pub(crate) fn grant(self) -> Result<Grant> {
        let none =
            || Failure::invalid(&format!("handle {} has generation 0; give its own", self.first));
        Ok(Grant::new(self.extent()?, Generation::new(self.generation).ok_or_else(none)?))
    }
}

fn extent(first: u64, last: u64) -> Result<Extent> {
    Extent::new(first, last).map_err(|error| Failure::invalid(&error.to_string()))
}

pub(crate) fn handle(number: u64) -> Result<Handle> {
    extent(number, number).map(Extent::first)
}

pub(crate) unsafe fn extents(
    name: &str,
    items: *const trove_ledger_extent,
    count: usize,
) -> Result<Vec<Extent>> {
    unsafe { array(name, items, count) }?.iter().map(|it| extent(it.first, it.last)).collect()
}

/// `read` is `grant`, which needs a generation, or `named`, which takes 0 for any.
pub(crate) unsafe fn grants<T>(
    name: &str,
    items: *const trove_ledger_grant,
    count: usize,
    read: fn(trove_ledger_grant) -> Result<T>,
) -> Result<Vec<T>> {
    unsafe { array(name, items, count) }?.iter().copied().map(read).collect()
}
