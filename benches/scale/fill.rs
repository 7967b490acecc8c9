//! Ways to fill the ledger that is to be measured.

use crate::{
    Extent, Grant, Ledger, MAX_EXTENTS,
    client::Result,
    support::{
        Server,
        proto::{
            GetOrAllocateRequest, PipelineRequest, PipelineResponse,
            ledger_service_client::LedgerServiceClient, pipeline_request, pipeline_response,
        },
    },
};

const FILES_PER_FOLDER: u64 = 1000;
pub const VALUE: [u8; 16] = [7; 16];

pub fn key(number: u64) -> String {
    format!("/export/home/{:04}/file-{number:09}", number / FILES_PER_FOLDER)
}

/// Every file has an owner, and a folder as its parent. Returns the first folder, which has the
/// highest handle.
pub async fn bind_files(server: &Server, count: u64, with_ids: bool) -> Result<Grant> {
    let ledger = server.client().await.default_ledger();
    let folders = ledger.allocate(count.div_ceil(FILES_PER_FOLDER)).await?[0];
    let request = move |number: u64| GetOrAllocateRequest {
        key: key(number).into(),
        value: VALUE.into(),
        parent: folders.extent().last().get() - number / FILES_PER_FOLDER,
        owner: "node".into(),
        request_id: if with_ids { number.to_string() } else { String::new() },
        ..Default::default()
    };
    bind_all(server, (0..count).map(request)).await;
    Ok(Grant::new(folders.extent().last(), folders.generation()))
}

/// Sends the requests on one stream, and checks that none is refused.
pub async fn bind_all(
    server: &Server,
    requests: impl Iterator<Item = GetOrAllocateRequest> + Send + 'static,
) {
    let change = |it| PipelineRequest { change: Some(pipeline_request::Change::GetOrAllocate(it)) };
    let changes = tokio_stream::iter(requests.map(change));
    let replies = LedgerServiceClient::new(server.channel()).pipeline(changes).await;
    let mut replies = replies.expect("a stream").into_inner();
    while let Some(PipelineResponse { reply }) = replies.message().await.expect("a reply") {
        assert!(matches!(reply, Some(pipeline_response::Reply::GetOrAllocate(_))), "{reply:?}");
    }
}

/// Claims any number of extents, in as few calls as will hold them.
pub async fn claim_all(ledger: &Ledger, extents: &[Extent]) -> Result<()> {
    for chunk in extents.chunks(MAX_EXTENTS) {
        ledger.claim(chunk).await?;
    }
    Ok(())
}
