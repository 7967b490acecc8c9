//! Issuing and verifying tokens, and handing out the keys.

use std::{collections::VecDeque, sync::Arc};

use super::{Reads, Reply};
use crate::{
    engine::{Failure, MAX_SMALL_COST, View},
    ledger::{Presented, Refusal, Signing},
    proto::*,
    server::{
        access::Caller,
        messages::{fields, replies},
    },
    token::{Denial, Keyring, MAX_TOKENS, TOKEN_BYTES, Verdict},
};

/// The handles that one turn of a batch looks up: a few milliseconds of work.
const STEPS_PER_TURN: usize = 8192;
/// What a token counts for in the queue, in extents.
const TOKEN_COST: usize = 8;

/// Tokens that are being verified.
struct Batch {
    waiting: VecDeque<Presented>,
    verdicts: Vec<VerifyTokenResponse>,
    caller: Arc<Caller>,
}

impl Batch {
    /// Goes on until it has looked up this many handles.
    fn judge(&mut self, view: &View, most_steps: usize) {
        let mut steps = 0;
        while let Some(presented) = self.waiting.pop_front_if(|_| steps < most_steps) {
            let mut judgement = view.state.judge(&presented);
            if judgement.ledger.is_some_and(|ledger| !self.caller.sees(ledger.name())) {
                judgement.verdict = Verdict::Denied(Denial::OtherLedger);
                (judgement.ledger, judgement.export) = (None, None);
            }
            steps += judgement.steps;
            self.verdicts.push(replies::verdict(&judgement));
        }
    }
}

impl Reads {
    pub async fn issue_token(&self, request: IssueTokenRequest) -> Reply<IssueTokenResponse> {
        let IssueTokenRequest { ledger, handle, generation, export, key_id } = request;
        if handle == 0 {
            return Err(Failure::from(Refusal::NotAllocated { handle, list: None }).into());
        }
        let grants = vec![Grant { first: handle, last: handle, generation }];
        let mut reply =
            self.issue_tokens(IssueTokensRequest { ledger, grants, export, key_id }).await?;
        Ok(IssueTokenResponse { token: reply.tokens.pop().unwrap_or_default() })
    }

    pub async fn issue_tokens(&self, request: IssueTokensRequest) -> Reply<IssueTokensResponse> {
        let (ledger, grants) =
            (fields::ledger_name(request.ledger, &self.caller)?, fields::exact(&request.grants)?);
        let signing = Signing {
            confined_to: self.caller.owner.clone(),
            ..fields::signing(true, &request.export, request.key_id)?.unwrap_or_default()
        };
        let count = crate::extent::count_handles(grants.iter().map(|grant| grant.extent()));
        let cost = grants.len() + count.min(MAX_TOKENS as u64) as usize;
        let (view, name) = (self.sources.view().await?, ledger.clone());
        let issue = move |view: &View| Ok(view.state.issue(&name, &grants, &signing)?);
        let tokens = self.by_cost(view, &ledger, (cost, cost), issue);
        Ok(IssueTokensResponse { tokens: replies::tokens(&tokens.await?) })
    }

    pub async fn verify_token(&self, request: VerifyTokenRequest) -> Reply<VerifyTokenResponse> {
        let mut reply = self.verify_tokens(VerifyTokensRequest { tokens: vec![request] }).await?;
        Ok(reply.verdicts.pop().unwrap_or_default())
    }

    pub async fn verify_tokens(&self, request: VerifyTokensRequest) -> Reply<VerifyTokensResponse> {
        if request.tokens.len() > MAX_TOKENS {
            return Err(Failure::from(Refusal::TooManyTokens(request.tokens.len() as u64)).into());
        }
        let read = |mut message: VerifyTokenRequest| {
            // Still too long to be a token, but no longer a burden to the queue.
            message.token.truncate(TOKEN_BYTES + 1);
            message.token.shrink_to_fit();
            fields::presented(message)
        };
        let waiting: VecDeque<Presented> =
            request.tokens.into_iter().map(read).collect::<Reply<_>>()?;
        let size = waiting.len();
        let view = self.sources.view().await?;
        let mut batch =
            Batch { verdicts: Vec::with_capacity(size), waiting, caller: self.caller.clone() };
        if size * TOKEN_COST <= MAX_SMALL_COST {
            batch.judge(&view, MAX_SMALL_COST);
        }
        drop(view);
        while !batch.waiting.is_empty() {
            let turn = move |view: &View| {
                batch.judge(view, STEPS_PER_TURN);
                Ok(batch)
            };
            batch =
                Box::pin(self.sources.long_reads.run(&self.origin, "", size * TOKEN_COST, turn))
                    .await?;
        }
        Ok(VerifyTokensResponse { verdicts: batch.verdicts })
    }

    pub async fn get_keys(&self, _: GetKeysRequest) -> Reply<GetKeysResponse> {
        let view = self.sources.view().await?;
        tracing::info!(caller = self.caller.name, "sending the signing keys");
        let keys = view.state.keys().into_iter().flat_map(Keyring::keys);
        let keys =
            keys.map(|key| SigningKey { key_id: key.id.into(), secret: key.secret.0.into() });
        Ok(GetKeysResponse { keys: keys.collect() })
    }
}
