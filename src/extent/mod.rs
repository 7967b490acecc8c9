//! Handles, extents and generations, and the ordered list that holds extents.

#[cfg(feature = "server")]
mod index;
#[cfg(feature = "server")]
mod list;
#[cfg(feature = "server")]
mod page;
#[cfg(feature = "server")]
pub(crate) mod rehearsal;
mod run;
#[cfg(feature = "server")]
mod sets;
#[cfg(feature = "server")]
mod table;
mod text;

use std::{fmt, num::NonZeroU64};

pub(crate) use run::{difference, joined};
pub use text::ParseError;
#[cfg(feature = "server")]
pub(crate) use {
    list::{ExtentList, ListBuilder},
    rehearsal::Rehearsal,
    run::{Run, coalesced, excluding},
    sets::Handles,
    table::{Table, TableBuilder},
    text::parse_number,
};

/// The most extents that one request or reply holds.
pub const MAX_EXTENTS: usize = 65_536;

/// The name of an object: any `u64` but 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Handle(pub(crate) NonZeroU64);

impl Handle {
    /// Returns `None` for 0.
    pub fn new(number: u64) -> Option<Self> {
        NonZeroU64::new(number).map(Self)
    }

    /// The handle as a number.
    pub fn get(self) -> u64 {
        self.0.get()
    }

    fn of_extent(number: u64) -> Self {
        Self::new(number).expect("an extent never contains 0")
    }
}

/// Tells one life of a handle from the next: a handle never has the same generation twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Generation(pub(crate) NonZeroU64);

impl Generation {
    /// Returns `None` for 0.
    pub fn new(number: u64) -> Option<Self> {
        NonZeroU64::new(number).map(Self)
    }

    /// The generation as a number.
    pub fn get(self) -> u64 {
        self.0.get()
    }
}

/// One or more adjacent handles.
///
/// ```
/// use trove_ledger::Extent;
///
/// let extent: Extent = "0x10-31".parse()?;
/// assert_eq!(extent, Extent::new(16, 31)?);
/// assert_eq!(extent.count(), 16);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Extent {
    // 1 <= first <= last, so `first - 1` and `last - first + 1` never wrap.
    pub(crate) first: u64,
    pub(crate) last: u64,
}

/// Why two numbers are not an [`Extent`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidExtent {
    /// The range starts at 0.
    #[error("range 0-{0} contains 0, which is never a handle; start at 1")]
    Zero(u64),
    /// The range ends below its start.
    #[error("range {0}-{1} is reversed; put the lower handle first")]
    Reversed(u64, u64),
}

impl Extent {
    /// Every handle there is.
    pub const ALL: Self = Self { first: 1, last: u64::MAX };

    /// The handles from `first` to `last`, both included.
    pub fn new(first: u64, last: u64) -> Result<Self, InvalidExtent> {
        if first == 0 {
            Err(InvalidExtent::Zero(last))
        } else if first > last {
            Err(InvalidExtent::Reversed(first, last))
        } else {
            Ok(Self { first, last })
        }
    }

    /// The lowest handle.
    pub fn first(self) -> Handle {
        Handle::of_extent(self.first)
    }

    /// The highest handle.
    pub fn last(self) -> Handle {
        Handle::of_extent(self.last)
    }

    /// How many handles it holds.
    pub fn count(self) -> u64 {
        self.last - self.first + 1
    }

    /// Whether `handle` is one of its handles.
    pub fn contains(self, handle: Handle) -> bool {
        (self.first..=self.last).contains(&handle.get())
    }

    /// Its handles, lowest first.
    pub fn handles(self) -> impl DoubleEndedIterator<Item = Handle> {
        (self.first..=self.last).map(Handle::of_extent)
    }

    /// Takes up to `count` handles from the end that `order` starts at. Returns them and the rest.
    pub(crate) fn split(self, count: u64, order: Order) -> (Option<Self>, Option<Self>) {
        if count == 0 {
            return (None, Some(self));
        }
        if count >= self.count() {
            return (Some(self), None);
        }
        let cut = |low_count: u64| {
            let first = self.first + low_count;
            (Some(Self { last: first - 1, ..self }), Some(Self { first, ..self }))
        };
        match order {
            Order::LowestFirst => cut(count),
            Order::HighestFirst => {
                let (low, high) = cut(self.count() - count);
                (high, low)
            }
        }
    }

    /// One extent for both, if they touch or overlap.
    pub(crate) fn join(self, other: Self) -> Option<Self> {
        (self.first - 1 <= other.last && other.first - 1 <= self.last)
            .then(|| Self { first: self.first.min(other.first), last: self.last.max(other.last) })
    }
}

/// The handles of all these extents. It stops at `u64::MAX`, which only overlapping ones can pass.
pub(crate) fn count_handles(extents: impl IntoIterator<Item = Extent>) -> u64 {
    extents.into_iter().map(Extent::count).fold(0, u64::saturating_add)
}

impl From<Handle> for Extent {
    fn from(handle: Handle) -> Self {
        Self { first: handle.get(), last: handle.get() }
    }
}

/// Allocated handles that share a generation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Grant {
    extent: Extent,
    generation: Generation,
}

impl Grant {
    /// Puts a grant together again from what a node stored of it.
    pub fn new(handles: impl Into<Extent>, generation: Generation) -> Self {
        Self { extent: handles.into(), generation }
    }

    /// The handles.
    pub fn extent(self) -> Extent {
        self.extent
    }

    /// The lowest handle, which for a grant of one is the only one.
    pub fn first(self) -> Handle {
        self.extent.first()
    }

    /// The generation of every handle in the grant.
    pub fn generation(self) -> Generation {
        self.generation
    }

    /// A grant of one for each of its handles, lowest first.
    pub fn singles(self) -> impl DoubleEndedIterator<Item = Self> {
        self.extent.handles().map(move |handle| Self::new(handle, self.generation))
    }
}

/// Handles as a request names them: a [`Grant`], or a [`Handle`] or an [`Extent`] of any
/// generation.
///
/// Prefer a grant. Without a generation, the request also matches a later holder of the handle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Named {
    pub(crate) extent: Extent,
    pub(crate) generation: Option<Generation>,
}

impl From<Grant> for Named {
    fn from(grant: Grant) -> Self {
        Self { extent: grant.extent, generation: Some(grant.generation) }
    }
}

impl From<Extent> for Named {
    fn from(extent: Extent) -> Self {
        Self { extent, generation: None }
    }
}

impl From<Handle> for Named {
    fn from(handle: Handle) -> Self {
        Extent::from(handle).into()
    }
}

/// Which end of the free list a ledger allocates from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Order {
    /// The top of the highest free extent, as Trove does.
    #[default]
    HighestFirst,
    /// The bottom of the lowest free extent.
    LowestFirst,
}

/// The four lists of a ledger. Each of its handles is on exactly one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum List {
    /// Ready to be allocated.
    Free,
    /// Held by someone.
    Allocated,
    /// Freed, and free again after the next rotation.
    RecentlyFreed,
    /// Freed while the recently-freed list was sealed, and free again one rotation later.
    Overflow,
}

impl List {
    /// The four lists.
    pub const ALL: [Self; 4] = [Self::Free, Self::Allocated, Self::RecentlyFreed, Self::Overflow];
}

impl fmt::Display for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for Generation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for Extent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.first == self.last {
            write!(f, "{}", self.first)
        } else {
            write!(f, "{}-{}", self.first, self.last)
        }
    }
}

impl fmt::Display for Order {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::HighestFirst => "highest-first",
            Self::LowestFirst => "lowest-first",
        })
    }
}

impl fmt::Display for List {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Free => "free",
            Self::Allocated => "allocated",
            Self::RecentlyFreed => "recently-freed",
            Self::Overflow => "overflow",
        })
    }
}
