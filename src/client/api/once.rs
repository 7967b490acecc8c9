//! One change under a request id that the caller chose.

use std::time::Duration;

use crate::{
    client::{
        Allocation, BindingUpdate, Error, ExportRules, Found, Ledger, LedgerUpdate, NewBinding,
        NewLedger, Owner, Result, Resume, blocking,
    },
    extent::{Extent, Grant, Named},
    token::Token,
};

/// A ledger or an owner, ready for one change under a request id of your own.
///
/// A node that stores the id first can repeat the change after its own crash, within 10 minutes,
/// and get the first reply. Such a change is never merged with others, and its handles are not
/// given back if it is cancelled. An owner's ids do not outlast its incarnation: after a crash it
/// starts again and reconciles instead.
///
#[cfg_attr(feature = "server", doc = "```")]
#[cfg_attr(not(feature = "server"), doc = "```ignore")]
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let (address, _folder) = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/doc/server.rs"));
/// # let ledger = trove_ledger::Client::connect(&address).await?.default_ledger();
/// let grant = ledger.once("create-17").allocate_one().await?;
/// assert_eq!(ledger.once("create-17").allocate_one().await?, grant);
/// # Ok(())
/// # }
/// ```
///
/// The change consumes it, so a second cannot get the same id by mistake:
///
/// ```compile_fail,E0382
/// # async fn twice(ledger: trove_ledger::Ledger) {
/// let once = ledger.once("create-17");
/// let _ = once.allocate_one().await;
/// let _ = once.allocate_one().await;
/// # }
/// ```
#[derive(Debug)]
#[must_use = "it does nothing until one of its changes is called"]
pub struct Once<T>(Result<T>);

impl<T> Once<T> {
    /// `target` already carries `id`. An empty one is refused: on the wire it means none, so a
    /// repeat would be made again.
    pub(in crate::client) fn new(id: &str, target: T) -> Self {
        Self(match id {
            "" => Err(Error::invalid("the request id is empty; give one".into())),
            _ => Ok(target),
        })
    }
}

impl Ledger {
    /// Makes one change under an id of your own. See [`Once`].
    pub fn once(&self, request_id: &str) -> Once<Self> {
        Once::new(request_id, self.under_id(Some(request_id)))
    }
}

impl Owner {
    /// Makes one change under an id of your own. See [`Once`].
    pub fn once(&self, request_id: &str) -> Once<Self> {
        Once::new(request_id, self.under_id(request_id))
    }

    pub(in crate::client) fn under_id(&self, id: &str) -> Self {
        Self { ledger: self.ledger.under_id(Some(id)) }
    }
}

/// The changes of one type, async and blocking.
macro_rules! changes {
    ($of:ident: $(fn $name:ident($($argument:ident: $type:ty),*) -> $reply:ty;)*) => {
        impl Once<$of> {$(
            #[doc = concat!("See [`", stringify!($of), "::", stringify!($name), "`].")]
            pub async fn $name(self, $($argument: $type),*) -> Result<$reply> {
                self.0?.$name($($argument),*).await
            }
        )*}

        impl Once<blocking::$of> {$(
            #[doc = concat!("See [`", stringify!($of), "::", stringify!($name), "`].")]
            pub fn $name(self, $($argument: $type),*) -> Result<$reply> {
                self.0?.$name($($argument),*)
            }
        )*}
    };
}

changes! { Ledger:
    fn allocate_one() -> Grant;
    fn allocate(allocation: impl Into<Allocation>) -> Vec<Grant>;
    fn allocate_with_tokens(allocation: impl Into<Allocation>) -> Vec<(Grant, Token)>;
    fn free(grants: &[Grant]) -> u64;
    fn free_any_generation(extents: &[Extent]) -> u64;
    fn claim(extents: &[Extent]) -> Vec<Grant>;
    fn adopt(extents: &[Extent]) -> Vec<Grant>;
    fn create(new: NewLedger) -> ();
    fn add_ranges(ranges: &[Extent]) -> ();
    fn remove_ranges(ranges: &[Extent]) -> ();
    fn reserve(ranges: &[Extent]) -> ();
    fn unreserve(ranges: &[Extent]) -> ();
    fn update(update: LedgerUpdate) -> ();
    fn delete() -> ();
    fn force_delete() -> ();
    fn resume(resume: Resume) -> ();
    fn transfer(handles: impl IntoIterator<Item = impl Into<Named>>, to: Option<&str>) -> u64;
    fn release_whole_ledger() -> u64;
    fn get_or_allocate(binding: impl Into<NewBinding>) -> Found;
    fn bind(handle: impl Into<Named>, update: BindingUpdate) -> ();
    fn acquire(handle: impl Into<Named>) -> u64;
    fn release(handle: impl Into<Named>) -> u64;
    fn create_export(name: &str, rules: ExportRules) -> ();
    fn update_export(name: &str, rules: ExportRules) -> ();
    fn delete_export(name: &str) -> ();
}

changes! { Owner:
    fn release_all() -> u64;
    fn transfer_all(to: Option<&str>) -> u64;
    fn set_quota(quota: Option<u64>) -> ();
    fn delete() -> ();
}

impl Once<Owner> {
    /// See [`Owner::start`]. The owner that it returns does not carry the id.
    pub async fn start(self, lease: Option<Duration>) -> Result<Owner> {
        self.0?.start(lease).await
    }
}

impl Once<blocking::Owner> {
    /// See [`Owner::start`]. The owner that it returns does not carry the id.
    pub fn start(self, lease: Option<Duration>) -> Result<blocking::Owner> {
        self.0?.start(lease)
    }
}
