//! How to connect: deadlines, the store to expect, TLS and credentials.

use std::{fmt, net::IpAddr, time::Duration};

use tonic::{
    metadata::AsciiMetadataValue,
    transport::{Certificate, ClientTlsConfig, Endpoint, Identity},
};

use super::{Error, KeepAlive, Result};

const CONNECT_LIMIT: Duration = Duration::from_secs(5);
/// The most that HTTP/2 allows. Unread streams draw on it, and once it is used up no call gets a
/// reply. Memory is bounded by the window of each stream instead.
const CONNECTION_WINDOW: u32 = (1 << 31) - 1;

/// How to connect. Its `Debug` shows no secret.
///
/// ```
/// use trove_ledger::client::{Options, Tls};
///
/// # let (ca_pem, secret) = ("", String::new());
/// let mut options = Options::default();
/// options.tls = Some(Tls::default().trusting(ca_pem));
/// options.bearer_token = Some(secret);
/// ```
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// The deadline of each call, with all of its retries. 30 s by default, and never more than
    /// 9 minutes, since the server remembers a request id for 10.
    pub timeout: Duration,
    /// Keeps trying to connect until the timeout, rather than failing on the first refusal.
    pub wait_for_server: bool,
    /// Refuses any store but this one. A node that saves
    /// [`Client::store_id`](super::Client::store_id) with its data, and passes it here, also
    /// notices a store that was replaced while it was down.
    pub expected_store: Option<String>,
    /// Connects with TLS. So does an address that starts with `https://`.
    pub tls: Option<Tls>,
    /// Sent with every call. Without TLS anyone on the way could read it, so beyond loopback the
    /// address must then start with `http://`.
    pub bearer_token: Option<String>,
    /// While many calls are merged and the server answers them within this time, how long to poll
    /// for its answer before sleeping. This spends processor time to save a wake-up. 400 µs by
    /// default, and at most 10 ms. It is off if this is zero, or there is only one processor.
    pub busy_poll: Duration,
}

impl Default for Options {
    fn default() -> Self {
        let (timeout, busy_poll) = (Duration::from_secs(30), Duration::from_micros(400));
        Self {
            timeout,
            busy_poll,
            wait_for_server: false,
            expected_store: None,
            tls: None,
            bearer_token: None,
        }
    }
}

/// The settings of TLS. By default it trusts the system's authorities, and shows no certificate.
#[derive(Clone, Default)]
#[must_use]
pub struct Tls {
    authorities: Option<Certificate>,
    identity: Option<Identity>,
    server_name: Option<String>,
}

impl Tls {
    /// Trusts the authorities whose certificates are in this PEM text, and no others.
    pub fn trusting(self, pem: impl AsRef<[u8]>) -> Self {
        Self { authorities: Some(Certificate::from_pem(pem)), ..self }
    }

    /// Shows the server this certificate chain. Both are in PEM.
    pub fn identity(self, chain: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        Self { identity: Some(Identity::from_pem(chain, key)), ..self }
    }

    /// The name that the server's certificate must have, if not the host of its address.
    pub fn server_name(self, name: &str) -> Self {
        Self { server_name: Some(name.into()), ..self }
    }

    fn config(self, host: &str) -> ClientTlsConfig {
        let mut config = match self.authorities {
            Some(authorities) => ClientTlsConfig::new().ca_certificate(authorities),
            None => ClientTlsConfig::new().with_native_roots(),
        };
        let name = self.server_name.unwrap_or_else(|| host.into());
        if let Some(identity) = self.identity {
            config = config.identity(identity);
        }
        config.domain_name(name).timeout(CONNECT_LIMIT)
    }
}

impl Options {
    /// The `authorization` header. It is marked as sensitive, which keeps it out of `Debug`.
    pub(crate) fn authorization(&self) -> Result<Option<AsciiMetadataValue>> {
        let Some(token) = &self.bearer_token else { return Ok(None) };
        let value = format!("Bearer {}", token.trim()).parse::<AsciiMetadataValue>();
        let mut value = value.map_err(|_| {
            Error::invalid("the bearer token has a control character; remove it".into())
        })?;
        value.set_sensitive(true);
        Ok(Some(value))
    }

    /// How to reach `address`, and that address as `HOST:PORT`.
    pub(crate) fn endpoint<'a>(&self, address: &'a str) -> Result<(Endpoint, &'a str)> {
        let (secure, is_plain) = (address.strip_prefix("https://"), address.starts_with("http://"));
        let tls = self.tls.clone().or(secure.map(|_| Tls::default()));
        let address =
            secure.or(address.strip_prefix("http://")).unwrap_or(address).trim_end_matches('/');
        let scheme = if tls.is_some() { "https" } else { "http" };
        let endpoint = Endpoint::from_shared(format!("{scheme}://{address}")).ok();
        let mut endpoint = endpoint
            .filter(|endpoint| endpoint.uri().port().is_some() && endpoint.uri().path() == "/")
            .ok_or_else(|| {
                Error::invalid(format!("{address:?} is not an address; write it as HOST:PORT"))
            })?
            .connect_timeout(CONNECT_LIMIT)
            .initial_connection_window_size(CONNECTION_WINDOW);
        endpoint = KeepAlive::default().apply(endpoint);
        let host = endpoint.uri().host().unwrap_or_default().trim_matches(['[', ']']);
        let is_local = host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
        if self.bearer_token.is_some() && tls.is_none() && !is_local && !is_plain {
            return Err(Error::invalid(format!(
                "the bearer token would go to {address} unencrypted; use TLS, or write http://{address} to send it all the same"
            )));
        }
        if let Some(tls) = tls {
            let config = tls.config(host);
            endpoint = endpoint.tls_config(config).map_err(|error| {
                let cause = std::error::Error::source(&error).unwrap_or(&error);
                Error::invalid(format!("the TLS settings cannot be used: {cause}")).caused_by(error)
            })?;
        }
        Ok((endpoint, address))
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options")
            .field("timeout", &self.timeout)
            .field("wait_for_server", &self.wait_for_server)
            .field("expected_store", &self.expected_store)
            .field("tls", &self.tls)
            .field("busy_poll", &self.busy_poll)
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tls").field("server_name", &self.server_name).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bearer_token_leaves_the_machine_unencrypted_only_if_the_address_says_so() {
        let options = Options { bearer_token: Some("secret".into()), ..Options::default() };
        for address in ["localhost:1", "127.0.0.2:1", "[::1]:1", "http://ledger.test:1"] {
            assert!(options.endpoint(address).is_ok(), "{address}");
        }
        assert!(options.endpoint("ledger.test:1").unwrap_err().to_string().contains("unencrypted"));
    }
}
