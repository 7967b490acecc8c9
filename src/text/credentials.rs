//! A client's bearer token and TLS settings, from the options and files that give them.

use std::path::Path;

use super::{Error, in_file, pem};
use crate::client::{Options, Tls};

/// Each field is the command-line option of the same name.
pub struct Credentials<'a> {
    pub bearer_token_file: Option<&'a Path>,
    pub bearer_token: Option<&'a str>,
    pub tls: bool,
    pub tls_ca: Option<&'a Path>,
    pub tls_client_cert: Option<&'a Path>,
    pub tls_client_key: Option<&'a Path>,
    pub tls_server_name: Option<&'a str>,
}

impl Credentials<'_> {
    /// Reads the files.
    pub fn options(&self) -> Result<Options, Error> {
        let from_file = self.bearer_token_file.map(super::bearer_token).transpose()?;
        let mut options = Options::default();
        (options.bearer_token, options.tls) =
            (from_file.or(self.bearer_token.map(Into::into)), self.tls()?);
        Ok(options)
    }

    fn tls(&self) -> Result<Option<Tls>, Error> {
        let mut tls = self.tls.then(Tls::default);
        if let Some(path) = self.tls_ca {
            tls = Some(tls.unwrap_or_default().trusting(pem::certificates(path)?.text));
        }
        match (self.tls_client_cert, self.tls_client_key) {
            (Some(chain), Some(key)) => {
                let (chain, key) = (pem::certificates(chain)?.text, pem::private_key(key)?.text);
                tls = Some(tls.unwrap_or_default().identity(chain, key));
            }
            (None, None) => {}
            (Some(lone), None) | (None, Some(lone)) => {
                let why = "--tls-client-cert and --tls-client-key go together; give both";
                return Err(in_file(lone)(why.into()));
            }
        }
        if let Some(name) = self.tls_server_name {
            tls = Some(tls.unwrap_or_default().server_name(name));
        }
        Ok(tls)
    }
}
