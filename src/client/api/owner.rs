//! Owners: acting as one, starting it, and looking after its handles.

use std::{fmt, sync::Arc, time::Duration};

use tokio::time::Instant;

use super::{
    reports::unless_empty,
    requests::{duration_message, required},
};
use crate::{
    client::{
        BindingStream, Error, ErrorKind, ExtentStream, Ledger, OwnerInfo, Result, Standing,
        lease::Lease, liveness::Liveness,
    },
    extent::{List, Named},
    proto,
};

/// One owner of a ledger's handles, such as a node. It is cheap to clone.
///
/// A node starts its owner each time that it starts itself, and then says what it still uses:
///
#[cfg_attr(feature = "server", doc = "```")]
#[cfg_attr(not(feature = "server"), doc = "```ignore")]
/// use std::time::Duration;
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let (address, _folder) = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/doc/server.rs"));
/// # let client = trove_ledger::Client::connect(&address).await?;
/// # let ledger = client.default_ledger();
/// # let on_disk = [ledger.owner("node-1").ledger().allocate(5).await?[0].singles().next().unwrap()];
/// let node = ledger.owner("node-1").start(Some(Duration::from_secs(60))).await?;
/// let (pool, reconciled) = node.open_pool(on_disk, Default::default()).await?;
/// assert_eq!(reconciled.freed, 4, "what it held before, and does not have on its disk");
///
/// tokio::select! {
///     object = pool.take() => println!("{}", object?.first()),
///     why = node.lost() => println!("stop serving: {why}"),
/// }
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Owner {
    pub(in crate::client) ledger: Ledger,
}

impl Ledger {
    /// The owner of this name, with no incarnation. It comes to exist when it is started, or
    /// is given a handle or a quota.
    ///
    /// Calls are merged among the clones of one `Owner`, so keep it rather than make another.
    pub fn owner(&self, name: &str) -> Owner {
        Owner { ledger: self.acting_as(Some(name), 0) }
    }

    /// Every owner, in the order of their names.
    pub async fn owners(&self) -> Result<Vec<OwnerInfo>> {
        let mut owners: Vec<OwnerInfo> = Vec::new();
        loop {
            let after = owners.last().map(|owner| owner.name.clone()).unwrap_or_default();
            let request = proto::ListOwnersRequest { ledger: self.name().into(), after };
            let page = self.connection.read(request).await?;
            let is_last = !page.more || page.owners.is_empty();
            owners.extend(page.owners.into_iter().map(OwnerInfo::read));
            if is_last {
                return Ok(owners);
            }
        }
    }

    /// Gives these handles to another owner, or with `None` to no owner. It moves all of them or
    /// none, and returns how many there were. Their generations, bindings and tokens stay as they
    /// are.
    pub async fn transfer(
        &self,
        handles: impl IntoIterator<Item = impl Into<Named>>,
        to: Option<&str>,
    ) -> Result<u64> {
        let grants = handles.into_iter().map(|named| named.into().into()).collect();
        self.send_transfer(grants, false, to).await
    }

    async fn send_transfer(
        &self,
        grants: Vec<proto::Grant>,
        all: bool,
        to: Option<&str>,
    ) -> Result<u64> {
        let to = to.map(|name| required("owner", name)).transpose()?.unwrap_or_default();
        let ((ledger, request_id), (owner, incarnation)) = (self.envelope(), self.actor()?);
        let request = proto::TransferRequest {
            ledger,
            grants,
            all,
            to,
            owner,
            incarnation,
            request_id,
            force: self.is_forced,
            sequence: None,
        };
        Ok(self.connection.change(request).await?.transferred)
    }

    /// Frees every handle of the ledger, whoever holds it, and ends the incarnation of every owner.
    /// Returns how many there were.
    pub async fn release_whole_ledger(&self) -> Result<u64> {
        if let Some(name) = &self.coalescer.dispatcher.owner {
            return Err(Error::invalid(format!(
                "this ledger acts as owner {name:?}; release that owner's handles instead"
            )));
        }
        let (ledger, request_id) = self.envelope();
        let request = proto::ReleaseAllRequest {
            ledger,
            whole_ledger: true,
            request_id,
            ..Default::default()
        };
        Ok(self.connection.change(request).await?.freed)
    }
}

impl Owner {
    /// The owner's name.
    pub fn name(&self) -> &str {
        self.ledger.coalescer.dispatcher.owner.as_deref().unwrap_or_default()
    }

    /// The incarnation that its calls carry.
    pub fn incarnation(&self) -> Option<u64> {
        unless_empty(self.ledger.coalescer.dispatcher.incarnation)
    }

    /// The ledger, with every change made as this owner: the handles that it takes become the
    /// owner's, and those that it frees, binds or transfers must be.
    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    /// Begins a new incarnation, and returns the owner as that. From now on the server refuses
    /// the older ones. What they held waits for [`reconcile`](Self::reconcile).
    ///
    /// A `lease`, of at least a second, is renewed in the background for as long as the result, or
    /// any ledger or pool made from it, lives. When it runs out, **all** of the owner's handles are
    /// freed.
    pub async fn start(&self, lease: Option<Duration>) -> Result<Self> {
        let ((ledger, request_id), (owner, _)) = (self.ledger.envelope(), self.ledger.actor()?);
        let message = lease.map(duration_message);
        let request =
            proto::StartOwnerRequest { ledger, owner, lease: message, request_id, sequence: None };
        let (asked, connection) = (Instant::now(), self.ledger.connection.with_liveness(None));
        let incarnation = connection.change(request).await?.incarnation;
        let started =
            Self { ledger: self.ledger.under_id(None).acting_as(Some(self.name()), incarnation) };

        if let Some((term, liveness)) = lease.zip(started.liveness()) {
            // Under the caller's own id the reply may be a remembered one, whose term began
            // earlier.
            match self.ledger.request_id {
                Some(_) => drop(started.renew().await?),
                None => liveness.leased(asked, term, term),
            }
            connection.spawn(Lease::of(&started.ledger)?.keep_renewing(asked, term));
        }
        Ok(started)
    }

    /// The owner as an incarnation that was started elsewhere. This does not renew its lease, but
    /// watches it in the background, so that the [standing](Self::standing) is not good past a lapse.
    ///
    /// Until the server first answers, the standing is good for at most a second, and a pool waits.
    #[must_use]
    pub fn with_incarnation(&self, incarnation: u64) -> Self {
        let owner = Self { ledger: self.ledger.acting_as(Some(self.name()), incarnation) };
        if let (Some(liveness), Ok(lease)) = (owner.liveness(), Lease::of(&owner.ledger)) {
            liveness.assume_lease();
            owner.ledger.connection.spawn(lease.keep_watching());
        }
        owner
    }

    fn liveness(&self) -> Option<&Arc<Liveness>> {
        self.ledger.connection.liveness.as_ref()
    }

    /// Renews the lease now, and returns its term. With no lease, this only checks that the
    /// incarnation is still the running one.
    pub async fn renew(&self) -> Result<Option<Duration>> {
        Ok(Lease::of(&self.ledger)?.renew(self.ledger.connection.deadline()).await?.reply)
    }

    /// Whether this incarnation may use its handles, as far as is known here. It makes no call.
    pub fn standing(&self) -> Standing {
        self.liveness().map_or(Standing::Good, |liveness| liveness.standing())
    }

    /// Waits until the standing is other than `from`, and returns it.
    pub async fn changed(&self, from: Standing) -> Standing {
        self.liveness().unwrap_or(&Arc::default()).changed(from).await
    }

    /// Waits until the standing is not [`Standing::Good`], and returns why. With a lease, that is
    /// no later than the server frees the handles, even if it cannot be reached. Without one, it
    /// is when a call is refused.
    pub async fn lost(&self) -> Error {
        loop {
            self.changed(Standing::Good).await;
            if let Some(error) = self.liveness().and_then(|liveness| liveness.objection()) {
                return error;
            }
        }
    }

    /// How many handles it holds, its quota and its lease.
    pub async fn info(&self) -> Result<OwnerInfo> {
        let request = proto::GetOwnerRequest {
            ledger: self.ledger.name().into(),
            owner: self.ledger.actor()?.0,
        };
        Ok(OwnerInfo::read(self.ledger.connection.read(request).await?.owner.unwrap_or_default()))
    }

    /// Its handles as they stand now, lowest first.
    pub async fn extents(&self) -> Result<ExtentStream> {
        self.ledger.extents_of(List::Allocated, self.ledger.actor()?.0).await
    }

    /// The bindings of its handles as they stand now, lowest handle first.
    pub async fn bindings(&self) -> Result<BindingStream> {
        self.ledger.bindings_of(self.ledger.actor()?.0).await
    }

    /// The owner as an operator deals with it: its handles are released or transferred whichever
    /// incarnation is running. That is how to clean up after a dead node.
    #[must_use]
    pub fn forced(&self) -> Self {
        Self { ledger: Ledger { is_forced: true, ..self.ledger.clone() } }
    }

    /// Frees all of its handles, and returns how many there were. This ends the incarnation.
    pub async fn release_all(&self) -> Result<u64> {
        let ((ledger, request_id), (owner, incarnation)) =
            (self.ledger.envelope(), self.ledger.actor()?);
        let request = proto::ReleaseAllRequest {
            ledger,
            owner,
            whole_ledger: false,
            incarnation,
            request_id,
            force: self.ledger.is_forced,
            sequence: None,
        };
        self.ended(self.ledger.connection.change(request).await.map(|reply| reply.freed))
    }

    /// Like [`release_all`](Self::release_all), but gives them to another owner or to none.
    pub async fn transfer_all(&self, to: Option<&str>) -> Result<u64> {
        self.ended(self.ledger.send_transfer(Vec::new(), true, to).await)
    }

    /// Passes on the outcome of giving up all its handles. Unless that surely failed, it stops the
    /// pools of this incarnation, whose stock went too.
    fn ended(&self, outcome: Result<u64>) -> Result<u64> {
        if let Some(liveness) = self.liveness()
            && outcome.as_ref().err().is_none_or(Error::may_have_applied)
        {
            let message = "this incarnation has given up all its handles; start the owner again";
            liveness.note_failure(&Error::new(ErrorKind::StaleIncarnation, message));
        }
        outcome
    }

    /// Sets or removes the most handles that it may hold, counting the stock of its pools.
    pub async fn set_quota(&self, quota: Option<u64>) -> Result<()> {
        let ((ledger, request_id), (owner, _)) = (self.ledger.envelope(), self.ledger.actor()?);
        let request = proto::SetQuotaRequest { ledger, owner, quota, request_id, sequence: None };
        self.ledger.connection.change(request).await.map(drop)
    }

    /// Makes the server forget the owner, unless it holds handles.
    pub async fn delete(&self) -> Result<()> {
        let ((ledger, request_id), (owner, _)) = (self.ledger.envelope(), self.ledger.actor()?);
        let request = proto::DeleteOwnerRequest { ledger, owner, request_id, sequence: None };
        self.ledger.connection.change(request).await.map(drop)
    }
}

impl fmt::Debug for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Owner")
            .field("name", &self.name())
            .field("incarnation", &self.incarnation())
            .field("ledger", &self.ledger)
            .finish()
    }
}
