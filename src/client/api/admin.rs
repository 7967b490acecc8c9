//! The calls that an operator makes on one ledger.

use super::{reports::read_extent, requests::duration_message};
use crate::{
    client::{Ledger, LedgerSummary, LedgerUpdate, NewLedger, Result, Resume},
    extent::Extent,
    proto::{self, messages, resume_ledger_request::Basis},
};

impl Ledger {
    /// Creates the ledger.
    pub async fn create(&self, new: NewLedger) -> Result<()> {
        let (ledger, request_id) = self.envelope();
        let request = proto::CreateLedgerRequest {
            ledger,
            ranges: messages(&new.ranges),
            reuse_delay: new.reuse_delay.map(duration_message),
            order: proto::Order::from(new.order).into(),
            cutoff: new.cutoff,
            request_id,
            paused: new.paused,
        };
        self.connection.change(request).await.map(drop)
    }

    /// The ledger's settings, and the ranges that it covers.
    pub async fn describe(&self) -> Result<(LedgerSummary, Vec<Extent>)> {
        let reply =
            self.connection.read(proto::GetLedgerRequest { ledger: self.name().into() }).await?;
        let ranges = reply.ranges.iter().map(|range| read_extent(range.first, range.last));
        Ok((LedgerSummary::read(reply.summary.unwrap_or_default()), ranges.collect::<Result<_>>()?))
    }

    /// Adds handles that the ledger does not cover yet.
    pub async fn add_ranges(&self, ranges: &[Extent]) -> Result<()> {
        let (ledger, request_id) = self.envelope();
        let request = proto::AddRangesRequest { ledger, ranges: messages(ranges), request_id };
        self.connection.change(request).await.map(drop)
    }

    /// Takes handles out of the ledger. All of them must be free.
    pub async fn remove_ranges(&self, ranges: &[Extent]) -> Result<()> {
        let (ledger, request_id) = self.envelope();
        let request = proto::RemoveRangesRequest { ledger, ranges: messages(ranges), request_id };
        self.connection.change(request).await.map(drop)
    }

    /// Changes the reuse delay, the cutoff or both.
    pub async fn update(&self, update: LedgerUpdate) -> Result<()> {
        let (ledger, request_id) = self.envelope();
        let LedgerUpdate { reuse_delay, cutoff, shorten_waiting } = update;
        let reuse_delay = reuse_delay.map(duration_message);
        let request =
            proto::UpdateLedgerRequest { ledger, reuse_delay, cutoff, shorten_waiting, request_id };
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
            .change(proto::DeleteLedgerRequest { ledger, force, request_id })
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
            .change(proto::ResumeLedgerRequest { ledger, basis, request_id })
            .await
            .map(drop)
    }
}
