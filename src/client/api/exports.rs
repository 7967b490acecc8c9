//! Exports: the rules for the use of the tokens that are issued for them.

use super::{reports::read_grant, requests::single};
use crate::{
    client::{Ledger, Result},
    extent::{Grant, Named},
    proto,
};

/// The rules of an export to create or update.
#[derive(Clone, Debug)]
#[must_use]
pub struct ExportRules {
    root: Named,
    networks: Vec<String>,
    read_only: bool,
    subtree_check: bool,
}

impl ExportRules {
    /// An export of one allocated handle that any client may read and write.
    pub fn new(root: impl Into<Named>) -> Self {
        Self { root: root.into(), networks: Vec::new(), read_only: false, subtree_check: false }
    }

    /// Allows only clients in these networks, written like `10.0.0.0/8`, `fd00::/8` or `192.0.2.7`.
    /// With none, any client is allowed.
    pub fn networks(self, networks: impl IntoIterator<Item = impl ToString>) -> Self {
        Self { networks: networks.into_iter().map(|it| it.to_string()).collect(), ..self }
    }

    /// Whether a token that is presented for a write is denied.
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// Whether a token is denied unless its handle is the root, or its parents lead there.
    pub fn subtree_check(self, subtree_check: bool) -> Self {
        Self { subtree_check, ..self }
    }

    fn message(self) -> Result<Option<proto::ExportRules>> {
        let Self { root, networks, read_only, subtree_check } = self;
        let (root, root_generation) = single(root)?;
        Ok(Some(proto::ExportRules { root, root_generation, networks, read_only, subtree_check }))
    }
}

/// An export as the server has it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Export {
    /// Its name.
    pub name: String,
    /// The number that stands for it in tokens.
    pub number: u32,
    /// Its root, which may have been freed since.
    pub root: Grant,
    /// The networks of the clients that it allows. Empty for any client.
    pub networks: Vec<String>,
    /// Whether it denies writes.
    pub read_only: bool,
    /// Whether it denies handles whose parents do not lead to the root.
    pub subtree_check: bool,
}

impl Export {
    /// Its rules, to alter and pass to [`Ledger::update_export`].
    pub fn rules(&self) -> ExportRules {
        let rules = ExportRules::new(self.root).networks(&self.networks);
        rules.read_only(self.read_only).subtree_check(self.subtree_check)
    }

    pub(crate) fn read(message: proto::Export) -> Result<Self> {
        let proto::ExportRules { root, root_generation, networks, read_only, subtree_check } =
            message.rules.unwrap_or_default();
        let (name, number, root) =
            (message.export, message.number, read_grant(root, root_generation)?);
        Ok(Self { name, number, root, networks, read_only, subtree_check })
    }
}

impl Ledger {
    /// Creates an export. Issue its tokens through [`for_export`](Self::for_export).
    ///
    #[cfg_attr(feature = "server", doc = "```")]
    #[cfg_attr(not(feature = "server"), doc = "```ignore")]
    /// use trove_ledger::{client::{ExportRules, Presented}, token::{Denial, Verdict}};
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let (address, _folder) = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/doc/server.rs"));
    /// # let client = trove_ledger::Client::connect(&address).await?;
    /// # let ledger = client.default_ledger();
    /// let root = ledger.allocate_one().await?;
    /// ledger.create_export("public", ExportRules::new(root).read_only(true)).await?;
    /// let token = ledger.for_export("public").issue_token(root).await?;
    /// let verified = client.verify_token(Presented::new(token).to_write()).await?;
    /// assert_eq!(verified.verdict, Verdict::Denied(Denial::ReadOnly));
    /// # Ok(())
    /// # }
    /// ```
    pub async fn create_export(&self, name: &str, rules: ExportRules) -> Result<()> {
        let ((ledger, request_id), rules) = (self.envelope(), rules.message()?);
        let request = proto::CreateExportRequest {
            ledger,
            export: name.into(),
            rules,
            request_id,
            sequence: None,
        };
        self.connection.change(request).await.map(drop)
    }

    /// Replaces all of an export's rules, for the tokens already issued as well.
    pub async fn update_export(&self, name: &str, rules: ExportRules) -> Result<()> {
        let ((ledger, request_id), rules) = (self.envelope(), rules.message()?);
        let request = proto::UpdateExportRequest {
            ledger,
            export: name.into(),
            rules,
            request_id,
            sequence: None,
        };
        self.connection.change(request).await.map(drop)
    }

    /// Deletes an export. Its tokens are denied for good, even if the name is used again.
    pub async fn delete_export(&self, name: &str) -> Result<()> {
        let (ledger, request_id) = self.envelope();
        let request =
            proto::DeleteExportRequest { ledger, export: name.into(), request_id, sequence: None };
        self.connection.change(request).await.map(drop)
    }

    /// Every export, in the order of their names.
    pub async fn exports(&self) -> Result<Vec<Export>> {
        let request = proto::ListExportsRequest { ledger: self.name().into() };
        self.connection.read(request).await?.exports.into_iter().map(Export::read).collect()
    }
}
