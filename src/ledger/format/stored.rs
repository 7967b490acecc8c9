//! How the crate's public types are serialized inside stored records.
//!
//! They do not implement serde's traits themselves, so the store's format stays out of the API.

use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

use crate::{
    extent::{Extent, Generation, Grant, List, Named, Order, Run},
    token::{TOKEN_BYTES, Token},
};

/// Something that is stored as a tagged extent.
pub trait AsRun: Copy {
    fn to_run(self) -> Run;
    fn from_run(run: Run) -> Option<Self>;
}

impl AsRun for Run {
    fn to_run(self) -> Run {
        self
    }

    fn from_run(run: Run) -> Option<Self> {
        Some(run)
    }
}

impl AsRun for Extent {
    fn to_run(self) -> Run {
        Run { extent: self, tag: 0 }
    }

    fn from_run(run: Run) -> Option<Self> {
        (run.tag == 0).then_some(run.extent)
    }
}

impl AsRun for Grant {
    fn to_run(self) -> Run {
        Run { extent: self.extent(), tag: self.generation().get() }
    }

    fn from_run(run: Run) -> Option<Self> {
        Some(Self::new(run.extent, Generation::new(run.tag)?))
    }
}

impl AsRun for Named {
    fn to_run(self) -> Run {
        Run { extent: self.extent, tag: self.generation.map_or(0, Generation::get) }
    }

    fn from_run(run: Run) -> Option<Self> {
        Some(Self { extent: run.extent, generation: Generation::new(run.tag) })
    }
}

/// A sequence of (step from the previous last handle, `last - first`, step from the previous tag).
/// The steps are signed and modulo 2^64, so near neighbours in either order take a byte each.
pub mod runs {
    use serde::ser::SerializeSeq;

    use super::*;

    pub fn serialize<T: AsRun, S: Serializer>(items: &[T], out: S) -> Result<S::Ok, S::Error> {
        let mut sequence = out.serialize_seq(Some(items.len()))?;
        let (mut previous_last, mut previous_tag) = (0, 0);
        for item in items {
            let Run { extent, tag } = item.to_run();
            sequence.serialize_element(&(
                extent.first.wrapping_sub(previous_last).cast_signed(),
                extent.last - extent.first,
                tag.wrapping_sub(previous_tag).cast_signed(),
            ))?;
            (previous_last, previous_tag) = (extent.last, tag);
        }
        sequence.end()
    }

    pub fn deserialize<'de, T, C, D>(input: D) -> Result<C, D::Error>
    where
        T: AsRun,
        C: FromIterator<T> + IntoIterator<Item = T>,
        D: Deserializer<'de>,
    {
        let (mut last, mut tag) = (0_u64, 0_u64);
        let item = |(step, span, tag_step): (i64, u64, i64)| {
            let first = last.wrapping_add_signed(step);
            last = first.wrapping_add(span);
            tag = tag.wrapping_add_signed(tag_step);
            let extent = Extent::new(first, last).map_err(D::Error::custom)?;
            T::from_run(Run { extent, tag }).ok_or_else(|| D::Error::custom("a bad generation"))
        };
        Vec::deserialize(input)?.into_iter().map(item).collect()
    }
}

/// The first handle and the last.
pub mod extent {
    use super::*;

    pub fn serialize<S: Serializer>(extent: &Extent, out: S) -> Result<S::Ok, S::Error> {
        (extent.first, extent.last).serialize(out)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Extent, D::Error> {
        let (first, last) = Deserialize::deserialize(input)?;
        Extent::new(first, last).map_err(D::Error::custom)
    }
}

/// A sequence of their bytes.
pub mod tokens {
    use super::*;

    pub fn serialize<S: Serializer>(tokens: &[Token], out: S) -> Result<S::Ok, S::Error> {
        out.collect_seq(tokens.iter().map(Token::as_bytes))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<Token>, D::Error> {
        Ok(Vec::<[u8; TOKEN_BYTES]>::deserialize(input)?.into_iter().map(Token).collect())
    }
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Order")]
pub enum StoredOrder {
    HighestFirst,
    LowestFirst,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "List")]
pub enum StoredList {
    Free,
    Allocated,
    RecentlyFreed,
    Overflow,
}
