//! Tokens that are made and checked here, and the server's verdicts as results or exceptions.

use std::path::PathBuf;

use pyo3::{prelude::*, pybacked::PyBackedBytes};
use trove_ledger::{
    client::Verification,
    token::{self, Claims, Rejection, Scope, Verdict},
};

use crate::{
    errors::{error, failure, invalid},
    handles::{Any, grant, only},
    replies::Reply,
};

/// The secret keys of a store, with which anyone can make any of its tokens.
///
/// Get it from `Client.keys` or `load`, and again after each rotation or retirement. It makes no
/// call, and so also works after a fork.
#[pyclass(frozen, module = "trove_ledger")]
pub struct Keyring(pub token::Keyring);

#[pymethods]
impl Keyring {
    /// Reads the file that `trove-ledger key save` writes.
    #[staticmethod]
    fn load(py: Python<'_>, path: PathBuf) -> PyResult<Self> {
        py.detach(|| token::Keyring::load(path)).map(Self).map_err(failure)
    }

    /// What a token says, if one of these keys signed it. A stale token passes too.
    ///
    /// It raises `TokenForgedError`, or `SigningKeyNotFoundError` for a key that is retired, made
    /// up, or newer than this keyring.
    fn verify(&self, py: Python<'_>, token: PyBackedBytes) -> PyResult<Py<PyAny>> {
        match self.0.verify(&token) {
            Ok(claims) => claims.into_python(py),
            Err(why @ Rejection::UnknownKey) => Err(error("SigningKeyNotFound", &why.to_string())),
            Err(why) => Err(error("TokenForged", &why.to_string())),
        }
    }

    /// The token that the server would issue for one handle, with the newest key unless one is named.
    #[pyo3(signature = (scope, grant, *, key_id = None))]
    fn sign(
        &self,
        scope: (u32, Option<u32>),
        grant: Any<'_>,
        key_id: Option<u8>,
    ) -> PyResult<Py<PyAny>> {
        let (py, grant) = (grant.py(), self::grant(&grant)?);
        let (ledger, export) = scope;
        let scope = Scope::new(ledger, export).ok_or_else(|| {
            let export = export.map_or("None".into(), |number| number.to_string());
            invalid(format!("({ledger}, {export}) is not a scope; get one from token_scope"))
        })?;
        let claims = Claims::new(scope, only(grant.extent())?, grant.generation());
        let Some(id) = key_id else { return self.0.sign(claims).into_python(py) };
        let none = || error("SigningKeyNotFound", &format!("key {id} is not on this keyring"));
        self.0.sign_with(id, claims).ok_or_else(none)?.into_python(py)
    }
}

pub struct Verified(pub Verification);

impl Reply for Verified {
    fn into_python(self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        let kind = match self.0.verdict {
            Verdict::Valid => return self.0.grant.into_python(py),
            Verdict::Stale => "TokenStale",
            Verdict::Forged => "TokenForged",
            Verdict::Denied(_) => "TokenDenied",
        };
        Err(error(kind, &format!("the token is {}", self.0.verdict)))
    }
}
