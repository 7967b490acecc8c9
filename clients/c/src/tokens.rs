//! Signed handles: from the server, or made and checked here with its keys.

use std::{
    ffi::{c_char, c_void},
    mem::MaybeUninit,
};

use ::trove_ledger::{
    Ledger,
    client::Presented,
    token::{Claims, Keyring, Rejection, Scope, Token, Verdict},
};

use crate::{
    arguments::*,
    client::trove_ledger_client,
    context::trove_ledger_context,
    handles::trove_ledger_grant,
    ledger::{read, trove_ledger},
    results::*,
    runtime::{Effect, Hosted},
    status::*,
};

/// A signed handle to give to clients. Its second byte is the id of its key. A file server answers each
/// request with the key of the token that it was shown, so that a client sees one token for an object.
#[repr(C)]
#[derive(Default)]
pub struct trove_ledger_token {
    /// They fit a file handle of NFS versions 2 to 4.
    pub bytes: [u8; 32],
}

/// The ledger that a token belongs to, and the export that it was issued for.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct trove_ledger_scope {
    /// The ledger's number.
    pub ledger_number: u32,
    /// The export's number, or 0 for none.
    pub export_number: u32,
}

/// What a token says.
#[repr(C)]
#[derive(Default)]
pub struct trove_ledger_claims {
    /// Compare it with `trove_ledger_token_scope`.
    pub scope: trove_ledger_scope,
    /// The object's handle.
    pub handle: u64,
    /// Compare it with the one that is stored with the object.
    pub generation: u64,
}

/// The secret keys of a store, with which anyone can make any of its tokens. It makes no call, and so also
/// works after a fork. Get it again after each rotation or retirement.
pub struct trove_ledger_keyring(Keyring);

impl From<Token> for trove_ledger_token {
    fn from(token: Token) -> Self {
        Self { bytes: *token.as_bytes() }
    }
}

impl From<Scope> for trove_ledger_scope {
    fn from(scope: Scope) -> Self {
        Self { ledger_number: scope.ledger(), export_number: scope.export().unwrap_or(0) }
    }
}

fn for_export(ledger: &Ledger, name: Option<&str>) -> Ledger {
    name.map_or_else(|| ledger.clone(), |name| ledger.for_export(name))
}

/// Has the server sign an allocated handle. `export_name` may be NULL, and a `key_id` of 0 is the newest.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn trove_ledger_issue_token(
    ledger: Option<&trove_ledger>,
    context: Option<&trove_ledger_context>,
    handle: u64,
    generation: u64,
    export_name: *const c_char,
    key_id: u8,
    token: Option<&mut MaybeUninit<trove_ledger_token>>,
) -> trove_ledger_status {
    status_of(|| {
        let (token, grant) =
            (result("token", token)?, trove_ledger_grant::one(handle, generation).grant()?);
        let export = unsafe { optional_text("export_name", export_name) }?;
        let issue = async |it: &Ledger| match key_id {
            0 => for_export(it, export).issue_token(grant).await,
            id => for_export(it, export).with_key(id).issue_token(grant).await,
        };
        *token = read(ledger, context, issue)?.into();
        Ok(())
    })
}

/// A flag for verifying: the token was presented in order to change the object.
pub const TROVE_LEDGER_TO_WRITE: u64 = 1;

/// Asks the server whether untrusted bytes are a token that may be used. If not, it returns
/// `TROVE_LEDGER_TOKEN_FORGED`, `_STALE` or `_DENIED`. `presenter` is the IP address that they came from, or
/// NULL. A token of another ledger is denied.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn trove_ledger_verify_token(
    ledger: Option<&trove_ledger>,
    context: Option<&trove_ledger_context>,
    bytes: *const c_void,
    size: usize,
    presenter: *const c_char,
    flags: u64,
    grant: Option<&mut MaybeUninit<trove_ledger_grant>>,
) -> trove_ledger_status {
    status_of(|| {
        let grant = result("grant", grant)?;
        let mut presented = Presented::new(unsafe { array::<u8>("bytes", bytes.cast(), size) }?);
        if let Some(text) = unsafe { optional_text("presenter", presenter) }? {
            let none = |_| Failure::invalid(&format!("presenter {text:?} is not an IP address"));
            presented = presented.by(text.parse().map_err(none)?);
        }
        if known_flags(flags, TROVE_LEDGER_TO_WRITE)? != 0 {
            presented = presented.to_write();
        }
        let found = read(ledger, context, async |it| it.verify_token(presented).await)?;
        let status = match found.verdict {
            Verdict::Valid => {
                *grant = found.grant.map(Into::into).unwrap_or_default();
                return Ok(());
            }
            Verdict::Denied(_) => TROVE_LEDGER_TOKEN_DENIED,
            Verdict::Stale => TROVE_LEDGER_TOKEN_STALE,
            Verdict::Forged => TROVE_LEDGER_TOKEN_FORGED,
        };
        Err(Failure::new(status, &format!("the token is {}", found.verdict)))
    })
}

/// The scope of the tokens of this ledger and export, which never changes. `export_name` may be NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn trove_ledger_token_scope(
    ledger: Option<&trove_ledger>,
    context: Option<&trove_ledger_context>,
    export_name: *const c_char,
    scope: Option<&mut MaybeUninit<trove_ledger_scope>>,
) -> trove_ledger_status {
    status_of(|| {
        let (scope, export) =
            (result("scope", scope)?, unsafe { optional_text("export_name", export_name) }?);
        *scope =
            read(ledger, context, async |it| for_export(it, export).token_scope().await)?.into();
        Ok(())
    })
}

/// Gets the store's keys from the server.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_keyring_fetch(
    client: Option<&trove_ledger_client>,
    context: Option<&trove_ledger_context>,
    keyring: Option<&mut MaybeUninit<Option<Box<trove_ledger_keyring>>>>,
) -> trove_ledger_status {
    status_of(|| {
        let (keyring, Hosted { inner, runtime }) =
            (result("keyring", keyring)?, trove_ledger_client::of(client)?);
        let keys = runtime.run(context, Effect::None, inner.keys())?;
        *keyring = Some(Box::new(trove_ledger_keyring(keys)));
        Ok(())
    })
}

/// Reads the keys from the file that `trove-ledger key save` writes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn trove_ledger_keyring_load(
    path: *const c_char,
    keyring: Option<&mut MaybeUninit<Option<Box<trove_ledger_keyring>>>>,
) -> trove_ledger_status {
    status_of(|| {
        let (keyring, path) =
            (result("keyring", keyring)?, required("path", unsafe { os_string(path) })?);
        *keyring = Some(Box::new(trove_ledger_keyring(Keyring::load(path)?)));
        Ok(())
    })
}

/// Checks that untrusted bytes are a token which one of these keys signed. If not, it returns
/// `TROVE_LEDGER_TOKEN_FORGED`, or `TROVE_LEDGER_SIGNING_KEY_NOT_FOUND` for a key that is retired, made
/// up, or newer than the keyring. A stale token passes: compare `claims` with the object.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn trove_ledger_keyring_verify(
    keyring: Option<&trove_ledger_keyring>,
    bytes: *const c_void,
    size: usize,
    claims: Option<&mut MaybeUninit<trove_ledger_claims>>,
) -> trove_ledger_status {
    status_of(|| {
        let (claims, keyring) = (result("claims", claims)?, &required("keyring", keyring)?.0);
        let refuse = |why: Rejection| match why {
            Rejection::UnknownKey => {
                Failure::new(TROVE_LEDGER_SIGNING_KEY_NOT_FOUND, &why.to_string())
            }
            _ => Failure::new(TROVE_LEDGER_TOKEN_FORGED, &why.to_string()),
        };
        let said =
            keyring.verify(unsafe { array("bytes", bytes.cast(), size) }?).map_err(refuse)?;
        let (handle, generation) = (said.handle.get(), said.generation.get());
        *claims = trove_ledger_claims { scope: said.scope.into(), handle, generation };
        Ok(())
    })
}

/// Makes the token that the server would issue for these claims. A `key_id` of 0 is the newest.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_keyring_sign(
    keyring: Option<&trove_ledger_keyring>,
    claims: Option<&trove_ledger_claims>,
    key_id: u8,
    token: Option<&mut MaybeUninit<trove_ledger_token>>,
) -> trove_ledger_status {
    status_of(|| {
        let (token, keyring) = (result("token", token)?, &required("keyring", keyring)?.0);
        let &trove_ledger_claims { scope, handle, generation } = required("claims", claims)?;
        let trove_ledger_scope { ledger_number: ledger, export_number: export } = scope;
        let scope = Scope::new(ledger, (export != 0).then_some(export)).ok_or_else(|| {
            Failure::invalid(&format!(
                "no scope has ledger {ledger} and export {export}; get one from trove_ledger_token_scope"
            ))
        })?;
        let grant = trove_ledger_grant::one(handle, generation).grant()?;
        let claims = Claims::new(scope, grant.first(), grant.generation());
        let signed = if key_id == 0 {
            Some(keyring.sign(claims))
        } else {
            keyring.sign_with(key_id, claims)
        };
        let none = || {
            Failure::new(
                TROVE_LEDGER_SIGNING_KEY_NOT_FOUND,
                &format!("key {key_id} is not on this keyring"),
            )
        };
        *token = signed.ok_or_else(none)?.into();
        Ok(())
    })
}

/// Destroys a keyring.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_keyring_destroy(keyring: Option<Box<trove_ledger_keyring>>) {
    drop(keyring);
}
