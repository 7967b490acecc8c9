//! Issuing tokens, and judging those that clients present.

use std::net::IpAddr;

use crate::{
    extent::{Grant, Named, count_handles},
    ledger::{Export, Ledger, Link, Refusal, Signing, Snapshot, lists::LedgerId},
    sizes,
    token::{Claims, Denial, Key, Keyring, MAX_TOKENS, Scope, Token, Verdict},
};

/// A token as a client presented it.
pub struct Presented {
    pub token: Vec<u8>,
    pub client: Option<IpAddr>,
    pub write: bool,
}

/// A verdict, with as much as can still be said of the token.
pub struct Judgement<'a> {
    pub verdict: Verdict,
    pub claims: Option<Claims>,
    pub ledger: Option<&'a Ledger>,
    pub export: Option<&'a Export>,
    /// How many handles were looked up.
    pub steps: usize,
}

/// Signs tokens of one scope.
pub(in crate::ledger) struct Signer<'a>(&'a Key, Scope);

impl Signer<'_> {
    pub fn sign(&self, grants: &[Grant]) -> Vec<Token> {
        let sign = |one: Grant| {
            self.0.sign(Claims { scope: self.1, handle: one.first(), generation: one.generation() })
        };
        grants.iter().flat_map(|grant| grant.singles()).map(sign).collect()
    }
}

impl Ledger {
    /// Stands for the ledger in tokens.
    pub fn number(&self) -> u32 {
        u32::try_from(self.header.id.0).unwrap_or(u32::MAX)
    }

    pub(in crate::ledger) fn signer<'a>(
        &self,
        keys: Option<&'a Keyring>,
        signing: &Signing,
        count: u64,
    ) -> Result<Signer<'a>, Refusal> {
        if count > MAX_TOKENS as u64 {
            return Err(Refusal::TooManyTokens(count));
        }
        let export = signing.export.as_deref().map(|name| self.export(name)).transpose()?;
        let scope = Scope::new(self.number(), export.map(|export| export.number));
        let key = keys.and_then(|keys| match signing.key {
            Some(id) => keys.key(id.try_into().ok()?),
            None => Some(keys.newest()),
        });
        let unknown = Refusal::NoSigningKey(signing.key.unwrap_or(0));
        key.zip(scope).map(|(key, scope)| Signer(key, scope)).ok_or(unknown)
    }

    /// A token gives access to its object, so a node that is confined gets none for another's.
    pub(in crate::ledger) fn check_confinement(
        &self,
        grant: Grant,
        signing: &Signing,
    ) -> Result<(), Refusal> {
        let Some(own) = &signing.confined_to else { return Ok(()) };
        let runs = self.owners.owned().ascending(grant.extent()).map(|run| run.extent.first);
        let mut holders =
            runs.filter_map(|handle| Some((handle, &self.owners.of_handle(handle)?.record.name)));
        holders.find(|&(_, holder)| holder != own).map_or(Ok(()), |(handle, holder)| {
            Err(Refusal::NotOwner { handle, owner: own.clone(), holder: Some(holder.clone()) })
        })
    }

    pub(in crate::ledger) fn export(&self, name: &str) -> Result<&Export, Refusal> {
        self.exports.named(name).ok_or_else(|| Refusal::NoSuchExport(name.into()))
    }

    /// The rule of `export` that this use breaks, if any, and how many handles were looked up.
    fn denial(&self, export: &Export, object: Link, by: &Presented) -> (Option<Denial>, usize) {
        let is_allowed = |client| export.networks.iter().any(|network| network.contains(client));
        if !export.networks.is_empty() && !by.client.is_some_and(is_allowed) {
            return (Some(Denial::ClientAddress), 0);
        }
        if export.read_only && by.write {
            return (Some(Denial::ReadOnly), 0);
        }
        if !export.subtree_check {
            return (None, 0);
        }
        let mut steps = 0;
        for link in self.lineage(object).take(sizes::MAX_DEPTH.get() + 1) {
            steps += 1;
            if link == export.root {
                return (None, steps);
            }
        }
        (Some(Denial::OutsideSubtree), steps)
    }
}

impl Snapshot {
    /// A token for each handle of `grants`.
    pub fn issue(
        &self,
        ledger: &str,
        grants: &[Grant],
        signing: &Signing,
    ) -> Result<Vec<Token>, Refusal> {
        let ledger = self.ledgers.named(ledger)?;
        let count = count_handles(grants.iter().copied().map(Grant::extent));
        let signer = ledger.signer(self.keys(), signing, count)?;
        for &grant in grants {
            ledger.check_allocated(Named::from(grant))?;
        }
        for &grant in grants {
            ledger.check_confinement(grant, signing)?;
        }
        Ok(signer.sign(grants))
    }

    pub fn judge(&self, presented: &Presented) -> Judgement<'_> {
        let claims = self.keys().and_then(|keys| keys.verify(&presented.token).ok());
        let mut judgement =
            Judgement { verdict: Verdict::Forged, claims, ledger: None, export: None, steps: 1 };
        let Some(Claims { scope, handle, generation }) = claims else { return judgement };

        judgement.verdict = Verdict::Stale;
        let Some(ledger) = self.ledgers.get(LedgerId(scope.ledger().into())) else {
            return judgement;
        };
        let export = scope.export().map(|number| ledger.exports.numbered(number));
        (judgement.ledger, judgement.export) = (Some(&**ledger), export.flatten());
        let object = Link { handle: handle.0, generation: generation.0 };
        if ledger.is_live(object) {
            let (denial, steps) = match export {
                None => (None, 0),
                Some(None) => (Some(Denial::ExportDeleted), 0),
                Some(Some(export)) => ledger.denial(export, object, presented),
            };
            judgement.verdict = denial.map_or(Verdict::Valid, Verdict::Denied);
            judgement.steps += steps;
        }
        judgement
    }
}
