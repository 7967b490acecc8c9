//! Each sort of heavy caller, for the standing test and the benchmark.
//!
//! A caller has many calls open at once on one connection. Those that make changes have a ledger
//! each, and put it back as it was, so that every repeat is as heavy as the first.

use std::{sync::Arc, thread, time::Duration};

use futures_util::{StreamExt, future::try_join_all, stream};
use tokio::sync::{Notify, oneshot};
use tonic::{Code, Status, Streaming, transport::Channel};

use crate::support::proto::{import_request::*, ledger_service_client::LedgerServiceClient, *};

type Stub = LedgerServiceClient<Channel>;
type Result<T = ()> = std::result::Result<T, Status>;

/// The ledger that the readers share.
const SHARED: &str = "shared";
const OWNER: &str = "heavy";
const TOKENS: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Heavy {
    DryRuns,
    Reconciles,
    Frees,
    Allocations,
    Transfers,
    OwnerReleases,
    LedgerReleases,
    Deletions,
    Ranges,
    Resumptions,
    Imports,
    Tokens,
    Peeks,
    Descriptions,
    Listings,
    Backups,
    SmallCalls,
    Pipelines,
}

use Heavy::*;

pub const ALL: [Heavy; 18] = [
    DryRuns,
    Reconciles,
    Frees,
    Allocations,
    Transfers,
    OwnerReleases,
    LedgerReleases,
    Deletions,
    Ranges,
    Resumptions,
    Imports,
    Tokens,
    Peeks,
    Descriptions,
    Listings,
    Backups,
    SmallCalls,
    Pipelines,
];

/// Makes a call, and makes it again for as long as the server refuses it for now.
macro_rules! call {
    ($stub:ident.$method:ident($request:expr)) => {{
        let request = $request;
        loop {
            match $stub.$method(request.clone()).await {
                Err(status) if status.code() == Code::Unavailable => {
                    tokio::time::sleep(Duration::from_millis(20)).await
                }
                reply => break reply?.into_inner(),
            }
        }
    }};
}

/// `count` extents that do not join, from the `start`th on.
fn scattered(start: u64, count: u64) -> Vec<Extent> {
    (start..start + count).map(|n| Extent { first: 2 * n + 1, last: 2 * n + 1 }).collect()
}

fn creation(ledger: &str, ranges: Vec<Extent>) -> CreateLedgerRequest {
    let reuse_delay = Some(Default::default());
    CreateLedgerRequest { ledger: ledger.into(), ranges, reuse_delay, ..Default::default() }
}

fn claiming(ledger: &str, extents: Vec<Extent>) -> ClaimRequest {
    ClaimRequest { ledger: ledger.into(), extents, owner: OWNER.into(), ..Default::default() }
}

/// Makes what the readers read: an owner of `extents`, many ranges, and some bindings.
pub async fn prepare(channel: Channel, extents: u64) -> Result {
    let mut stub = Stub::new(channel);
    let mut ranges = scattered(extents, 65_535);
    ranges.push(Extent { first: 1, last: 2 * extents - 1 });
    call!(stub.create_ledger(creation(SHARED, ranges)));
    for extents in scattered(0, extents).chunks(65_536) {
        call!(stub.claim(claiming(SHARED, extents.into())));
    }
    let bindings = (0..10_000_u32).map(|n| {
        let (ledger, key) = (SHARED.into(), n.to_be_bytes().into());
        let change = GetOrAllocateRequest { ledger, key, ..Default::default() };
        PipelineRequest { change: Some(pipeline_request::Change::GetOrAllocate(change)) }
    });
    drain(stub.pipeline(stream::iter(bindings)).await?.into_inner()).await
}

pub fn dry_run() -> ReconcileRequest {
    let (ledger, owner) = (SHARED.into(), OWNER.into());
    ReconcileRequest { ledger, owner, dry_run: true, ..Default::default() }
}

async fn drain<T>(mut messages: Streaming<T>) -> Result {
    loop {
        match messages.message().await {
            Ok(Some(_)) => {}
            // The server may take a stream's place back from a reader that has too many.
            Err(status) if status.code() != Code::Aborted => return Err(status),
            _ => return Ok(()),
        }
    }
}

/// One heavy caller on a thread of its own, so that it holds up no task of its neighbour's.
pub struct Running {
    stop: oneshot::Sender<()>,
    thread: thread::JoinHandle<Result>,
    progress: Arc<Notify>,
}

impl Running {
    /// Returns once a whole round of its calls has been answered, or it has failed.
    pub async fn progress(&self) {
        self.progress.notified().await;
    }

    /// Also deletes its ledgers.
    pub async fn stop(self) -> Result {
        drop(self.stop);
        let join = move || self.thread.join().expect("the caller's thread");
        tokio::task::spawn_blocking(join).await.expect("the caller's thread")
    }
}

impl Heavy {
    /// Each of its changes is of this many `extents`.
    pub fn start(self, address: &str, extents: u64) -> Running {
        let ((stop, stopped), progress) = (oneshot::channel(), Arc::new(Notify::new()));
        let (address, report) = (format!("http://{address}"), progress.clone());
        let run = async move {
            let endpoint = Channel::from_shared(address).expect("an address");
            let mut stub =
                Stub::new(endpoint.initial_connection_window_size(1 << 30).connect_lazy());
            let ledgers = (0..self.open_calls()).map(|number| format!("{self:?}-{number}"));
            let repeat = async |ledger: String| -> Result {
                loop {
                    self.round(stub.clone(), (&ledger, ""), extents).await?;
                    report.notify_one();
                }
            };
            tokio::select! {
                failed = try_join_all(ledgers.map(repeat)) => {
                    report.notify_one();
                    failed?;
                }
                _ = stopped => {}
            }
            for summary in call!(stub.list_ledgers(ListLedgersRequest {})).ledgers {
                if summary.ledger.starts_with(&format!("{self:?}-")) {
                    // The last call of its round may have deleted it by now.
                    drop(stub.delete_ledger(deletion(&summary.ledger)).await);
                }
            }
            Ok(())
        };
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_all().build().expect("a runtime");
        Running { stop, thread: thread::spawn(move || runtime.block_on(run)), progress }
    }

    pub fn open_calls(self) -> usize {
        match self {
            SmallCalls => 1000,
            DryRuns | Peeks | Descriptions => 200,
            Listings | Backups | Tokens => 48,
            _ => 16,
        }
    }

    /// `name` is for a ledger of its own, and plain allocations are made in `common`.
    pub async fn round(self, mut stub: Stub, (name, common): (&str, &str), extents: u64) -> Result {
        let shared = || SHARED.to_string();
        let allocation =
            |count| AllocateRequest { ledger: common.into(), count, ..Default::default() };
        match self {
            DryRuns => drop(call!(stub.reconcile(dry_run()))),
            Peeks => {
                let peek = PeekRequest { ledger: shared(), count: extents, ..Default::default() };
                call!(stub.peek(PeekRequest { partial: true, ..peek }));
            }
            Descriptions => drop(call!(stub.get_ledger(GetLedgerRequest { ledger: shared() }))),
            Listings => {
                let (state, owner) = (HandleState::Allocated.into(), String::new());
                let listing = ListExtentsRequest { ledger: shared(), state, owner };
                drain(call!(stub.list_extents(listing))).await?;
                let listing = ListBindingsRequest { ledger: shared(), ..Default::default() };
                drain(call!(stub.list_bindings(listing))).await?;
            }
            Backups => drain(call!(stub.backup(BackupRequest {}))).await?,
            SmallCalls => {
                call!(stub.allocate(allocation(1)));
            }
            Pipelines => {
                let change = Some(pipeline_request::Change::Allocate(allocation(1)));
                let changes = stream::repeat(PipelineRequest { change }).take(10_000);
                drain(stub.pipeline(changes).await?.into_inner()).await?;
            }
            Tokens => {
                let plain = allocation(TOKENS);
                let signed = call!(stub.allocate(AllocateRequest { with_tokens: true, ..plain }));
                let present = |token| VerifyTokenRequest { token, ..Default::default() };
                let tokens = signed.tokens.into_iter().map(present).collect();
                call!(stub.verify_tokens(VerifyTokensRequest { tokens }));
            }
            _ => {
                self.change(stub.clone(), name, scattered(0, extents)).await?;
                call!(stub.delete_ledger(deletion(name)));
            }
        }
        Ok(())
    }

    /// Makes the ledger, and its sort of change to these handles.
    async fn change(self, mut stub: Stub, name: &str, handles: Vec<Extent>) -> Result {
        let (ledger, owner) = (|| name.to_string(), || OWNER.to_string());
        let (count, ranges) = (handles.len() as u64, vec![Extent { first: 1, last: 1 << 40 }]);
        match self {
            Allocations => {
                call!(stub.create_ledger(creation(name, handles)));
                let allocation = AllocateRequest { ledger: ledger(), count, ..Default::default() };
                call!(stub.allocate(allocation));
                return Ok(());
            }
            Ranges => {
                call!(stub.create_ledger(creation(name, ranges)));
                let removal =
                    RemoveRangesRequest { ledger: ledger(), ranges: handles, ..Default::default() };
                call!(stub.remove_ranges(removal.clone()));
                let RemoveRangesRequest { ledger, ranges, .. } = removal;
                call!(stub.add_ranges(AddRangesRequest { ledger, ranges, ..Default::default() }));
                return Ok(());
            }
            Resumptions => {
                let paused = CreateLedgerRequest { paused: true, ..creation(name, ranges) };
                call!(stub.create_ledger(paused));
                call!(stub.claim(ClaimRequest { adopt: true, ..claiming(name, handles) }));
                let basis = Some(resume_ledger_request::Basis::Claimed(true));
                let resumption =
                    ResumeLedgerRequest { ledger: ledger(), basis, ..Default::default() };
                call!(stub.resume_ledger(resumption));
                return Ok(());
            }
            Imports => {
                let reuse_delay = Some(Default::default());
                let begin = Begin { ranges, reuse_delay, lists_handles: true, check_only: false };
                let claim = Step::Claim(Claim { extents: handles });
                for step in [Step::Begin(begin), claim, Step::Finish(Finish::default())] {
                    let (ledger, owner, step) = (ledger(), owner(), Some(step));
                    call!(stub.import(ImportRequest { ledger, fingerprint: 1, step, owner }));
                }
                return Ok(());
            }
            _ => call!(stub.create_ledger(creation(name, ranges))),
        };
        let grants = call!(stub.claim(claiming(name, handles))).grants;
        match self {
            Frees => {
                call!(stub.free(FreeRequest { ledger: ledger(), grants, ..Default::default() }));
            }
            Reconciles => {
                let (ledger, owner) = (ledger(), owner());
                let start = StartOwnerRequest { ledger, owner, ..Default::default() };
                let incarnation = call!(stub.start_owner(start.clone())).incarnation;
                let StartOwnerRequest { ledger, owner, .. } = start;
                let in_use = grants.into_iter().step_by(2).collect();
                let stated = ReconcileRequest { ledger, owner, in_use, ..Default::default() };
                call!(stub.reconcile(ReconcileRequest { incarnation, ..stated }));
            }
            Transfers => {
                let transfer = TransferRequest { ledger: ledger(), ..Default::default() };
                let listed = TransferRequest { grants, to: "next".into(), ..transfer.clone() };
                call!(stub.transfer(listed));
                let all =
                    TransferRequest { all: true, owner: "next".into(), to: owner(), ..transfer };
                call!(stub.transfer(all));
            }
            OwnerReleases | LedgerReleases => {
                let whole_ledger = self == LedgerReleases;
                let owner = if whole_ledger { String::new() } else { owner() };
                let release = ReleaseAllRequest { ledger: ledger(), owner, ..Default::default() };
                call!(stub.release_all(ReleaseAllRequest { whole_ledger, ..release }));
            }
            _ => {}
        }
        Ok(())
    }
}

pub fn deletion(ledger: &str) -> DeleteLedgerRequest {
    DeleteLedgerRequest { ledger: ledger.into(), force: true, ..Default::default() }
}
