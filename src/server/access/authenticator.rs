//! Telling who is calling, by the TLS files and the access file as they were last loaded.

use std::{
    net::SocketAddr,
    os::unix::fs::PermissionsExt,
    sync::{Arc, PoisonError, RwLock, RwLockReadGuard},
    time::Duration,
};

use base64::{Engine, prelude::BASE64_STANDARD};
use http::{HeaderMap, header::AUTHORIZATION};
use itertools::Itertools;
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, rustls::ServerConfig, server::TlsStream};
use tokio_util::either::Either;
use tonic::{Status, metadata::AsciiMetadataValue, transport::Endpoint};

use super::{
    Caller, Permission,
    callers::{BearerDigest, Callers, bearer_digest},
    expiry::{self, Validity},
    tls,
};
use crate::{
    client,
    proto::ErrorReason,
    server::{Error, Options, messages::status::refuse},
    text,
};

/// What every TLS connection opens with.
const TLS_HANDSHAKE: u8 = 22;
const CHECK_CERTIFICATES_EVERY: Duration = Duration::from_secs(3600);

/// The metadata key under which a member names the caller that it has authenticated.
pub const CALLER_KEY: &str = "trove-caller";

#[derive(Clone, Copy)]
pub enum Port {
    Grpc,
    Http,
}

/// The other end of a connection.
pub struct Peer {
    pub address: SocketAddr,
    /// It speaks plain text to a port that has TLS. It is told so, and nothing else.
    pub lacks_tls: bool,
    certificate_names: Option<Arc<[String]>>,
}

/// What a request shows of who sent it.
#[derive(Clone, Default)]
pub enum Credential {
    #[default]
    None,
    Bearer(BearerDigest),
    Certificate(Arc<[String]>),
    /// What a member shows, and the caller that it says it has authenticated.
    Forwarded(Arc<(Credential, String)>),
}

impl Credential {
    /// A bearer token counts before a certificate. A browser sends it as the password of Basic.
    pub fn of(headers: &HeaderMap, peer: &Peer) -> Self {
        let Some(header) = headers.get(AUTHORIZATION) else {
            return peer.certificate_names.clone().map_or(Self::None, Self::Certificate);
        };
        let (scheme, value) =
            header.to_str().ok().and_then(|it| it.split_once(' ')).unwrap_or_default();
        let token = if scheme.eq_ignore_ascii_case("bearer") {
            Some(bearer_digest(value.trim().as_bytes()))
        } else {
            let pair = BASE64_STANDARD
                .decode(value.trim())
                .ok()
                .filter(|_| scheme.eq_ignore_ascii_case("basic"));
            pair.and_then(|pair| pair.splitn(2, |&byte| byte == b':').nth(1).map(bearer_digest))
        };
        token.map_or(Self::None, Self::Bearer)
    }

    /// Like `of`, for a call that a member may have forwarded.
    pub fn of_call(headers: &HeaderMap, peer: &Peer) -> Self {
        let own = Self::of(headers, peer);
        match headers.get(CALLER_KEY) {
            Some(name) => {
                Self::Forwarded(Arc::new((own, name.to_str().unwrap_or_default().into())))
            }
            None => own,
        }
    }
}

#[derive(Default)]
struct Loaded {
    /// For each `Port`.
    tls: Option<[TlsAcceptor; 2]>,
    callers: Callers,
    /// How this server calls the other members.
    as_member: client::Options,
    certificates: Vec<Validity>,
}

pub struct Authenticator {
    options: Options,
    loaded: RwLock<Loaded>,
    anyone: Arc<Caller>,
}

impl Authenticator {
    pub fn new(options: &Options) -> Result<Self, Error> {
        let Options { tls_cert, tls_key, tls_client_ca: client_ca, access_file, .. } = options;
        let is_nameless = client_ca.is_none() && options.peer_bearer_token_file.is_none();
        let faults = [
            (
                tls_cert.is_some() != tls_key.is_some(),
                "--tls-cert and --tls-key go together; give both",
            ),
            (
                client_ca.is_some() && tls_cert.is_none(),
                "--tls-client-ca needs --tls-cert and --tls-key",
            ),
            (
                client_ca.is_some() && access_file.is_none(),
                "--tls-client-ca needs an --access-file, which says what each certificate may do",
            ),
            (
                options.node_id.is_some() && access_file.is_some() && is_nameless,
                "with an --access-file, a member must prove itself to the others; give it --peer-bearer-token-file, or --tls-client-ca so that it shows its certificate",
            ),
            (
                options.peer_tls_ca.is_some() && tls_cert.is_none(),
                "--peer-tls-ca needs --tls-cert and --tls-key",
            ),
        ];
        if let Some((_, fault)) = faults.into_iter().find(|&(is_found, _)| is_found) {
            return Err(Error(fault.into()));
        }
        let authenticator = Self {
            options: options.clone(),
            loaded: RwLock::default(),
            anyone: Arc::new(Caller::anyone()),
        };
        authenticator.load().map(|()| authenticator)
    }

    /// Reads all the files again. After an error, what was loaded before stays in force.
    pub fn load(&self) -> Result<(), Error> {
        let (mut loaded, options) = (Loaded::default(), &self.options);
        if options.node_id.is_some() {
            loaded.as_member = tls::as_member(options)?;
        }
        if let Some((chain, key)) = options.tls_cert.as_ref().zip(options.tls_key.as_ref()) {
            let config = tls::load(chain, key, options.tls_client_ca.as_deref())?;
            let speaking = |protocol: &str| {
                let mut config: ServerConfig = config.clone();
                config.alpn_protocols = vec![protocol.into()];
                TlsAcceptor::from(Arc::new(config))
            };
            loaded.tls = Some(["h2", "http/1.1"].map(speaking));
        }
        if let Some(path) = &options.access_file {
            loaded.callers =
                text::toml::read(path, |it| Callers::read(it, options.tls_client_ca.is_some()))?;
            let is_open = path.metadata().is_ok_and(|it| it.permissions().mode() & 0o006 != 0);
            if is_open && !loaded.callers.by_bearer.is_empty() {
                tracing::warn!(file = ?path, "every user of this machine can read the bearer tokens");
            }
            tracing::info!(file = ?path, callers = loaded.callers.by_name.len(), "loaded the access file");
        }
        loaded.certificates = expiry::read(options)?;
        for certificate in &loaded.certificates {
            certificate.warn_if_due();
        }
        *self.loaded.write().unwrap_or_else(PoisonError::into_inner) = loaded;
        Ok(())
    }

    fn loaded(&self) -> RwLockReadGuard<'_, Loaded> {
        self.loaded.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn certificates(&self) -> Vec<Validity> {
        self.loaded().certificates.clone()
    }

    pub async fn watch_certificates(self: Arc<Self>) {
        loop {
            tokio::time::sleep(CHECK_CERTIFICATES_EVERY).await;
            for certificate in self.certificates() {
                certificate.warn_if_due();
            }
        }
    }

    pub fn authenticates(&self) -> bool {
        self.options.access_file.is_some()
    }

    /// How to reach another member, and the `authorization` to send it.
    pub fn dial(&self, address: &str) -> client::Result<(Endpoint, Option<AsciiMetadataValue>)> {
        let options = self.loaded().as_member.clone();
        let scheme = if self.options.insecure { "http://" } else { "" };
        Ok((options.endpoint(&format!("{scheme}{address}"))?.0, options.authorization()?))
    }

    /// Does the TLS handshake, if the port has TLS and the peer starts one. It has no time limit.
    pub async fn handshake(
        &self,
        port: Port,
        stream: TcpStream,
        address: SocketAddr,
    ) -> std::io::Result<(Either<TcpStream, Box<TlsStream<TcpStream>>>, Peer)> {
        let tls = self.loaded().tls.clone();
        let (mut peer, mut first) =
            (Peer { address, lacks_tls: false, certificate_names: None }, [0]);
        stream.set_nodelay(true)?;
        stream.peek(&mut first).await?;
        match tls {
            Some(acceptors) if first == [TLS_HANDSHAKE] => {
                let stream = acceptors[port as usize].accept(stream).await?;
                peer.certificate_names = tls::client_names(stream.get_ref().1);
                Ok((Either::Right(Box::new(stream)), peer))
            }
            tls => Ok((Either::Left(stream), Peer { lacks_tls: tls.is_some(), ..peer })),
        }
    }

    pub fn caller(&self, credential: &Credential) -> Result<Arc<Caller>, Status> {
        if !self.authenticates() {
            return Ok(self.anyone.clone());
        }
        if let Credential::Forwarded(forwarded) = credential {
            self.caller(&forwarded.0)?.require(Permission::Member)?;
        }
        let callers = &self.loaded().callers;
        let unknown = match credential {
            Credential::None => "this server needs a bearer token or a client certificate; give one".into(),
            Credential::Bearer(digest) => match callers.by_bearer.get(digest) {
                Some(caller) => return Ok(caller.clone()),
                None => "the bearer token is not in the server's access file; check it, or have it added".into(),
            },
            Credential::Forwarded(forwarded) => match callers.by_name.get(&forwarded.1) {
                Some(caller) => return Ok(caller.clone()),
                None => "the caller is not in the leader's access file; give every member the same one".into(),
            },
            Credential::Certificate(names) => {
                let found = names.iter().filter_map(|name| callers.by_certificate.get(name));
                let count = match found.unique_by(|caller| &caller.name).at_most_one() {
                    Ok(Some(caller)) => return Ok(caller.clone()),
                    Ok(None) => "no caller",
                    Err(_) => "several callers",
                };
                let names = &names[..names.len().min(8)];
                format!("the certificate's DNS names {names:?} match {count} in the server's access file; they must match one")
            }
        };
        Err(refuse(ErrorReason::Unauthenticated, unknown))
    }
}

/// A request's credential. A long call is authorized again and again, so that a revocation ends it.
#[derive(Clone)]
pub struct AuthContext(Arc<Authenticator>, Credential);

impl AuthContext {
    pub fn new(authenticator: &Arc<Authenticator>, credential: Credential) -> Self {
        Self(authenticator.clone(), credential)
    }

    pub fn caller(&self) -> Result<Arc<Caller>, Status> {
        self.0.caller(&self.1)
    }

    pub fn authorize(&self, permission: Permission) -> Result<Arc<Caller>, Status> {
        let caller = self.caller()?;
        caller.require(permission).map(|()| caller)
    }
}
