//! A fuzz target for the changes that a caller sends: from gRPC's frames, through the checks of each
//! field and the ledger's rules, to the commit.

use std::time::Duration;

use bytes::Bytes;

use super::{
    access::Caller,
    messages::requests::{ChangeMessage, PARSERS},
    transport::{Message, grpc::Encoding},
};
use crate::{
    fuzzing::{
        Target, join,
        sample::{Sample, image_of},
        split,
    },
    ledger::{FormatVersion, Request, State},
    proto::*,
    store::{backup, codec},
};

/// A byte that names a sample, and then calls. Each has a byte for the time before it, one for its
/// method, and its frame.
pub const GRPC_REQUEST: Target = Target {
    name: "grpc_request",
    run: |input| {
        let Some((sample, calls)) = Sample::named_by(input) else { return false };
        let [mut leader, mut follower] = [(); 2].map(|()| State::from(sample.state.clone()));
        let mut is_accepted = false;
        for call in split(calls).0 {
            let Some((pause, request)) = read(call) else { continue };
            let mut changes = Vec::new();
            leader.advance(leader.now() + pause, &mut changes);
            leader.lapse_leases(&mut changes);
            is_accepted |= leader.execute(&request, &mut changes).is_ok();
            let commit = codec::encoded(&(leader.now(), changes));
            codec::replay(&mut follower, &commit).expect("a commit can be replayed");
        }
        // Reading an image back finishes the merges, which each has taken at its own pace.
        let [leader, follower] =
            [leader, follower].map(|state| backup::through_bytes(&state.snapshot()));
        // In the first format, a follower has to guess who sent a request.
        if leader.format() > FormatVersion::FIRST {
            assert!(image_of(&leader.snapshot()) == image_of(&follower.snapshot()));
        }
        is_accepted
    },
    seeds: || Sample::seeds(|_| join(calls())),
};

fn read(call: &[u8]) -> Option<(Duration, Request)> {
    let (&[pause, method], frame) = call.split_first_chunk()?;
    let (Message::Plain(bytes) | Message::Gzip(bytes)) =
        Message::only(Bytes::copy_from_slice(frame), Encoding::Gzip).ok()?;
    let (_, parse) = PARSERS[usize::from(method) % PARSERS.len()];
    let pause = Duration::from_millis(u64::from(pause).pow(3) / 8);
    Some((pause, parse(bytes, &Caller::anyone()).ok()?))
}

fn call<M: ChangeMessage>(message: M) -> Vec<u8> {
    let method = PARSERS.iter().position(|(name, _)| *name == M::NAME).expect("it is a change");
    [&[9, method as u8], &Message::framed(&message.encode_to_vec())[..]].concat()
}

/// A call on ledger `z`, with these fields.
macro_rules! call {
    ($message:ident { $($field:ident: $value:expr),* }) => {
        call($message { ledger: "z".into(), $($field: $value.into(),)* ..Default::default() })
    };
}

fn calls() -> Vec<Vec<u8>> {
    let extents = |first, last| vec![Extent { first, last }];
    let grants = |first, last| vec![Grant { first, last, generation: 0 }];
    let second = prost_types::Duration { seconds: 1, nanos: 0 };
    let begin = import_request::Begin { ranges: extents(1, 9), ..Default::default() };
    vec![
        call!(CreateLedgerRequest { ranges: extents(1, 99), reuse_delay: second, request_id: "r" }),
        call!(StartOwnerRequest { owner: "o", lease: second }),
        call!(ReconcileRequest { owner: "o", incarnation: 1_u64, in_use: grants(4, 4) }),
        call!(AllocateRequest { count: 9_u64, within: extents(40, 70), with_tokens: true }),
        call!(ClaimRequest { extents: extents(3, 8), owner: "p" }),
        call!(TransferRequest { grants: grants(3, 4), owner: "p", to: "q" }),
        call!(FreeRequest { grants: grants(7, 7), owner: "p", request_id: "s" }),
        call!(GetOrAllocateRequest { key: "k", value: "v", acquire: true }),
        call!(BindRequest { handle: 5_u64, generation: 2_u64, key: Vec::from("l"), owner: "p" }),
        call!(ReleaseRequest { handle: 5_u64, generation: 2_u64, owner: "p" }),
        call!(AddRangesRequest { ranges: extents(200, u64::MAX) }),
        call!(ReserveRequest { ranges: extents(20, 29) }),
        call!(UpdateLedgerRequest { reuse_delay: second, shorten_waiting: true }),
        call!(SetQuotaRequest { owner: "q", quota: 3_u64 }),
        call!(CreateExportRequest {
            export: "e",
            rules: ExportRules { root: 6, ..Default::default() }
        }),
        call!(ReleaseAllRequest { whole_ledger: true }),
        call!(DeleteLedgerRequest { force: true }),
        call!(ImportRequest { fingerprint: 1_u64, step: import_request::Step::Begin(begin) }),
    ]
}
