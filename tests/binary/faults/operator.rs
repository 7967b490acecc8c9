//! A client of the workload that is an operator: again and again it makes a ledger, changes its
//! ranges, owners and exports, rotates the store's keys, and deletes the ledger.

use itertools::Itertools;

use super::calls::{Answer, Call};
use crate::support::{proto::*, *};

const LEDGER: &str = "operated";
/// It is never retired, so the nodes sign with it.
pub const LASTING_KEY: u32 = 1;
const STEPS: u64 = 11;
const MOST_KEYS: usize = 32;

/// Of its ledger.
#[derive(Debug, Default, PartialEq)]
struct Seen {
    ranges: usize,
    reserved: usize,
    exports: usize,
    /// Each with its handles and its quota.
    owners: Vec<(String, u64, Option<u64>)>,
}

#[derive(Default)]
pub struct Operator {
    retires_keys: bool,
    step: u64,
    /// What there is once its last call has been answered.
    ledger: Option<Seen>,
    /// Those after the lasting one.
    keys: Vec<u32>,
    last_generation: u64,
}

/// A call on its ledger, with these fields.
macro_rules! call {
    ($call:ident($request:ident { $($field:ident: $value:expr),* })) => {
        Call::$call($request {
            ledger: LEDGER.into(),
            $($field: $value.into(),)*
            ..Default::default()
        })
    };
}

impl Operator {
    pub fn new(retires_keys: bool) -> Self {
        Self { retires_keys, ..Self::default() }
    }

    pub fn next_call(&mut self, has_newest_format: bool) -> Call {
        let extents = |first, last| vec![Extent { first, last }];
        let (step, seen) = (self.step, self.ledger.get_or_insert_default());
        self.step += 1;
        match step % STEPS {
            0 => {
                seen.ranges = 1;
                let none = prost_types::Duration::default();
                call!(CreateLedger(CreateLedgerRequest {
                    ranges: extents(1, 99),
                    reuse_delay: none
                }))
            }
            1 => {
                seen.ranges = 2;
                call!(AddRanges(AddRangesRequest { ranges: extents(200, 299) }))
            }
            2 => {
                seen.owners = vec![("a".into(), 5, None)];
                call!(Claim(ClaimRequest { extents: extents(5, 9), owner: "a" }))
            }
            3 => {
                seen.owners = vec![("a".into(), 3, None), ("b".into(), 2, None)];
                call!(Transfer(TransferRequest { grants: [grant(5, 6, 0)], owner: "a", to: "b" }))
            }
            4 => {
                seen.owners[1].2 = Some(step);
                call!(SetQuota(SetQuotaRequest { owner: "b", quota: step }))
            }
            5 => {
                seen.exports = 1;
                let rules = ExportRules { root: 7, ..Default::default() };
                call!(CreateExport(CreateExportRequest { export: "e", rules: rules }))
            }
            6 if self.keys.len() < MOST_KEYS => Call::RotateKey(RotateKeyRequest::default()),
            7 if has_newest_format => {
                seen.reserved = 1;
                call!(Reserve(ReserveRequest { ranges: extents(20, 29) }))
            }
            8 if self.retires_keys && self.keys.len() > 1 => {
                let key_id = self.keys.remove(0);
                Call::RetireKey(RetireKeyRequest { key_id, ..Default::default() })
            }
            6..=8 => self.next_call(has_newest_format),
            9 => {
                seen.ranges = 1;
                call!(RemoveRanges(RemoveRangesRequest { ranges: extents(200, 299) }))
            }
            _ => {
                self.ledger = None;
                call!(DeleteLedger(DeleteLedgerRequest { force: true }))
            }
        }
    }

    pub fn learn(&mut self, call: &Call, answer: &Answer) {
        match call {
            Call::RotateKey(_) => self.keys.push(answer.number as u32),
            Call::Claim(_) => {
                assert!(answer.number > self.last_generation, "promise 5: a ledger made again");
                self.last_generation = answer.number;
            }
            _ => {}
        }
    }

    pub async fn verify(&self, stub: &mut Stub) {
        let keys = stub.get_keys(GetKeysRequest::default()).await.unwrap().into_inner().keys;
        let told = [LASTING_KEY].into_iter().chain(self.keys.clone());
        assert_eq!(keys.iter().map(|it| it.key_id).collect_vec(), told.collect_vec(), "promise 2");
        assert_eq!(read(stub).await, self.ledger, "promise 2: after step {}", self.step % STEPS);
    }
}

async fn read(stub: &mut Stub) -> Option<Seen> {
    let ledger = || LEDGER.to_string();
    let found = match stub.get_ledger(GetLedgerRequest { ledger: ledger() }).await {
        Err(status) if status.code() == tonic::Code::NotFound => return None,
        found => found.unwrap().into_inner(),
    };
    let exports = stub.list_exports(ListExportsRequest { ledger: ledger() }).await.unwrap();
    let owners = ListOwnersRequest { ledger: ledger(), ..Default::default() };
    let owners = stub.list_owners(owners).await.unwrap().into_inner().owners;
    Some(Seen {
        ranges: found.ranges.len(),
        reserved: found.reserved.len(),
        exports: exports.into_inner().exports.len(),
        owners: owners
            .into_iter()
            .map(|it| (it.owner, it.held.unwrap().handles, it.quota))
            .collect(),
    })
}
