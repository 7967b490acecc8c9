//! The calls that an operator makes on one ledger.

use super::{reports::read_extents, requests::duration_message};
use crate::{
    client::{Error, ErrorKind, Ledger, LedgerSummary, LedgerUpdate, NewLedger, Result, Resume},
    extent::Extent,
    proto::{self, messages, resume_ledger_request::Basis},
};

fn no_reserved_ranges() -> Error {
    let message = "reserved ranges need format version 2, and the store has version 1; run \
                   `trove-ledger upgrade`";
    Error::new(ErrorKind::UpgradeNeeded, message)
}

/// Release 0.1 has no calls for reserved ranges, and says only that it does not know the call.
fn explain_unimplemented(error: Error) -> Error {
    if error.reason() == Some(proto::ErrorReason::NotImplemented) {
        no_reserved_ranges()
    } else {
        error
    }
}

impl Ledger {
    /// Creates the ledger.
    pub async fn create(&self, new: NewLedger) -> Result<()> {
        // Release 0.1 would make the ledger without them, and it serves no store of format 2.
        if !new.reserved.is_empty()
            && self.connection.read(proto::GetStoreInfoRequest {}).await?.format_version < 2
        {
            return Err(no_reserved_ranges());
        }
        let (ledger, request_id) = self.envelope();
        let request = proto::CreateLedgerRequest {
            ledger,
            ranges: messages(&new.ranges),
            reserved: messages(&new.reserved),
            reuse_delay: new.reuse_delay.map(duration_message),
            order: proto::Order::from(new.order).into(),
            cutoff: new.cutoff,
            request_id,
            paused: new.paused,
            sequence: None,
        };
        self.connection.change(request).await.map(drop)
    }

    /// The ledger's settings, and the ranges that it covers.
    pub async fn describe(&self) -> Result<(LedgerSummary, Vec<Extent>)> {
        let reply = self.get_ledger().await?;
        Ok((LedgerSummary::read(reply.summary.unwrap_or_default()), read_extents(&reply.ranges)?))
    }

    /// The ranges that only a claim can take, whether or not one has.
    pub async fn reserved(&self) -> Result<Vec<Extent>> {
        read_extents(&self.get_ledger().await?.reserved)
    }

    async fn get_ledger(&self) -> Result<proto::GetLedgerResponse> {
        self.connection.read(proto::GetLedgerRequest { ledger: self.name().into() }).await
    }

    /// From now on only [`claim`](Self::claim) can take these handles, as for roots and others that
    /// everyone knows by number. One that is freed waits out the delay, and is then reserved again.
    pub async fn reserve(&self, ranges: &[Extent]) -> Result<()> {
        let (ledger, request_id) = self.envelope();
        let request =
            proto::ReserveRequest { ledger, ranges: messages(ranges), request_id, sequence: None };
        self.connection.change(request).await.map(drop).map_err(explain_unimplemented)
    }

    /// Lets any allocation take these handles again.
    pub async fn unreserve(&self, ranges: &[Extent]) -> Result<()> {
        let (ledger, request_id) = self.envelope();
        let request = proto::UnreserveRequest {
            ledger,
            ranges: messages(ranges),
            request_id,
            sequence: None,
        };
        self.connection.change(request).await.map(drop).map_err(explain_unimplemented)
    }

    /// Adds handles that the ledger does not cover yet.
    pub async fn add_ranges(&self, ranges: &[Extent]) -> Result<()> {
        let (ledger, request_id) = self.envelope();
        let request = proto::AddRangesRequest {
            ledger,
            ranges: messages(ranges),
            request_id,
            sequence: None,
        };
        self.connection.change(request).await.map(drop)
    }

    /// Takes handles out of the ledger. All of them must be free.
    pub async fn remove_ranges(&self, ranges: &[Extent]) -> Result<()> {
        let (ledger, request_id) = self.envelope();
        let request = proto::RemoveRangesRequest {
            ledger,
            ranges: messages(ranges),
            request_id,
            sequence: None,
        };
        self.connection.change(request).await.map(drop)
    }

    /// Changes the reuse delay, the cutoff or both.
    pub async fn update(&self, update: LedgerUpdate) -> Result<()> {
        let (ledger, request_id) = self.envelope();
        let LedgerUpdate { reuse_delay, cutoff, shorten_waiting } = update;
        let reuse_delay = reuse_delay.map(duration_message);
        let request = proto::UpdateLedgerRequest {
            ledger,
            reuse_delay,
            cutoff,
            shorten_waiting,
            request_id,
            sequence: None,
        };
        self.connection.change(request).await.map(drop)
    }

    /// Deletes the ledger, unless it has handles allocated.
    pub async fn delete(&self) -> Result<()> {
        self.send_delete(false).await
    }

    /// Deletes the ledger, and treats its allocated handles as freed now.
    pub async fn force_delete(&self) -> Result<()> {
        self.send_delete(true).await
    }

    async fn send_delete(&self, force: bool) -> Result<()> {
        let (ledger, request_id) = self.envelope();
        self.connection
            .change(proto::DeleteLedgerRequest { ledger, force, request_id, sequence: None })
            .await
            .map(drop)
    }

    /// Lets a restored ledger allocate again.
    pub async fn resume(&self, resume: Resume) -> Result<()> {
        let (ledger, request_id) = self.envelope();
        let basis = Some(match resume {
            Resume::Claimed => Basis::Claimed(true),
            Resume::Margin(count) => Basis::Margin(count),
        });
        self.connection
            .change(proto::ResumeLedgerRequest { ledger, basis, request_id, sequence: None })
            .await
            .map(drop)
    }
}
