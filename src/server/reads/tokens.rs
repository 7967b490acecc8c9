//! Issuing and verifying tokens, and handing out the keys.

use std::collections::VecDeque;

use super::{Reads, Reply};
use crate::{
    engine::{Durable, Failure},
    ledger::{Presented, Refusal, Signing},
    proto::*,
    server::messages::{fields, replies},
    token::{Denial, Keyring, MAX_TOKENS, TOKEN_BYTES, Verdict},
};

/// The handles that one turn of a batch looks up: a few milliseconds of the writer's time.
const STEPS_PER_TURN: usize = 8192;
/// What a token counts for in the queue, in extents.
const TOKEN_COST: usize = 8;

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
        let (sender, name) = ((&self.origin, &*ledger), ledger.clone());
        let issue = move |_, it: &dyn Durable| Ok(it.state().issue(&name, &grants, &signing)?);
        let tokens = self.sources.queue.weighed_read(sender, (cost, cost), |&cost, _| cost, issue);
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
        let mut waiting: VecDeque<Presented> =
            request.tokens.into_iter().map(read).collect::<Reply<_>>()?;
        let mut verdicts = Vec::with_capacity(waiting.len());
        while !waiting.is_empty() {
            let caller = self.caller.clone();
            let (queue, sender) = (&self.sources.queue, (&self.origin, ""));
            let weight = (waiting.len() * TOKEN_COST, verdicts.capacity() * TOKEN_COST);
            let turn = queue.weighed_read(
                sender,
                weight,
                |&cost, _| cost,
                move |_, engine| {
                    let mut steps = 0;
                    while let Some(presented) = waiting.pop_front_if(|_| steps < STEPS_PER_TURN) {
                        let mut judgement = engine.state().judge(&presented);
                        if judgement.ledger.is_some_and(|ledger| !caller.sees(ledger.name())) {
                            judgement.verdict = Verdict::Denied(Denial::OtherLedger);
                            (judgement.ledger, judgement.export) = (None, None);
                        }
                        steps += judgement.steps;
                        verdicts.push(replies::verdict(&judgement));
                    }
                    Ok((waiting, verdicts))
                },
            );
            (waiting, verdicts) = turn.await?;
        }
        Ok(VerifyTokensResponse { verdicts })
    }

    pub async fn get_keys(&self, _: GetKeysRequest) -> Reply<GetKeysResponse> {
        let keys = self
            .sources
            .queue
            .read(&self.origin, "", |engine| Ok(engine.state().keys().cloned()))
            .await?;
        tracing::info!(caller = self.caller.name, "sending the signing keys");
        let keys = keys.iter().flat_map(Keyring::keys);
        let keys =
            keys.map(|key| SigningKey { key_id: key.id.into(), secret: key.secret.0.into() });
        Ok(GetKeysResponse { keys: keys.collect() })
    }
}
