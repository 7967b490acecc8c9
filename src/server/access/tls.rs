//! The server's TLS settings, and its credentials as a member, from their files.

use std::{path::Path, sync::Arc};

use tokio_rustls::rustls::{
    self, RootCertStore, ServerConfig, ServerConnection, crypto::ring, server::WebPkiClientVerifier,
};

use crate::{
    client::{self, Tls},
    server::Options,
    text::{self, Error, in_file, pem},
};

pub fn load(chain: &Path, key: &Path, client_ca: Option<&Path>) -> Result<ServerConfig, Error> {
    // ring has no post-quantum key exchange, but unlike the alternative it builds in seconds.
    #[allow(deprecated)]
    let provider = Arc::new(ring::default_provider());
    let builder = ServerConfig::builder_with_provider(provider.clone());
    let builder = builder.with_safe_default_protocol_versions().expect("ring has them all");
    let verifier = match client_ca {
        None => WebPkiClientVerifier::no_client_auth(),
        Some(path) => {
            let unusable =
                |why: &dyn std::error::Error| in_file(path)(format!("it is no usable CA: {why}"));
            let mut roots = RootCertStore::empty();
            for certificate in pem::certificates(path)?.content {
                roots.add(certificate).map_err(|error| unusable(&error))?;
            }
            // A peer with no certificate may still have a bearer token, or only ask for health.
            let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider);
            verifier.allow_unauthenticated().build().map_err(|error| unusable(&error))?
        }
    };
    let (certificates, secret) =
        (pem::certificates(chain)?.content, pem::private_key(key)?.content);
    let config = builder.with_client_cert_verifier(verifier).with_single_cert(certificates, secret);
    config.map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => {
            in_file(key)(format!("it is not the key of the first certificate in {chain:?}"))
        }
        rustls::Error::InvalidCertificate(why) => in_file(chain)(format!(
            "the first certificate cannot be used ({why}); it must be X.509 version 3"
        )),
        other => in_file(key)(format!("the key cannot be used: {other}")),
    })
}

/// A member shows the others its bearer token or, if it has none, its own certificate.
pub fn as_member(options: &Options) -> Result<client::Options, Error> {
    let bearer_token =
        options.peer_bearer_token_file.as_deref().map(text::bearer_token).transpose()?;
    let mut own = client::Options { bearer_token, ..client::Options::default() };
    if let Some((chain, key)) = options.tls_cert.as_ref().zip(options.tls_key.as_ref()) {
        let mut tls = Tls::default();
        if let Some(path) = options.peer_tls_ca.as_ref().or(options.tls_client_ca.as_ref()) {
            tls = tls.trusting(pem::certificates(path)?.text);
        }
        if own.bearer_token.is_none() && options.tls_client_ca.is_some() {
            tls = tls.identity(pem::certificates(chain)?.text, pem::private_key(key)?.text);
        }
        own.tls = Some(tls);
    }
    Ok(own)
}

/// The DNS names of the client's certificate, which has been verified. `None` if it showed none.
pub fn client_names(connection: &ServerConnection) -> Option<Arc<[String]>> {
    let certificate =
        webpki::EndEntityCert::try_from(connection.peer_certificates()?.first()?).ok()?;
    Some(certificate.valid_dns_names().map(str::to_ascii_lowercase).collect())
}
