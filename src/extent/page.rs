//! A few dozen extents packed into bytes: the unit that an extent list is edited in.
//!
//! Each run is three varints, all relative to the run before it, so a typical one takes three or
//! four bytes. These bytes live only in memory and only this module makes them.

use smallvec::SmallVec;

use super::{Extent, Run};

/// What the next run is relative to.
#[derive(Clone, Copy, Default)]
struct Base {
    last: u64,
    tag: u64,
}

/// Undoes the zigzag encoding of `Writer::push`, which keeps a small step of either sign short.
fn unzigzag(number: u64) -> u64 {
    (number >> 1) ^ (number & 1).wrapping_neg()
}

#[derive(Clone, Default)]
pub struct Reader<'a> {
    bytes: &'a [u8],
    base: Base,
}

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, base: Base::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    #[inline]
    pub fn next_if(&mut self, wanted: impl FnOnce(Extent) -> bool) -> Option<Run> {
        let mut ahead = self.clone();
        let run = ahead.next().filter(|run| wanted(run.extent))?;
        *self = ahead;
        Some(run)
    }

    /// Passes over the runs that end below `handle`.
    pub fn skip_below(&mut self, handle: u64) {
        loop {
            // Most runs are three single bytes. This scan is most of the cost of an edit.
            while let [gap @ 0..0x80, span @ 0..0x80, zigzag @ 0..0x80, ref rest @ ..] = *self.bytes
            {
                let last = self.base.last + u64::from(gap) + u64::from(span);
                if last >= handle {
                    return;
                }
                self.base = Base { last, tag: self.base.tag.wrapping_add(unzigzag(zigzag.into())) };
                self.bytes = rest;
            }
            if self.next_if(|extent| extent.last < handle).is_none() {
                return;
            }
        }
    }

    /// How many handles the longest run has.
    pub fn longest(mut self) -> u64 {
        let mut longest = 0;
        loop {
            while let [0..0x80, span @ 0..0x80, 0..0x80, ref rest @ ..] = *self.bytes {
                (longest, self.bytes) = (longest.max(u64::from(span) + 1), rest);
            }
            let [Some(_), Some(span), Some(_)] = [(); 3].map(|()| self.varint()) else {
                return longest;
            };
            longest = longest.max(span + 1);
        }
    }

    #[inline]
    fn varint(&mut self) -> Option<u64> {
        let (mut value, mut shift) = (0, 0);
        loop {
            let (&byte, rest) = self.bytes.split_first()?;
            self.bytes = rest;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(value);
            }
            shift += 7;
        }
    }
}

impl Iterator for Reader<'_> {
    type Item = Run;

    #[inline]
    fn next(&mut self) -> Option<Run> {
        let first = self.base.last + self.varint()?;
        let last = first + self.varint()?;
        let tag = self.base.tag.wrapping_add(unzigzag(self.varint()?));
        self.base = Base { last, tag };
        Some(Run { extent: Extent { first, last }, tag })
    }
}

#[derive(Default)]
pub struct Writer {
    bytes: SmallVec<[u8; 384]>,
    base: Base,
}

impl Writer {
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Starts from the runs of `page` that end below `handle`. Returns a reader of the others.
    pub fn copy_below<'a>(&mut self, page: &'a [u8], handle: u64) -> Reader<'a> {
        let mut rest = Reader::new(page);
        rest.skip_below(handle);
        self.bytes.extend_from_slice(&page[..page.len() - rest.bytes.len()]);
        self.base = rest.base;
        rest
    }

    /// `run` must lie above every run written so far.
    pub fn push(&mut self, run: Run) {
        let step = run.tag.wrapping_sub(self.base.tag);
        self.varint(run.extent.first - self.base.last);
        self.varint(run.extent.last - run.extent.first);
        self.varint((step << 1) ^ (step >> 63).wrapping_neg());
        self.base = Base { last: run.extent.last, tag: run.tag };
    }

    /// Ends the page with all of `rest`. Only its first run needs encoding again.
    pub fn end_with(&mut self, mut rest: Reader<'_>) {
        if let Some(run) = rest.next() {
            self.push(run);
            self.bytes.extend_from_slice(rest.bytes);
        }
    }

    #[inline]
    fn varint(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.bytes.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.bytes.push(value as u8);
    }
}
