//! Issuing and verifying tokens, and managing the keys that sign them.

use std::net::IpAddr;

use super::{
    reports::{read_grant, read_token, unless_empty},
    requests::{required, single},
};
use crate::{
    client::{Allocation, Client, DEFAULT_LEDGER, Error, ErrorKind, Ledger, Result},
    extent::{Grant, count_handles},
    proto::{self, messages},
    token::{Denial, Key, Keyring, Scope, Secret, TOKEN_BYTES, Token, Verdict},
};

/// A token as a client presented it. A [`Token`] or any bytes convert to a read by an unknown
/// client.
#[derive(Clone, Debug)]
#[must_use]
pub struct Presented(proto::VerifyTokenRequest);

impl Presented {
    /// Takes any bytes at all. Those that are not a token are found to be forged.
    pub fn new(token: impl AsRef<[u8]>) -> Self {
        // One byte too many is as forged as a megabyte, and keeps the request within limits.
        let token = token.as_ref().iter().copied().take(TOKEN_BYTES + 1).collect();
        Self(proto::VerifyTokenRequest { token, ..Default::default() })
    }

    /// Who presented it. Without this, an export that lists networks denies it.
    pub fn by(self, client: IpAddr) -> Self {
        Self(proto::VerifyTokenRequest { client_address: client.to_string(), ..self.0 })
    }

    /// It was presented in order to change the object.
    pub fn to_write(self) -> Self {
        Self(proto::VerifyTokenRequest { write: true, ..self.0 })
    }
}

impl From<Token> for Presented {
    fn from(token: Token) -> Self {
        Self::new(token)
    }
}

impl From<&[u8]> for Presented {
    fn from(token: &[u8]) -> Self {
        Self::new(token)
    }
}

/// The server's verdict on a token, and what the token says.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Verification {
    /// Whether it may be used.
    pub verdict: Verdict,
    /// Its handle and generation, unless it is forged.
    pub grant: Option<Grant>,
    /// Its ledger's name, unless it is forged or that has been deleted.
    pub ledger: Option<String>,
    /// Its export's name, if it has one that has not been deleted.
    pub export: Option<String>,
}

impl Verification {
    fn read(message: proto::VerifyTokenResponse) -> Result<Self> {
        let verdict = match message.verdict() {
            proto::Verdict::Valid => Verdict::Valid,
            proto::Verdict::Stale => Verdict::Stale,
            proto::Verdict::Forged => Verdict::Forged,
            proto::Verdict::Denied => Verdict::Denied(match message.denial() {
                proto::Denial::ExportDeleted => Denial::ExportDeleted,
                proto::Denial::ClientAddress => Denial::ClientAddress,
                proto::Denial::ReadOnly => Denial::ReadOnly,
                proto::Denial::OutsideSubtree => Denial::OutsideSubtree,
                proto::Denial::OtherLedger => Denial::OtherLedger,
                proto::Denial::Unspecified => Denial::Other,
            }),
            proto::Verdict::Unspecified => return Err(Error::malformed_reply("it has no verdict")),
        };
        let grant =
            (verdict != Verdict::Forged).then(|| read_grant(message.handle, message.generation));
        let (ledger, export) = (unless_empty(message.ledger), unless_empty(message.export));
        Ok(Self { verdict, grant: grant.transpose()?, ledger, export })
    }
}

const KEY_CHOICE: &str = "choice of the signing key";

impl Ledger {
    /// The same ledger, with every token issued for this export, and so subject to its rules.
    #[must_use]
    pub fn for_export(&self, name: &str) -> Self {
        Self { export: Some(name.into()), ..self.clone() }
    }

    /// The same ledger, with every token signed by this key rather than the newest.
    ///
    /// NFS clients compare handles byte by byte. So a file server answers each with the
    /// [key](Token::key_id) of the handle that it presented, until that key is retired.
    #[must_use]
    pub fn with_key(&self, key_id: u8) -> Self {
        Self { key_id: Some(key_id), ..self.clone() }
    }

    /// The `key_id` field. On the wire 0 means the newest.
    pub(super) async fn signing_key(&self) -> Result<u32> {
        match self.key_id {
            None => Ok(0),
            Some(0) => Err(Error::invalid("there is no key 0; a key's id is 1 to 255".into())),
            Some(id) => self.connection.refuse_old_server(KEY_CHOICE).await.map(|()| id.into()),
        }
    }

    /// Refuses a token of another key than the one named, since release 0.1 signs with its newest.
    pub(super) fn read_signed(&self, bytes: Vec<u8>) -> Result<Token> {
        match read_token(bytes)? {
            token if self.key_id.is_none_or(|id| id == token.key_id()) => Ok(token),
            _ => Err(Error::old_server(KEY_CHOICE)),
        }
    }

    /// One token for each handle of `grants`.
    fn read_tokens(&self, grants: &[Grant], tokens: Vec<Vec<u8>>) -> Result<Vec<Token>> {
        if count_handles(grants.iter().copied().map(Grant::extent)) != tokens.len() as u64 {
            return Err(Error::malformed_reply("it has another number of tokens"));
        }
        tokens.into_iter().map(|bytes| self.read_signed(bytes)).collect()
    }

    pub(super) fn export_name(&self) -> Result<String> {
        self.export.as_deref().map_or(Ok(String::new()), |name| required("export", name))
    }

    /// The token of one handle, which must be allocated with this generation. It is the same each
    /// time, for as long as the same [key](Self::with_key) signs.
    pub async fn issue_token(&self, grant: Grant) -> Result<Token> {
        let ((handle, generation), export) = (single(grant)?, self.export_name()?);
        let (ledger, key_id) = (self.name().into(), self.signing_key().await?);
        let request = proto::IssueTokenRequest { ledger, handle, generation, export, key_id };
        self.read_signed(self.connection.read(request).await?.token)
    }

    /// The tokens of up to [`MAX_TOKENS`](crate::token::MAX_TOKENS) handles: grant by grant, and
    /// lowest handle first within each.
    pub async fn issue_tokens(&self, grants: &[Grant]) -> Result<Vec<Token>> {
        let (ledger, export, key_id) =
            (self.name().into(), self.export_name()?, self.signing_key().await?);
        let request =
            proto::IssueTokensRequest { ledger, grants: messages(grants), export, key_id };
        self.read_tokens(grants, self.connection.read(request).await?.tokens)
    }

    /// Like [`allocate`](Self::allocate), for up to [`MAX_TOKENS`](crate::token::MAX_TOKENS)
    /// handles. Returns each as a grant of one, with its token.
    pub async fn allocate_with_tokens(
        &self,
        allocation: impl Into<Allocation>,
    ) -> Result<Vec<(Grant, Token)>> {
        let (allocation, export, key_id) =
            (allocation.into(), self.export_name()?, self.signing_key().await?);
        let plain = self.allocate_request(&allocation).await?;
        let (grants, reply) = self
            .take(proto::AllocateRequest { with_tokens: true, export, key_id, ..plain })
            .await?;
        let tokens =
            allocation.check_block(&grants).and_then(|()| self.read_tokens(&grants, reply.tokens));
        let tokens = tokens.map_err(|error| self.give_back_after(&grants, error))?;
        Ok(grants.into_iter().flat_map(Grant::singles).zip(tokens).collect())
    }

    /// Like [`Client::verify_token`], but a token that is valid in another ledger is denied.
    pub async fn verify_token(&self, token: impl Into<Presented>) -> Result<Verification> {
        let mut found = Verification::read(self.connection.read(token.into().0).await?)?;
        // On the wire an empty name is the default ledger's.
        let own = unless_empty(self.name()).unwrap_or(DEFAULT_LEDGER);
        if found.verdict == Verdict::Valid && found.ledger.as_deref() != Some(own) {
            found.verdict = Verdict::Denied(Denial::OtherLedger);
        }
        Ok(found)
    }

    /// What the tokens of this ledger and export carry, for a node that signs or checks them with
    /// a [`Keyring`]. It never changes.
    pub async fn token_scope(&self) -> Result<Scope> {
        let mut export = None;
        if let Some(name) = &self.export {
            let found = self.exports().await?.into_iter().find(|export| export.name == **name);
            let message = format!("there is no export named {name:?} in this ledger; create it");
            export = Some(found.ok_or(Error::new(ErrorKind::ExportNotFound, message))?.number);
        }
        let scope = Scope::new(self.describe().await?.0.number, export);
        scope.ok_or_else(|| Error::malformed_reply("a number does not fit a token"))
    }
}

impl Client {
    /// The server's verdict on one token, of any ledger.
    ///
    #[cfg_attr(feature = "server", doc = "```")]
    #[cfg_attr(not(feature = "server"), doc = "```ignore")]
    /// use trove_ledger::token::Verdict;
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let (address, _folder) = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/doc/server.rs"));
    /// # let client = trove_ledger::Client::connect(&address).await?;
    /// # let ledger = client.default_ledger();
    /// let (grant, token) = ledger.allocate_with_tokens(1).await?[0];
    /// assert_eq!(client.verify_token(token).await?.verdict, Verdict::Valid);
    /// ledger.free(&[grant]).await?;
    /// assert_eq!(client.verify_token(token).await?.verdict, Verdict::Stale);
    /// # Ok(())
    /// # }
    /// ```
    pub async fn verify_token(&self, token: impl Into<Presented>) -> Result<Verification> {
        Verification::read(self.connection.read(token.into().0).await?)
    }

    /// The verdicts on up to [`MAX_TOKENS`](crate::token::MAX_TOKENS) tokens, in order.
    pub async fn verify_tokens(
        &self,
        tokens: impl IntoIterator<Item = impl Into<Presented>>,
    ) -> Result<Vec<Verification>> {
        let tokens: Vec<_> = tokens.into_iter().map(|token| token.into().0).collect();
        let count = tokens.len();
        let reply = self.connection.read(proto::VerifyTokensRequest { tokens }).await?;
        if reply.verdicts.len() != count {
            return Err(Error::malformed_reply("it has another number of verdicts"));
        }
        reply.verdicts.into_iter().map(Verification::read).collect()
    }

    /// The store's secret keys. Fetch them again after a rotation or a retirement.
    pub async fn keys(&self) -> Result<Keyring> {
        let reply = self.connection.read(proto::GetKeysRequest {}).await?;
        let key = |message: proto::SigningKey| {
            Some(Key::new(message.key_id.try_into().ok()?, Secret(message.secret.try_into().ok()?)))
        };
        let keys = reply.keys.into_iter().map(key).collect::<Option<_>>().and_then(Keyring::new);
        keys.ok_or_else(|| Error::malformed_reply("its keys make no keyring"))
    }

    /// Makes the server sign with a new random key, and returns its id. Older tokens stay valid.
    pub async fn rotate_key(&self) -> Result<u8> {
        let request = proto::RotateKeyRequest::default();
        let id = self.connection.change(request).await?.key_id;
        id.try_into().map_err(|_| Error::malformed_reply("a key's id is over 255"))
    }

    /// Makes the server forget a key, and so take its tokens for forged.
    pub async fn retire_key(&self, id: u8) -> Result<()> {
        let request = proto::RetireKeyRequest { key_id: id.into(), ..Default::default() };
        self.connection.change(request).await.map(drop)
    }
}
