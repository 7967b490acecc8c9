//! The reads whose replies are streams, made from a snapshot.

use std::{mem, sync::Arc};

use itertools::{Either, Itertools};
use prost::Message;

use super::{Reads, Reply, streams::Stream};
use crate::{
    extent::{self, ExtentList, Generation, List},
    ledger::Ledger,
    proto::*,
    server::messages::{fields, replies},
    store::backup,
};

const EXTENTS_PER_MESSAGE: usize = 2048;
const MESSAGE_BYTES: usize = 48 << 10;

/// A ledger as it stood at one moment and, if an owner was named, that owner's handles.
struct LedgerSnapshot {
    ledger: Arc<Ledger>,
    owned: Option<ExtentList>,
}

impl LedgerSnapshot {
    /// The handles to list from.
    fn windows(&self) -> impl Iterator<Item = extent::Extent> {
        match &self.owned {
            Some(handles) => Either::Left(handles.untagged()),
            None => Either::Right([extent::Extent::ALL].into_iter()),
        }
    }
}

impl Reads {
    async fn snapshot(&self, ledger: String, owner: &str) -> Reply<LedgerSnapshot> {
        let name = fields::name("owner", owner)?;
        self.lists(ledger, move |ledger, _| {
            let owner = name.map(|name| ledger.owner(&name)).transpose()?;
            Ok(LedgerSnapshot { ledger: ledger.clone(), owned: owner.map(|it| it.handles.clone()) })
        })
        .await
    }

    pub async fn list_extents(
        &self,
        request: ListExtentsRequest,
    ) -> Reply<Stream<ListExtentsResponse>> {
        let ListExtentsRequest { ledger, state, owner } = request;
        let list = fields::list(state)?;
        if list != List::Allocated && !owner.is_empty() {
            let message =
                format!("handles on the {list} list have no owner; list the allocated ones");
            return Err(fields::invalid(message));
        }
        let slot = self.sources.streams.slot(self.origin.connection).await?;
        let snapshot = self.snapshot(ledger, &owner).await?;
        Ok(slot.stream(move |sink| {
            let runs = snapshot.windows().flat_map(|window| snapshot.ledger.listing(list, window));
            let extents = runs.map(|run| Grant::new(run.extent, Generation::new(run.tag)));
            for chunk in &extents.chunks(EXTENTS_PER_MESSAGE) {
                sink.send(ListExtentsResponse { extents: chunk.collect() })?;
            }
            Ok(())
        }))
    }

    pub async fn list_bindings(
        &self,
        request: ListBindingsRequest,
    ) -> Reply<Stream<ListBindingsResponse>> {
        let slot = self.sources.streams.slot(self.origin.connection).await?;
        let snapshot = self.snapshot(request.ledger, &request.owner).await?;
        Ok(slot.stream(move |sink| {
            let (mut bindings, mut bytes) = (Vec::new(), 0);
            for (handle, _) in
                snapshot.windows().flat_map(|it| snapshot.ledger.bindings().within(it))
            {
                let binding = replies::binding(&snapshot.ledger, handle);
                bytes += binding.encoded_len();
                bindings.push(binding);
                if bytes >= MESSAGE_BYTES {
                    bytes = 0;
                    sink.send(ListBindingsResponse { bindings: mem::take(&mut bindings) })?;
                }
            }
            if bindings.is_empty() { Ok(()) } else { sink.send(ListBindingsResponse { bindings }) }
        }))
    }

    pub async fn backup(&self, _: BackupRequest) -> Reply<Stream<BackupResponse>> {
        let slot = self.sources.streams.slot(self.origin.connection).await?;
        let (origin, snapshot) = self.sources.view().await?.backup();
        tracing::info!(caller = self.caller.name, "sending a backup");
        Ok(slot.stream(move |sink| {
            backup::write_pieces(origin, &snapshot, MESSAGE_BYTES, |data| {
                sink.send(BackupResponse { data })
            })
        }))
    }
}
