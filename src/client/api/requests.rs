//! The arguments of calls that take more than a few, and the fields that several requests share.

use std::time::Duration;

use crate::{
    client::{Error, Result},
    extent::{Extent, Generation, Grant, Named, Order},
};

/// Too long a duration becomes the longest that can be sent, for the server to refuse.
pub fn duration_message(duration: Duration) -> prost_types::Duration {
    duration.try_into().unwrap_or(prost_types::Duration { seconds: i64::MAX, nanos: 0 })
}

/// The handle and generation fields of a request that is about one handle.
pub fn single(named: impl Into<Named>) -> Result<(u64, u64)> {
    let Named { extent, generation } = named.into();
    if extent.count() > 1 {
        return Err(Error::invalid(format!("{extent} is more than one handle; name one")));
    }
    Ok((extent.first, generation.map_or(0, Generation::get)))
}

/// Refuses an empty name. On the wire that means none, which would widen a call that was meant for
/// one owner or export.
pub fn required(kind: &str, name: &str) -> Result<String> {
    match name {
        "" => Err(Error::invalid(format!("the {kind}'s name is empty; give one"))),
        name => Ok(name.into()),
    }
}

/// Which handles to allocate. A plain number converts to that many, from anywhere.
///
/// ```
/// use trove_ledger::{Allocation, Extent};
///
/// let up_to_100_low_ones = Allocation::new(100).within([Extent::new(1, 65_535)?]).partial();
/// let one_stripe = Allocation::new(64).aligned(64);
/// # Ok::<(), trove_ledger::InvalidExtent>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Allocation {
    pub(in crate::client) count: u64,
    pub(in crate::client) within: Vec<Extent>,
    pub(in crate::client) partial: bool,
    /// Set for one unbroken block.
    pub(in crate::client) align: Option<u64>,
}

impl Allocation {
    /// Exactly `count` handles, or none.
    pub fn new(count: u64) -> Self {
        Self { count, within: Vec::new(), partial: false, align: None }
    }

    /// Takes handles only from these ranges. No ranges means anywhere.
    pub fn within(self, ranges: impl IntoIterator<Item = Extent>) -> Self {
        Self { within: ranges.into_iter().collect(), ..self }
    }

    /// Accepts as many as there are, if there is at least one.
    pub fn partial(self) -> Self {
        Self { partial: true, ..self }
    }

    /// Takes them as one unbroken block, and so as one grant. It cannot be partial. If there is no
    /// such block, [`Error::largest_free_block`] tells what there is.
    pub fn contiguous(self) -> Self {
        Self { align: self.align.or(Some(1)), ..self }
    }

    /// Takes a [contiguous](Self::contiguous) block whose first handle is a multiple of this power of
    /// two.
    pub fn aligned(self, align: u64) -> Self {
        Self { align: Some(align), ..self }
    }

    /// The `align` field. On the wire 0 means any, which would hide a mistake.
    pub(super) fn checked_align(&self) -> Result<u64> {
        match self.align {
            Some(0) => Err(Error::invalid("align 0 is not a power of two; use 1 or more".into())),
            align => Ok(align.unwrap_or(0)),
        }
    }

    /// Checks that a block was granted if one was asked for, since release 0.1 ignores that.
    pub(super) fn check_block(&self, grants: &[Grant]) -> Result<()> {
        match (self.align, grants) {
            (None, _) => Ok(()),
            (Some(align), [block]) if block.first().get().is_multiple_of(align) => Ok(()),
            _ => Err(Error::old_server("contiguous allocation")),
        }
    }
}

impl From<u64> for Allocation {
    fn from(count: u64) -> Self {
        Self::new(count)
    }
}

/// A ledger to create.
#[derive(Clone, Debug)]
#[must_use]
pub struct NewLedger {
    pub(super) ranges: Vec<Extent>,
    pub(super) reserved: Vec<Extent>,
    pub(super) reuse_delay: Option<Duration>,
    pub(in crate::client) order: Order,
    pub(super) cutoff: u64,
    pub(in crate::client) paused: bool,
}

impl NewLedger {
    /// A ledger of these handles, with a 360 s delay, that allocates the highest first.
    pub fn new(ranges: impl IntoIterator<Item = Extent>) -> Self {
        let (ranges, reserved) = (ranges.into_iter().collect(), Vec::new());
        Self {
            ranges,
            reserved,
            reuse_delay: None,
            order: Order::default(),
            cutoff: 0,
            paused: false,
        }
    }

    /// Those of its handles that only a claim can take. See [`Ledger::reserve`](crate::Ledger::reserve).
    pub fn reserve(self, ranges: impl IntoIterator<Item = Extent>) -> Self {
        Self { reserved: ranges.into_iter().collect(), ..self }
    }

    /// How long a freed handle waits at least. With zero, it is reused at once.
    pub fn reuse_delay(self, delay: Duration) -> Self {
        Self { reuse_delay: Some(delay), ..self }
    }

    /// Which end of the free list to allocate from.
    pub fn order(self, order: Order) -> Self {
        Self { order, ..self }
    }

    /// How many handles the recently-freed list takes. 0, the default, is a quarter plus one.
    pub fn cutoff(self, cutoff: u64) -> Self {
        Self { cutoff, ..self }
    }

    /// Starts it paused, as if restored: for a lost ledger that no backup holds.
    pub fn paused(self) -> Self {
        Self { paused: true, ..self }
    }
}

/// Changes to a ledger's settings. What is not set stays as it is.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct LedgerUpdate {
    pub(crate) reuse_delay: Option<Duration>,
    pub(crate) cutoff: Option<u64>,
    pub(crate) shorten_waiting: bool,
}

impl LedgerUpdate {
    /// A longer delay also holds back the handles already waiting. A shorter one does not release
    /// them any sooner, since clients may still cache them.
    pub fn reuse_delay(self, delay: Duration) -> Self {
        Self { reuse_delay: Some(delay), ..self }
    }

    /// How many handles the recently-freed list takes. 0 is a quarter of the ledger plus one.
    pub fn cutoff(self, cutoff: u64) -> Self {
        Self { cutoff: Some(cutoff), ..self }
    }

    /// Applies a shorter delay to the handles already waiting as well.
    pub fn shorten_waiting(self) -> Self {
        Self { shorten_waiting: true, ..self }
    }
}

/// What makes it safe for a restored ledger to allocate again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Resume {
    /// Every handle still in use has been adopted. All others now wait out the reuse delay.
    Claimed,
    /// At most this many handles were allocated after the backup. That many free handles, and all
    /// waiting ones, are set aside as allocated. That does not cover claims, contiguous blocks or
    /// allocations within ranges, so adopt those first.
    Margin(u64),
}
