//! The model of keys and exports. It remembers what some tokens were issued for, and has the real
//! verdicts on them checked against that after every step.

use std::{collections::VecDeque, net::IpAddr};

use super::Book;
use crate::{
    extent::Grant,
    ledger::{
        Export, ExportAction, Ledger, Link, NewRules, Outcome, Presented, Signing, State, Stats,
    },
    sizes,
    token::{Claims, Denial, Key, Keyring, MAX_KEYS, Scope, Secret, Token, Verdict},
};

const WATCHED_TOKENS: usize = 4;
/// Each lies in the network of the same place in `NETWORKS`, and in no other.
const CLIENTS: [&str; 2] = ["::ffff:10.1.2.3", "fd00::1"];
pub const NETWORKS: [&str; 2] = ["10.0.0.0/8", "fd00::/8"];

#[derive(Clone, Default)]
pub struct Signer {
    /// Oldest first.
    pub keys: Vec<(u8, Secret)>,
    watched: VecDeque<(Token, Claims, [u8; 32])>,
}

impl Signer {
    pub fn rotate(&mut self, secret: Secret) -> Option<Outcome> {
        let mut id = self.keys.last().map_or(0, |key| key.0);
        while id == 0 || self.keys.iter().any(|key| key.0 == id) {
            id = id.wrapping_add(1);
        }
        if self.keys.len() >= MAX_KEYS {
            return None;
        }
        self.keys.push((id, secret));
        Some(Outcome::Number(id.into()))
    }

    pub fn retire(&mut self, id: u32) -> Option<Outcome> {
        let index = self.keys.iter().position(|key| u32::from(key.0) == id)?;
        if index + 1 == self.keys.len() {
            return None;
        }
        self.keys.remove(index);
        Some(Outcome::Done)
    }

    pub fn sign(&mut self, book: &Book, grants: &[Grant], signing: &Signing) -> Option<Vec<Token>> {
        let is_wanted = |key: &&(u8, Secret)| signing.key.is_none_or(|id| id == u32::from(key.0));
        let &(id, secret) = self.keys.iter().rfind(is_wanted)?;
        let export =
            signing.export.as_ref().map(|name| book.objects.exports.get(name).map(|it| it.number));
        let scope = Scope::new(book.objects.number, export.map_or(Some(None), |it| it.map(Some))?)?;
        let keys = Keyring::new(vec![Key::new(id, secret)])?;
        let claims = grants.iter().flat_map(|grant| grant.singles());
        let claims: Vec<_> = claims
            .map(|it| Claims { scope, handle: it.first(), generation: it.generation() })
            .collect();
        self.watched.push_front((keys.sign(claims[0]), claims[0], secret.0));
        self.watched.truncate(WATCHED_TOKENS);
        Some(claims.into_iter().map(|claims| keys.sign(claims)).collect())
    }

    pub fn assert_verdicts_match(&self, books: &[Book], state: &State) {
        assert!(
            state.keys().into_iter().flat_map(Keyring::ids).eq(self.keys.iter().map(|it| it.0))
        );
        for (token, claims, secret) in &self.watched {
            for (client, write) in [(Some(0), false), (Some(1), true), (None, false)] {
                let is_its = |book: &&Book| {
                    book.settings.is_some() && book.objects.number == claims.scope.ledger()
                };
                let expected = match books.iter().find(is_its) {
                    _ if self.keys.iter().all(|key| key.1.0 != *secret) => Verdict::Forged,
                    None => Verdict::Stale,
                    Some(book) => book.verdict(*claims, client, write),
                };
                let client = client.map(|index| CLIENTS[index].parse::<IpAddr>().unwrap());
                let presented = Presented { token: token.as_bytes().into(), client, write };
                assert_eq!(state.snapshot().judge(&presented).verdict, expected, "{claims:?}");
            }
        }
    }
}

impl Book {
    fn verdict(&self, claims: Claims, client: Option<usize>, write: bool) -> Verdict {
        let link = Link { handle: claims.handle.0, generation: claims.generation.0 };
        let Some(index) = self.follow(link) else { return Verdict::Stale };
        let Some(number) = claims.scope.export() else { return Verdict::Valid };
        let Some(export) = self.objects.exports.values().find(|it| it.number == number) else {
            return Verdict::Denied(Denial::ExportDeleted);
        };
        let is_listed =
            |client: usize| export.networks.contains(&NETWORKS[client].parse().unwrap());
        let mut lineage = self.lineage(index).into_iter().take(sizes::MAX_DEPTH.get() + 1);
        if !export.networks.is_empty() && !client.is_some_and(is_listed) {
            Verdict::Denied(Denial::ClientAddress)
        } else if export.read_only && write {
            Verdict::Denied(Denial::ReadOnly)
        } else if export.subtree_check && lineage.all(|it| self.link(it) != export.root) {
            Verdict::Denied(Denial::OutsideSubtree)
        } else {
            Verdict::Valid
        }
    }

    pub fn execute_on_exports(&mut self, name: &str, action: &ExportAction) -> Option<Outcome> {
        let old = self.objects.exports.remove(name);
        let old_root = old.as_ref().map(|it| it.root);
        let (number, rules) = match action {
            ExportAction::Create(_) if old.is_some() => return None,
            ExportAction::Create(rules) => (self.objects.exports_made + 1, rules),
            ExportAction::Update(rules) => (old?.number, rules),
            ExportAction::Delete => return old.map(|_| Outcome::Done),
        };
        let NewRules { root, networks, read_only, subtree_check } = *rules.clone();
        let root = old_root
            .filter(|it| root == it.grant().into())
            .or_else(|| Some(self.link(self.live(&[root])?[0])))?;
        let export = Export { number, name: name.into(), root, networks, read_only, subtree_check };
        self.objects.exports_made = self.objects.exports_made.max(number);
        self.objects.exports.insert(name.into(), export);
        Some(Outcome::Done)
    }

    pub fn assert_exports_match(&self, ledger: &Ledger, stats: &Stats) {
        assert!(ledger.exports().iter().eq(self.objects.exports.values()));
        assert_eq!(
            (ledger.number(), stats.exports),
            (self.objects.number, self.objects.exports.len() as u64)
        );
    }
}
