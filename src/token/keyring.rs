//! The keys of a store: signing, checking, and the text that a node is given them in.

use std::{fmt, str::FromStr};

use hmac::{Hmac, Mac};
use sha2::Sha256;

use super::{Claims, Rejection, SIGNED_BYTES, TOKEN_BYTES, Token};
use crate::extent::ParseError;

/// The most keys on a ring.
pub const MAX_KEYS: usize = 64;

/// Has no `Display`, and a `Debug` that shows nothing, so that it cannot reach a log.
#[derive(Clone, Copy)]
#[cfg_attr(feature = "server", derive(serde::Serialize, serde::Deserialize))]
pub struct Secret(pub [u8; 32]);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

#[derive(Clone)]
pub struct Key {
    pub id: u8,
    pub secret: Secret,
    /// Has absorbed the secret, which is half of the work of a MAC.
    primed: Hmac<Sha256>,
}

impl Key {
    pub fn new(id: u8, secret: Secret) -> Self {
        let primed = Hmac::new_from_slice(&secret.0).expect("HMAC takes a key of any length");
        Self { id, secret, primed }
    }

    pub fn sign(&self, claims: Claims) -> Token {
        let (signed, mut token) = (claims.encode(self.id), [0; TOKEN_BYTES]);
        let mac = self.mac(&signed).finalize().into_bytes();
        token[..SIGNED_BYTES].copy_from_slice(&signed);
        token[SIGNED_BYTES..].copy_from_slice(&mac[..TOKEN_BYTES - SIGNED_BYTES]);
        Token(token)
    }

    fn mac(&self, signed: &[u8; SIGNED_BYTES]) -> Hmac<Sha256> {
        self.primed.clone().chain_update(signed)
    }
}

/// The secret keys of a store. Whoever has them can make any token of any of its ledgers.
///
/// Get it from [`Client::keys`](crate::Client::keys), or parse the file that
/// `trove-ledger key save` writes. Its `Debug` shows only the keys' ids.
#[derive(Clone)]
pub struct Keyring(Vec<Key>);

impl Keyring {
    /// `None` unless there are 1 to `MAX_KEYS` keys, with different ids of 1 or more.
    pub(crate) fn new(keys: Vec<Key>) -> Option<Self> {
        let is_new = |(index, key): (usize, &Key)| {
            key.id > 0 && keys[..index].iter().all(|older| older.id != key.id)
        };
        let is_sound = (1..=MAX_KEYS).contains(&keys.len()) && keys.iter().enumerate().all(is_new);
        is_sound.then_some(Self(keys))
    }

    #[cfg(feature = "server")]
    pub(crate) fn keys(&self) -> &[Key] {
        &self.0
    }

    /// The ids of the keys, oldest first. The last one signs.
    pub fn ids(&self) -> impl DoubleEndedIterator<Item = u8> {
        self.0.iter().map(|key| key.id)
    }

    /// The same bytes that the server issues for these claims, as long as it signs with this key.
    pub fn sign(&self, claims: Claims) -> Token {
        self.newest().sign(claims)
    }

    /// Like [`sign`](Self::sign), with the key of this id. `None` if it is not on the ring.
    ///
    /// A file server answers with the [key](Token::key_id) of the token that its client presented,
    /// so that the client sees one token for each object across a rotation.
    pub fn sign_with(&self, key_id: u8, claims: Claims) -> Option<Token> {
        self.key(key_id).map(|key| key.sign(claims))
    }

    pub(crate) fn newest(&self) -> &Key {
        self.0.last().expect("a keyring is never empty")
    }

    pub(crate) fn key(&self, id: u8) -> Option<&Key> {
        self.0.iter().find(|key| key.id == id)
    }

    /// What `token` says, if one of these keys signed it. The MAC is compared in constant time.
    ///
    /// This shows that the token is authentic. Whether it is stale, or denied by its export, is
    /// for the caller or the server to tell.
    pub fn verify(&self, token: &[u8]) -> Result<Claims, Rejection> {
        let parts = token.split_first_chunk().filter(|_| token.len() == TOKEN_BYTES);
        let (signed, mac) = parts.ok_or(Rejection::Forged)?;
        let (claims, id) = Claims::decode(signed).ok_or(Rejection::Forged)?;
        let key = self.key(id).ok_or(Rejection::UnknownKey)?;
        key.mac(signed).verify_truncated_left(mac).map(|()| claims).map_err(|_| Rejection::Forged)
    }

    /// The secrets as text that `parse` reads back: a line of `key ID HEX` for each.
    pub fn to_secret_text(&self) -> String {
        let line = |key: &Key| format!("key {} {}\n", key.id, hex::encode(key.secret.0));
        let lines: String = self.0.iter().map(line).collect();
        format!("# trove-ledger signing keys. Keep them secret. The last one signs.\n{lines}")
    }
}

impl fmt::Debug for Keyring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keyring").field("ids", &self.ids().collect::<Vec<_>>()).finish()
    }
}

/// `#` starts a comment. An error names the line, and never quotes it.
impl FromStr for Keyring {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let mut keys: Vec<Key> = Vec::new();
        let lines = text.trim_start_matches('\u{feff}').lines().flat_map(|line| line.split('\r'));
        for (number, line) in (1..).zip(lines) {
            let refuse = |why: &str| ParseError(format!("line {number}: {why}"));
            let words = line.split('#').next().unwrap_or_default().split_whitespace();
            let (id, secret) = match words.take(4).collect::<Vec<_>>()[..] {
                [] => continue,
                [word, id, secret] if word.eq_ignore_ascii_case("key") => (id, secret),
                _ => return Err(refuse("write a key as: key ID HEX")),
            };
            let id = id.parse().ok().filter(|&id| id > 0);
            let id = id.ok_or_else(|| refuse("a key's id is 1 to 255"))?;
            let secret = hex::FromHex::from_hex(secret);
            let secret = secret.map_err(|_| refuse("a key's secret is 64 hex digits"))?;
            if keys.iter().any(|key| key.id == id) {
                return Err(refuse(&format!("key {id} is given twice")));
            }
            keys.push(Key::new(id, Secret(secret)));
        }
        let count = keys.len();
        Self::new(keys).ok_or(ParseError(format!("it has {count} keys; it needs 1 to {MAX_KEYS}")))
    }
}
