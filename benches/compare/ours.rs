//! trove-ledger's side of each case.

use std::{collections::VecDeque, sync::Arc, time::Instant};

use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;

use crate::{
    CALLERS, DURATION, LIVE_HANDLES, Ledger, REUSE_DELAY, Shape,
    support::{
        Server,
        load::{Allocator, Churner, Measurement, Taker, measure},
        proto, runtime, scratch,
    },
};

/// Also checks that the server did at least the work that is being claimed for it.
fn on_a_new_server(load: impl AsyncFnOnce(&Server, &Ledger) -> Measurement) -> Measurement {
    let (folder, flags) =
        (scratch(), format!("--order lowest-first --reuse-delay {REUSE_DELAY:?}"));
    let server = Server::start(folder.path(), &flags);
    runtime().block_on(async {
        let ledger = server.client().await.default_ledger();
        let measurement = load(&server, &ledger).await;
        let stats = ledger.stats().await.expect("statistics");
        assert!(stats.allocated_total + stats.freed_total >= measurement.calls);
        measurement
    })
}

pub fn h2load(address: &str, method: &str, message: &[u8], shape: Shape) -> Measurement {
    let connections = if matches!(shape, Shape::One) { 1 } else { CALLERS };
    crate::support::h2load(address, method, message, connections, DURATION)
}

pub fn unary(shape: Shape) -> Measurement {
    let request =
        prost::Message::encode_to_vec(&proto::AllocateRequest { count: 1, ..Default::default() });
    let method = "trove.ledger.v1.LedgerService/Allocate";
    on_a_new_server(async |server, _| h2load(&server.address, method, &request, shape))
}

pub fn client(tasks: u64) -> Measurement {
    on_a_new_server(async |_, ledger| {
        measure(vec![Allocator(ledger.clone()); tasks as usize], DURATION).await.expect("replies").0
    })
}

pub fn churn() -> Measurement {
    on_a_new_server(async |_, ledger| {
        let callers = Churner::deal(ledger, LIVE_HANDLES, CALLERS).await.expect("the handles");
        let measurement = measure(callers, DURATION).await.expect("replies").0;
        assert!(ledger.stats().await.expect("statistics").rotations > 0);
        measurement
    })
}

pub fn pool() -> Measurement {
    on_a_new_server(async |_, ledger| {
        measure(vec![Taker(Arc::new(ledger.pool()))], DURATION).await.expect("handles").0
    })
}

/// A generated client with no merging: one message for each handle, and a new one for each reply.
pub fn pipeline() -> Measurement {
    use proto::{pipeline_request::Change, pipeline_response::Reply};
    on_a_new_server(async |server, _| {
        let address = format!("http://{}", server.address);
        let mut stub = proto::ledger_service_client::LedgerServiceClient::connect(address)
            .await
            .expect("a stub");
        let (changes, receiver) = mpsc::unbounded_channel();
        let mut replies = stub
            .pipeline(UnboundedReceiverStream::new(receiver))
            .await
            .expect("a stream")
            .into_inner();
        let (mut sent, mut measurement, start) =
            (VecDeque::new(), Measurement::default(), Instant::now());
        while measurement.elapsed < DURATION {
            while sent.len() < CALLERS as usize {
                let change =
                    Change::Allocate(proto::AllocateRequest { count: 1, ..Default::default() });
                changes
                    .send(proto::PipelineRequest { change: Some(change) })
                    .expect("an open stream");
                sent.push_back(Instant::now());
            }
            let reply = replies.message().await.expect("a reply").and_then(|it| it.reply);
            assert!(matches!(reply, Some(Reply::Allocate(_))));
            measurement.record(sent.pop_front().expect("a call").elapsed(), 1);
            measurement.elapsed = start.elapsed();
        }
        measurement
    })
}
