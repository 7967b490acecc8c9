//! trove-ledger's side of each case.

use std::{
    collections::VecDeque,
    fs,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use trove_ledger::{
    Client,
    client::{Options, Tls},
};

use crate::{
    DURATION, LIVE_HANDLES, Ledger, Meter, REUSE_DELAY, Run, Work,
    support::{
        Server, allocations,
        load::{Allocator, Caller, Churner, Measurement, Taker, measure},
        proto, runtime, scratch,
    },
};

fn on_a_new_server(work: Work, load: impl AsyncFnOnce(&Server, &Ledger) -> Run) -> Run {
    on_a_new_server_with(work, "", Options::default(), load)
}

/// Also checks that the server did at least the work that is being claimed for it.
fn on_a_new_server_with(
    work: Work,
    flags: &str,
    mut options: Options,
    load: impl AsyncFnOnce(&Server, &Ledger) -> Run,
) -> Run {
    let (folder, flags) =
        (scratch(), format!("--order lowest-first --reuse-delay {REUSE_DELAY:?} {flags}"));
    let setting = work.setting.prepare(folder.path());
    let mut command = Server::command("127.0.0.1:0", &folder.path().join("store"), &flags);
    if let Some([certificate, key]) = &setting.tls {
        command.arg("--tls-cert").arg(certificate).arg("--tls-key").arg(key);
        options.tls = Some(Tls::default().trusting(fs::read(certificate).expect("our own file")));
    }
    let mut server = Server::run(command.envs(setting.variables()));
    server.address.insert_str(0, if setting.tls.is_some() { "https://" } else { "http://" });
    runtime().block_on(async {
        let client = Client::connect_with(&server.address, options).await.expect("the server");
        let run = load(&server, &client.default_ledger()).await;
        let stats = client.default_ledger().stats().await.expect("statistics");
        assert!(stats.allocated_total + stats.freed_total >= run.measurement.calls);
        run
    })
}

async fn metered(server: &Server, callers: Vec<impl Caller>) -> Run {
    Meter::start(Some(&server.process)).stop(measure(callers, DURATION).await.expect("replies").0)
}

fn unary_with(work: Work, flags: &str) -> Run {
    on_a_new_server_with(work, flags, Options::default(), async |Server { process, address }, _| {
        Meter::start(Some(process)).stop(allocations(address, work.connections, DURATION))
    })
}

pub fn unary(work: Work) -> Run {
    unary_with(work, "")
}

pub fn unary_without_polling(work: Work) -> Run {
    unary_with(work, "--busy-poll 0s")
}

fn client_with(work: Work, options: Options) -> Run {
    on_a_new_server_with(work, "", options, async |server, ledger| {
        metered(server, vec![Allocator(ledger.clone()); work.in_flight as usize]).await
    })
}

pub fn client(work: Work) -> Run {
    client_with(work, Options::default())
}

pub fn client_without_polling(work: Work) -> Run {
    let mut options = Options::default();
    options.busy_poll = Duration::ZERO;
    client_with(work, options)
}

pub fn churn(work: Work) -> Run {
    on_a_new_server(work, async |server, ledger| {
        let callers = Churner::deal(ledger, LIVE_HANDLES, work.in_flight).await;
        let run = metered(server, callers.expect("the handles")).await;
        assert!(ledger.stats().await.expect("statistics").rotations > 0);
        run
    })
}

pub fn pool(work: Work) -> Run {
    on_a_new_server(work, async |server, ledger| {
        metered(server, vec![Taker(Arc::new(ledger.pool()))]).await
    })
}

/// A generated client with no merging: one message for each handle, and a new one for each reply.
pub fn pipeline(work: Work) -> Run {
    use proto::{pipeline_request::Change, pipeline_response::Reply};
    on_a_new_server(work, async |server, _| {
        let (address, meter) = (server.address.clone(), Meter::start(Some(&server.process)));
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
            while sent.len() < work.in_flight as usize {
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
        meter.stop(measurement)
    })
}
