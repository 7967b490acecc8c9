//! Reading XDR without allocating. nfs3_types allocates whatever a length field claims, so it is
//! used only for the types that have no such field.

use nfs3_types::{
    nfs3::{Nfs3Option, createhow3, mknoddata3, nfstime3, sattr3, stable_how},
    portmap::mapping,
    xdr_codec::Unpack,
};

/// A type with no length anywhere inside.
pub trait Fixed: Unpack {}

impl Fixed for u32 {}
impl Fixed for u64 {}
impl Fixed for sattr3 {}
impl Fixed for createhow3 {}
impl Fixed for mknoddata3 {}
impl Fixed for stable_how {}
impl Fixed for mapping {}
impl Fixed for Nfs3Option<nfstime3> {}

/// What is left of a message. Each method gives `None` if that is malformed.
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn fixed<T: Fixed>(&mut self) -> Option<T> {
        T::unpack(&mut self.0).ok().map(|(value, _)| value)
    }

    pub fn opaque(&mut self, most_bytes: usize) -> Option<&'a [u8]> {
        let length = usize::try_from(self.fixed::<u32>()?).ok().filter(|&it| it <= most_bytes)?;
        let padded;
        (padded, self.0) = self.0.split_at_checked(length.next_multiple_of(4))?;
        Some(&padded[..length])
    }
}
