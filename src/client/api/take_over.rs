//! Making an owner the holder of handles that its node already has objects under.

use crate::{
    client::{Error, ErrorKind, ExtentStream, Owner, Result},
    extent::{Extent, List, MAX_EXTENTS, difference, joined},
};

impl Owner {
    /// Claims those of these handles that are free, and has those with no owner transferred. It is
    /// for objects that are older than the ledger, or that a power cut has brought back.
    ///
    /// Returns the handles that it got, lowest first. It passes over those that the owner holds
    /// already, and those that wait out the reuse delay: keep them out of use, and ask again. If
    /// another owner holds one, it fails with [`ErrorKind::NotOwner`] and changes nothing.
    ///
    /// It reads the ledger's lists, and is not atomic. After a failure, repeat it.
    pub async fn take_over(&self, handles: &[Extent]) -> Result<Vec<Extent>> {
        let (ledger, mut free) = (self.ledger.under_id(None), joined(handles.into()));
        // In the order in which rotations move handles, so that what is on none of them is free.
        for list in [List::Overflow, List::RecentlyFreed] {
            split_off(&mut free, ledger.extents(list).await?).await?;
        }
        let mut unowned = split_off(&mut free, ledger.extents(List::Allocated).await?).await?;
        split_off(&mut unowned, self.extents().await?).await?;
        self.refuse_others_handles(&mut unowned).await?;

        let nobody = ledger.acting_as(None, 0);
        for extents in unowned.chunks(MAX_EXTENTS) {
            nobody.transfer(extents.iter().copied(), Some(self.name())).await?;
        }
        for extents in free.chunks(MAX_EXTENTS) {
            // Never given back: the handles are in use, whether or not the reply is heard.
            ledger.connection.change(ledger.claim_request(extents, false)?).await?;
        }
        Ok(joined([unowned, free].concat()))
    }

    async fn refuse_others_handles(&self, allocated: &mut Vec<Extent>) -> Result<()> {
        if allocated.is_empty() {
            return Ok(());
        }
        for other in self.ledger.owners().await?.iter().filter(|it| it.name != self.name()) {
            let theirs = self.ledger.extents_of(List::Allocated, other.name.clone()).await?;
            if let Some(extent) = split_off(allocated, theirs).await?.first() {
                let message = format!(
                    "handle {} is held by owner {:?}, not {:?}; act as that owner, or transfer its \
                     handles",
                    extent.first,
                    other.name,
                    self.name()
                );
                return Err(Error::new(ErrorKind::NotOwner, message));
            }
        }
        Ok(())
    }
}

/// Takes out of `handles` what is in the listing, and returns that.
async fn split_off(handles: &mut Vec<Extent>, mut listing: ExtentStream) -> Result<Vec<Extent>> {
    let mut common = Vec::new();
    while let Some(listed) = listing.next().await? {
        let Extent { first, last } = listed.extent;
        let from = handles.partition_point(|it| it.last < first);
        let touched = handles[from..].iter().take_while(|it| it.first <= last);
        common.extend(
            touched.map(|it| Extent { first: it.first.max(first), last: it.last.min(last) }),
        );
    }
    *handles = difference(handles, &common);
    Ok(common)
}
