//! File handles, which are the ledger's tokens, signed and checked here with its keys.

use std::{
    io,
    sync::{Arc, PoisonError, RwLock},
};

use nfs3_server::vfs;

use crate::{
    Grant,
    node::{
        Volume, damaged,
        storage::{
            records::{SIGNING_KEY, StoredSigning},
            store::{self, Sync},
        },
    },
    token::{Claims, Keyring, Scope, TOKEN_BYTES, Token},
};

/// The crate reads a handle with no context, and answers some calls without asking the file system.
/// So only a check against the keys of the whole process refuses an altered handle in every call.
static SIGNING: RwLock<Option<Arc<Signing>>> = RwLock::new(None);

pub struct Signing {
    pub keys: Keyring,
    pub scope: Scope,
}

impl Signing {
    pub fn installed() -> Option<Arc<Self>> {
        SIGNING.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn install(self) {
        *SIGNING.write().unwrap_or_else(PoisonError::into_inner) = Some(Arc::new(self));
    }

    /// What the volume was last served with.
    pub fn load(volume: &Volume) -> io::Result<Option<Self>> {
        let read = |stored: StoredSigning| {
            Some(Self {
                keys: stored.keys.parse().ok()?,
                scope: Scope::new(stored.ledger_number, None)?,
            })
        };
        let stored = store::head(&volume.store().read()?, SIGNING_KEY)?;
        stored.map(|it| read(it).ok_or_else(|| damaged("its keys cannot be read"))).transpose()
    }

    pub fn save(&self, volume: &Volume) -> io::Result<()> {
        let stored =
            StoredSigning { ledger_number: self.scope.ledger(), keys: self.keys.to_secret_text() };
        volume.store().write(Sync::Now, |write, _| store::set_head(write, SIGNING_KEY, &stored))
    }
}

/// An authentic token of this volume's ledger. Its object may have been deleted.
#[derive(Clone, Debug)]
pub struct FileHandle {
    token: Token,
    pub id: Grant,
}

impl FileHandle {
    pub fn of(id: Grant) -> Self {
        let signing = Signing::installed().expect("installed before anything is served");
        Self {
            token: signing.keys.sign(Claims::new(signing.scope, id.first(), id.generation())),
            id,
        }
    }
}

impl vfs::FileHandle for FileHandle {
    fn len(&self) -> usize {
        TOKEN_BYTES
    }

    fn as_bytes(&self) -> &[u8] {
        self.token.as_bytes()
    }

    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (signing, bytes) = (Signing::installed()?, <[u8; TOKEN_BYTES]>::try_from(bytes).ok()?);
        let claims = signing.keys.verify(&bytes).ok().filter(|it| it.scope == signing.scope)?;
        Some(Self { token: bytes.into(), id: claims.grant() })
    }
}
