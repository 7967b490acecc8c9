//! Tagged extents, and subtracting, overlaying and joining ordered sequences of extents.

use std::iter;

use super::Extent;

/// An extent with the number that its list attaches to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    pub extent: Extent,
    pub tag: u64,
}

#[cfg(feature = "server")]
impl Run {
    /// One run for both, if they touch and have the same tag.
    pub fn join(self, other: Self) -> Option<Self> {
        let extent = self.extent.join(other.extent).filter(|_| self.tag == other.tag)?;
        Some(Self { extent, ..self })
    }
}

/// The parts of `runs` that `others` do not cover. Both must ascend without overlap.
fn without(
    runs: impl IntoIterator<Item = Run>,
    others: impl IntoIterator<Item = Extent>,
) -> impl Iterator<Item = Run> {
    let (mut runs, mut others, mut rest) = (runs.into_iter(), others.into_iter().peekable(), None);
    iter::from_fn(move || {
        loop {
            let run @ Run { extent, tag } = rest.take().or_else(|| runs.next())?;
            while others.next_if(|other| other.last < extent.first).is_some() {}
            let Some(other) = others.peek().filter(|other| other.first <= extent.last) else {
                return Some(run);
            };
            if other.last < extent.last {
                rest = Some(Run { extent: Extent { first: other.last + 1, ..extent }, tag });
            }
            if other.first > extent.first {
                return Some(Run { extent: Extent { last: other.first - 1, ..extent }, tag });
            }
        }
    })
}

/// The handles of either, in pieces that have one tag or none in each. Both must ascend without overlap.
#[cfg(feature = "server")]
pub fn overlay(
    mut left: impl Iterator<Item = Run>,
    mut right: impl Iterator<Item = Run>,
) -> impl Iterator<Item = (Extent, [Option<u64>; 2])> {
    let mut next = [left.next(), right.next()];
    iter::from_fn(move || {
        let first = next.iter().flatten().map(|run| run.extent.first).min()?;
        let end = |&Run { extent, .. }: &Run| {
            if extent.first == first { extent.last } else { extent.first - 1 }
        };
        let last = next.iter().flatten().map(end).min()?;
        let tags = next.map(|run| run.filter(|run| run.extent.first == first).map(|run| run.tag));
        for (side, run) in next.iter_mut().enumerate().filter(|&(side, _)| tags[side].is_some()) {
            match run {
                Some(run) if run.extent.last > last => run.extent.first = last + 1,
                _ => *run = if side == 0 { left.next() } else { right.next() },
            }
        }
        Some((Extent { first, last }, tags))
    })
}

/// Like [`without`], for extents that have no tags.
pub fn excluding(
    extents: impl IntoIterator<Item = Extent>,
    others: impl IntoIterator<Item = Extent>,
) -> impl Iterator<Item = Extent> {
    without(extents.into_iter().map(|extent| Run { extent, tag: 0 }), others).map(|run| run.extent)
}

/// Like [`excluding`], for slices.
pub fn difference(extents: &[Extent], others: &[Extent]) -> Vec<Extent> {
    excluding(extents.iter().copied(), others.iter().copied()).collect()
}

/// Joins each extent to the one before it, if they touch or overlap.
#[cfg(feature = "server")]
pub fn coalesced(extents: impl IntoIterator<Item = Extent>) -> impl Iterator<Item = Extent> {
    itertools::Itertools::coalesce(extents.into_iter(), |a, b| a.join(b).ok_or((a, b)))
}

/// Sorted, with neighbours and repeats joined.
pub fn joined(mut extents: Vec<Extent>) -> Vec<Extent> {
    extents.sort_unstable();
    extents.dedup_by(|next, kept| {
        let Some(both) = kept.join(*next) else { return false };
        *kept = both;
        true
    });
    extents
}
