//! Keys, values, parents and references of handles.

use super::{reports::read_grant, requests::single};
use crate::{
    client::{Binding, BindingStream, Ledger, Result},
    extent::{Grant, Named},
    proto,
    token::Token,
};

/// The key for [`Ledger::get_or_allocate`], and what else to bind if its handle is new. A string or
/// a slice of bytes converts to a key alone.
#[derive(Clone, Debug)]
#[must_use]
pub struct NewBinding {
    key: Vec<u8>,
    value: Vec<u8>,
    parent: Option<Named>,
    acquire: bool,
    with_token: bool,
}

impl NewBinding {
    /// A key of 1 to 4,096 bytes.
    pub fn new(key: impl Into<Vec<u8>>) -> Self {
        Self { key: key.into(), value: Vec::new(), parent: None, acquire: false, with_token: false }
    }

    /// Sets the value, of up to 4,096 bytes.
    pub fn value(self, value: impl Into<Vec<u8>>) -> Self {
        Self { value: value.into(), ..self }
    }

    /// Sets the parent, which is one allocated handle.
    pub fn parent(self, parent: impl Into<Named>) -> Self {
        Self { parent: Some(parent.into()), ..self }
    }

    /// Adds a reference if the handle is not new, so that the caller has one either way.
    pub fn acquire(self) -> Self {
        Self { acquire: true, ..self }
    }

    /// Also asks for the handle's token.
    pub fn with_token(self) -> Self {
        Self { with_token: true, ..self }
    }
}

impl From<&str> for NewBinding {
    fn from(key: &str) -> Self {
        Self::new(key)
    }
}

impl From<&[u8]> for NewBinding {
    fn from(key: &[u8]) -> Self {
        Self::new(key)
    }
}

/// The answer of [`Ledger::get_or_allocate`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Found {
    /// The handle that has the key.
    pub grant: Grant,
    /// Whether this call allocated it.
    pub created: bool,
    /// Its token, if that was asked for.
    pub token: Option<Token>,
}

/// Changes to a binding. What is not set stays as it is.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct BindingUpdate {
    pub(crate) key: Option<Vec<u8>>,
    pub(crate) value: Option<Vec<u8>>,
    pub(crate) parent: Option<Option<Named>>,
}

impl BindingUpdate {
    /// Sets the key: up to 4,096 bytes that no other handle has. An empty one removes the key.
    pub fn key(self, key: impl Into<Vec<u8>>) -> Self {
        Self { key: Some(key.into()), ..self }
    }

    /// Sets the value, of up to 4,096 bytes.
    pub fn value(self, value: impl Into<Vec<u8>>) -> Self {
        Self { value: Some(value.into()), ..self }
    }

    /// Sets the parent: one allocated handle, which is neither this one nor below it.
    pub fn parent(self, parent: impl Into<Named>) -> Self {
        Self { parent: Some(Some(parent.into())), ..self }
    }

    /// Removes the parent.
    pub fn no_parent(self) -> Self {
        Self { parent: Some(None), ..self }
    }
}

impl Ledger {
    /// The handle that has this key. If there is none, one is allocated and bound in the same step,
    /// so callers that race get the same handle. It is not given back if this is cancelled.
    ///
    #[cfg_attr(feature = "server", doc = "```")]
    #[cfg_attr(not(feature = "server"), doc = "```ignore")]
    /// use trove_ledger::client::{BindingUpdate, NewBinding};
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let (address, _folder) = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/doc/server.rs"));
    /// # let client = trove_ledger::Client::connect(&address).await?;
    /// # let ledger = client.default_ledger();
    /// let root = ledger.get_or_allocate("/").await?.grant;
    /// let file = ledger.get_or_allocate(NewBinding::new("/a").parent(root)).await?;
    /// assert!(file.created && !ledger.get_or_allocate("/a").await?.created);
    ///
    /// ledger.bind(file.grant, BindingUpdate::default().key("/b")).await?;
    /// assert_eq!(ledger.look_up("/b").await?.map(|found| found.grant), Some(file.grant));
    /// # Ok(())
    /// # }
    /// ```
    pub async fn get_or_allocate(&self, binding: impl Into<NewBinding>) -> Result<Found> {
        let NewBinding { key, value, parent, acquire, with_token } = binding.into();
        let (parent, parent_generation) = parent.map_or(Ok((0, 0)), single)?;
        let ((ledger, request_id), (owner, incarnation)) = (self.envelope(), self.actor()?);
        let request = proto::GetOrAllocateRequest {
            ledger,
            key,
            value,
            parent,
            parent_generation,
            acquire,
            with_token,
            export: if with_token { self.export_name()? } else { String::new() },
            key_id: if with_token { self.signing_key().await? } else { 0 },
            owner,
            incarnation,
            request_id,
            sequence: None,
        };
        let reply = self.connection.change(request).await?;
        let token = with_token.then(|| self.read_signed(reply.token));
        Ok(Found {
            grant: read_grant(reply.handle, reply.generation)?,
            created: reply.created,
            token: token.transpose().map_err(|error| error.in_doubt(true))?,
        })
    }

    /// Sets the key, value or parent of one handle. The handle and its token stay the same.
    pub async fn bind(&self, handle: impl Into<Named>, update: BindingUpdate) -> Result<()> {
        let ((handle, generation), BindingUpdate { key, value, parent }) =
            (single(handle)?, update);
        let parent = parent.map(|parent| parent.map_or(Ok((0, 0)), single)).transpose()?;
        let ((ledger, request_id), (owner, incarnation)) = (self.envelope(), self.actor()?);
        let request = proto::BindRequest {
            ledger,
            handle,
            generation,
            key,
            value,
            parent: parent.map(|(handle, _)| handle),
            parent_generation: parent.map_or(0, |(_, generation)| generation),
            owner,
            incarnation,
            request_id,
            sequence: None,
        };
        self.connection.change(request).await.map(drop)
    }

    /// What is attached to one handle, which must be allocated.
    pub async fn binding(&self, handle: impl Into<Named>) -> Result<Binding> {
        let (handle, generation) = single(handle)?;
        let request = proto::GetBindingRequest { ledger: self.name().into(), handle, generation };
        Binding::read(self.connection.read(request).await?.binding.unwrap_or_default())
    }

    /// The binding that has this key, if any.
    pub async fn look_up(&self, key: impl Into<Vec<u8>>) -> Result<Option<Binding>> {
        let request = proto::LookUpRequest { ledger: self.name().into(), key: key.into() };
        self.connection.read(request).await?.binding.map(Binding::read).transpose()
    }

    /// Adds a reference to one handle, and returns how many it has. It starts with one.
    pub async fn acquire(&self, handle: impl Into<Named>) -> Result<u64> {
        let (handle, generation) = single(handle)?;
        let ((ledger, request_id), (owner, incarnation)) = (self.envelope(), self.actor()?);
        let request = proto::AcquireRequest {
            ledger,
            handle,
            generation,
            owner,
            incarnation,
            request_id,
            sequence: None,
        };
        Ok(self.connection.change(request).await?.references)
    }

    /// Drops a reference to one handle, and returns how many are left. At 0 it has been freed.
    pub async fn release(&self, handle: impl Into<Named>) -> Result<u64> {
        let (handle, generation) = single(handle)?;
        let ((ledger, request_id), (owner, incarnation)) = (self.envelope(), self.actor()?);
        let request = proto::ReleaseRequest {
            ledger,
            handle,
            generation,
            owner,
            incarnation,
            request_id,
            sequence: None,
        };
        Ok(self.connection.change(request).await?.references)
    }

    /// Every binding as it stands now, lowest handle first.
    pub async fn bindings(&self) -> Result<BindingStream> {
        self.bindings_of(String::new()).await
    }

    pub(super) async fn bindings_of(&self, owner: String) -> Result<BindingStream> {
        let request = proto::ListBindingsRequest { ledger: self.name().into(), owner };
        Ok(BindingStream::new(self.connection.clone(), self.connection.read(request).await?))
    }
}
