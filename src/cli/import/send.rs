//! The calls of an import: it begins, claims the handles in use a chunk at a time, and finishes.

use super::{plan::Plan, report::Outcome, spool::spool_failed};
use crate::{
    Client,
    cli::Result,
    client::duration_message,
    console::progress,
    proto::{
        ImportRequest,
        import_request::{Begin, Claim, Finish, Step},
        messages,
    },
};

impl Plan {
    /// Asks whether the server would take it, and changes nothing.
    pub async fn check_with(&self, client: &Client) -> Result {
        self.send(client, self.begin(true)).await.map(drop)
    }

    pub async fn carry_out(&mut self, client: &Client) -> Result<Outcome> {
        let finish = Step::Finish(Finish { hold: self.hold });
        if self.send(client, self.begin(false)).await? {
            if self.hold {
                self.send(client, finish).await?;
            }
            return Ok(Outcome::AlreadyImported);
        }
        let bar =
            progress("claiming", "{wide_bar} {percent}%, {eta} left", Some(self.in_use.extents));
        while let Some((count, extents)) = self.in_use.next_chunk().map_err(spool_failed)? {
            self.send(client, Step::Claim(Claim { extents: messages(&extents) })).await?;
            bar.inc(count);
        }
        let is_whole = self.send(client, finish).await?;
        Ok(if is_whole { Outcome::Imported } else { Outcome::AlreadyImported })
    }

    fn begin(&self, check_only: bool) -> Step {
        Step::Begin(Begin {
            ranges: messages(&self.ranges),
            reuse_delay: Some(duration_message(self.file_system.delay)),
            lists_handles: self.listed.is_some(),
            check_only,
        })
    }

    /// Returns whether the import is whole.
    async fn send(&self, client: &Client, step: Step) -> Result<bool> {
        let request = ImportRequest {
            ledger: self.ledger.clone(),
            owner: self.owner.clone(),
            fingerprint: self.fingerprint,
            step: Some(step),
        };
        Ok(client.import(request).await?)
    }
}
