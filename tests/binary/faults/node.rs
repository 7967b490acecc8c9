//! A client of the workload that is an owner: it starts, reconciles, binds and keeps tokens.

use std::collections::BTreeMap;

use rand::{RngExt, rngs::StdRng, seq::IteratorRandom};

use super::calls::{Answer, Call};
use crate::support::{proto::*, *};

const MOST_OBJECTS: usize = 200;
/// Longer than the life of a store in any test, so the lease never lapses.
const LEASE: prost_types::Duration = prost_types::Duration { seconds: 3600, nanos: 0 };

#[derive(Default)]
pub struct Node {
    name: String,
    /// The key that signs its tokens, or 0 for the newest.
    key_id: u32,
    incarnation: u64,
    must_reconcile: bool,
    /// As it was told, each with its token.
    objects: BTreeMap<u64, (Binding, Vec<u8>)>,
    dead_tokens: Vec<Vec<u8>>,
}

impl Node {
    pub fn new(name: String, key_id: u32) -> Self {
        Self { name, key_id, ..Self::default() }
    }

    fn forget(&mut self, handle: u64) -> u64 {
        self.dead_tokens.extend(self.objects.remove(&handle).map(|it| it.1));
        self.dead_tokens.drain(..self.dead_tokens.len().saturating_sub(MOST_OBJECTS));
        for (binding, _) in self.objects.values_mut().filter(|it| it.0.parent == handle) {
            (binding.parent, binding.parent_generation) = (0, 0);
        }
        handle
    }

    /// Also returns the handles that the call frees. No call is ever refused but for want of
    /// handles.
    pub fn next_call(&mut self, rng: &mut StdRng) -> (Call, Vec<u64>) {
        let (ledger, owner, incarnation) = (String::new(), self.name.clone(), self.incarnation);
        if incarnation == 0 || !self.must_reconcile && rng.random_ratio(1, 40) {
            return (
                Call::Start(StartOwnerRequest {
                    ledger,
                    owner,
                    lease: Some(LEASE),
                    ..Default::default()
                }),
                vec![],
            );
        }
        if std::mem::take(&mut self.must_reconcile) {
            let lost: Vec<u64> =
                self.objects.keys().copied().filter(|_| rng.random_ratio(1, 10)).collect();
            let freed = lost.into_iter().map(|handle| self.forget(handle)).collect();
            let in_use = self
                .objects
                .values()
                .map(|(it, _)| grant(it.handle, it.handle, it.generation))
                .collect();
            let request = ReconcileRequest { owner, incarnation, in_use, ..Default::default() };
            return (Call::Reconcile(request), freed);
        }

        let (key, value) = (
            format!("{:x}", rng.random::<u128>()).into_bytes(),
            vec![7; 4096 >> rng.random_range(0..14)],
        );
        let has_room = self.objects.len() < MOST_OBJECTS;
        let mut chosen = self.objects.values_mut().choose(rng).map(|it| &mut it.0);
        let (handle, generation) = chosen.as_ref().map_or((0, 0), |it| (it.handle, it.generation));
        match (rng.random_range(0..8), &mut chosen) {
            (0, Some(binding)) => {
                (binding.key, binding.value) = (key.clone(), value.clone());
                let (key, value, plain) = (Some(key), Some(value), BindRequest::default());
                let request =
                    BindRequest { handle, generation, key, value, owner, incarnation, ..plain };
                (Call::Bind(request), vec![])
            }
            (1, Some(binding)) => {
                binding.references += 1;
                (
                    Call::Acquire(AcquireRequest {
                        ledger,
                        handle,
                        generation,
                        owner,
                        incarnation,
                        ..Default::default()
                    }),
                    vec![],
                )
            }
            (kind, Some(binding)) if kind < 4 || !has_room => {
                binding.references -= 1;
                let freed = (binding.references == 0).then(|| self.forget(handle));
                let request = ReleaseRequest {
                    ledger,
                    handle,
                    generation,
                    owner,
                    incarnation,
                    ..Default::default()
                };
                (Call::Release(request), freed.into_iter().collect())
            }
            _ => {
                let request = GetOrAllocateRequest {
                    key,
                    value,
                    parent: handle,
                    parent_generation: generation,
                    with_token: true,
                    key_id: self.key_id,
                    owner,
                    incarnation,
                    ..Default::default()
                };
                (Call::GetOrAllocate(request), vec![])
            }
        }
    }

    pub fn learn(&mut self, call: &Call, answer: &Answer) {
        match call.clone() {
            Call::Start(_) => {
                assert!(answer.number > self.incarnation, "an incarnation came again");
                (self.incarnation, self.must_reconcile) = (answer.number, true);
            }
            Call::Reconcile(_) => assert_eq!(answer.number, 0, "handles in use are missing"),
            Call::GetOrAllocate(GetOrAllocateRequest {
                key,
                value,
                parent,
                parent_generation,
                owner,
                ..
            }) => {
                let Grant { first: handle, generation, .. } = answer.grants[0];
                let binding = Binding {
                    handle,
                    generation,
                    key,
                    value,
                    parent,
                    parent_generation,
                    references: 1,
                    owner,
                };
                self.objects.insert(handle, (binding, answer.token.clone()));
            }
            _ => {}
        }
    }

    pub async fn verify(&self, stub: &mut Stub) {
        let request = ListBindingsRequest { owner: self.name.clone(), ..Default::default() };
        let (mut stream, mut found) =
            (stub.list_bindings(request).await.unwrap().into_inner(), Vec::new());
        while let Some(message) = stream.message().await.unwrap() {
            found.extend(message.bindings);
        }
        assert!(
            found.iter().eq(self.objects.values().map(|it| &it.0)),
            "promise 2: a binding is not as told"
        );

        let live = self.objects.values().map(|it| (&it.1, Verdict::Valid));
        let (tokens, expected): (Vec<_>, Vec<_>) =
            live.chain(self.dead_tokens.iter().map(|it| (it, Verdict::Stale))).unzip();
        let tokens = tokens
            .into_iter()
            .map(|it| VerifyTokenRequest { token: it.clone(), ..Default::default() });
        let reply =
            stub.verify_tokens(VerifyTokensRequest { tokens: tokens.collect() }).await.unwrap();
        assert_eq!(
            reply.into_inner().verdicts.iter().map(|it| it.verdict()).collect::<Vec<_>>(),
            expected
        );
    }
}
