//! The generated messages, and their plain conversions to and from our own types.
//!
//! Private, so that the crate's API does not change with tonic's or prost's.

use prost::bytes::{Buf, BufMut, Bytes};
use tonic::{
    Status,
    codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder},
};

use crate::extent;

#[allow(clippy::all, dead_code)]
mod generated {
    tonic::include_proto!("trove.ledger.v1");
}
pub use generated::*;

#[cfg(feature = "server")]
pub const SERVICE_NAME: &str = "trove.ledger.v1.LedgerService";
/// The API as reflection serves it.
#[cfg(feature = "server")]
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
/// The metadata key under which a client names the store it expects.
pub const STORE_ID_KEY: &str = "trove-store-id";
/// The metadata key of a call that a member has passed to its leader, and of the reply.
pub const FORWARDED_KEY: &str = "trove-forwarded";
/// The key in an `ErrorInfo`'s metadata of what a contiguous allocation could have had.
pub const LARGEST_BLOCK_KEY: &str = "largest_free_block";

/// The value under [`LARGEST_BLOCK_KEY`].
pub fn largest_block(info: &tonic_types::ErrorInfo) -> Option<u64> {
    info.metadata.get(LARGEST_BLOCK_KEY)?.parse().ok()
}

/// Every call of the API.
#[cfg(feature = "server")]
pub fn methods() -> impl Iterator<Item = prost_types::MethodDescriptorProto> {
    let files: prost_types::FileDescriptorSet =
        prost::Message::decode(DESCRIPTORS).expect("the build wrote it");
    files.file.into_iter().flat_map(|file| file.service).flat_map(|service| service.method)
}

/// Passes messages as their bytes. So tonic's machinery is compiled once rather than for each of
/// fifty calls, which would be a third of this crate's build.
#[derive(Clone, Copy)]
pub struct Verbatim;

impl Codec for Verbatim {
    type Encode = Bytes;
    type Decode = Bytes;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for Verbatim {
    type Item = Bytes;
    type Error = Status;

    fn encode(&mut self, message: Bytes, out: &mut EncodeBuf<'_>) -> Result<(), Status> {
        out.put_slice(&message);
        Ok(())
    }
}

impl Decoder for Verbatim {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, message: &mut DecodeBuf<'_>) -> Result<Option<Bytes>, Status> {
        Ok(Some(message.copy_to_bytes(message.remaining())))
    }
}

impl From<extent::Named> for Grant {
    fn from(named: extent::Named) -> Self {
        Self::new(named.extent, named.generation)
    }
}

impl From<extent::Extent> for Extent {
    fn from(extent: extent::Extent) -> Self {
        Self { first: extent.first, last: extent.last }
    }
}

impl From<extent::Grant> for Grant {
    fn from(grant: extent::Grant) -> Self {
        Self::new(grant.extent(), Some(grant.generation()))
    }
}

impl Grant {
    pub fn new(extent: extent::Extent, generation: Option<extent::Generation>) -> Self {
        let generation = generation.map_or(0, extent::Generation::get);
        Self { first: extent.first, last: extent.last, generation }
    }
}

impl From<extent::Order> for Order {
    fn from(order: extent::Order) -> Self {
        match order {
            extent::Order::HighestFirst => Self::HighestFirst,
            extent::Order::LowestFirst => Self::LowestFirst,
        }
    }
}

impl From<Order> for extent::Order {
    fn from(order: Order) -> Self {
        match order {
            Order::Unspecified | Order::HighestFirst => Self::HighestFirst,
            Order::LowestFirst => Self::LowestFirst,
        }
    }
}

impl From<extent::List> for HandleState {
    fn from(list: extent::List) -> Self {
        match list {
            extent::List::Free => Self::Free,
            extent::List::Allocated => Self::Allocated,
            extent::List::RecentlyFreed => Self::RecentlyFreed,
            extent::List::Overflow => Self::Overflow,
        }
    }
}

impl HandleState {
    pub fn list(self) -> Option<extent::List> {
        extent::List::ALL.into_iter().find(|&list| Self::from(list) == self)
    }
}

#[cfg(feature = "server")]
impl ImportRequest {
    /// Whether it only asks if the import could begin, and so changes nothing.
    pub fn is_check(&self) -> bool {
        matches!(&self.step, Some(import_request::Step::Begin(begin)) if begin.check_only)
    }
}

/// Converts many values into their messages.
pub fn messages<T: Copy, M: From<T>>(values: &[T]) -> Vec<M> {
    values.iter().copied().map(M::from).collect()
}
