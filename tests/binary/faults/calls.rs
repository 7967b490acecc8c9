//! The changes that the workload's clients make, in a form that can be kept and sent again.

use futures_util::stream;
use tonic::Status;

use crate::support::{
    proto::{pipeline_request::Change, pipeline_response::Reply, *},
    *,
};

/// As much of a reply as is checked.
#[derive(Debug, Default, PartialEq)]
pub struct Answer {
    /// Only those of the default ledger.
    pub grants: Vec<Grant>,
    pub number: u64,
    pub token: Vec<u8>,
}

fn granted(grants: Vec<Grant>) -> Answer {
    Answer { grants, ..Answer::default() }
}

fn number(number: u64) -> Answer {
    Answer { number, ..Answer::default() }
}

macro_rules! calls {
    ($($call:ident($request:ty) by $method:ident => |$reply:pat_param| $answer:expr;)*) => {
        #[derive(Clone, Debug)]
        pub enum Call {
            $($call($request),)*
        }

        impl Call {
            /// Makes it safe to send again: by its number in a session, or else by its request id.
            pub fn identify(&mut self, sequence: Option<Sequence>, request_id: String) {
                let request_id = if sequence.is_some() { String::new() } else { request_id };
                match self {
                    $(Self::$call(it) => (it.sequence, it.request_id) = (sequence, request_id),)*
                }
            }

            pub async fn send(&self, stub: &mut Stub) -> Result<Answer, Status> {
                Ok(match self.clone() {
                    $(Self::$call(it) => {
                        let $reply = stub.$method(it).await?.into_inner();
                        $answer
                    })*
                })
            }
        }
    };
}

calls! {
    Allocate(AllocateRequest) by allocate => |it| granted(it.grants);
    Free(FreeRequest) by free => |it| number(it.freed);
    Start(StartOwnerRequest) by start_owner => |it| number(it.incarnation);
    Reconcile(ReconcileRequest) by reconcile => |it| number(it.missing);
    GetOrAllocate(GetOrAllocateRequest) by get_or_allocate => |it| Answer {
        grants: vec![grant(it.handle, it.handle, it.generation)],
        number: it.created.into(),
        token: it.token,
    };
    Bind(BindRequest) by bind => |_| Answer::default();
    Acquire(AcquireRequest) by acquire => |it| number(it.references);
    Release(ReleaseRequest) by release => |it| number(it.references);

    CreateLedger(CreateLedgerRequest) by create_ledger => |_| Answer::default();
    DeleteLedger(DeleteLedgerRequest) by delete_ledger => |_| Answer::default();
    AddRanges(AddRangesRequest) by add_ranges => |_| Answer::default();
    RemoveRanges(RemoveRangesRequest) by remove_ranges => |_| Answer::default();
    Reserve(ReserveRequest) by reserve => |_| Answer::default();
    Claim(ClaimRequest) by claim => |it| number(it.grants[0].generation);
    Transfer(TransferRequest) by transfer => |it| number(it.transferred);
    SetQuota(SetQuotaRequest) by set_quota => |_| Answer::default();
    CreateExport(CreateExportRequest) by create_export => |_| Answer::default();
    RotateKey(RotateKeyRequest) by rotate_key => |it| number(it.key_id.into());
    RetireKey(RetireKeyRequest) by retire_key => |_| Answer::default();
}

impl Call {
    /// Sends it as the one item of a `Pipeline`, if it allocates or frees. One that is refused there
    /// is sent again by itself, for the refusal's status.
    pub async fn send_piped(&self, stub: &mut Stub) -> Result<Answer, Status> {
        let change = Some(match self.clone() {
            Self::Allocate(it) => Change::Allocate(it),
            Self::Free(it) => Change::Free(it),
            _ => return self.send(stub).await,
        });
        let mut replies = stub.pipeline(stream::iter([PipelineRequest { change }])).await?;
        match replies.get_mut().message().await?.and_then(|it| it.reply) {
            Some(Reply::Allocate(it)) => Ok(granted(it.grants)),
            Some(Reply::Free(it)) => Ok(number(it.freed)),
            _ => self.send(stub).await,
        }
    }
}
