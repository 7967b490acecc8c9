//! Telling who is calling, by the TLS files and the access file as they were last loaded.

use std::{
    net::SocketAddr,
    os::unix::fs::PermissionsExt,
    path::PathBuf,
    sync::{Arc, PoisonError, RwLock},
};

use base64::{Engine, prelude::BASE64_STANDARD};
use http::{HeaderMap, header::AUTHORIZATION};
use itertools::Itertools;
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, rustls::ServerConfig, server::TlsStream};
use tokio_util::either::Either;
use tonic::Status;

use super::{
    Caller, Need,
    callers::{BearerDigest, Callers, bearer_digest},
    tls,
};
use crate::{
    proto::ErrorReason,
    server::{Error, Options, status::refuse},
    text,
};

/// What every TLS connection opens with.
const TLS_HANDSHAKE: u8 = 22;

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
}

#[derive(Default)]
struct Loaded {
    /// For each `Port`.
    tls: Option<[TlsAcceptor; 2]>,
    callers: Callers,
}

pub struct Guard {
    /// The certificate chain and its key.
    identity: Option<(PathBuf, PathBuf)>,
    client_ca: Option<PathBuf>,
    access_file: Option<PathBuf>,
    loaded: RwLock<Loaded>,
    anyone: Arc<Caller>,
}

impl Guard {
    pub fn new(options: &Options) -> Result<Self, Error> {
        let Options { tls_cert, tls_key, tls_client_ca: client_ca, access_file, .. } =
            options.clone();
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
        ];
        if let Some((_, fault)) = faults.into_iter().find(|&(is_found, _)| is_found) {
            return Err(Error(fault.into()));
        }
        let (identity, anyone) = (tls_cert.zip(tls_key), Arc::new(Caller::anyone()));
        let guard = Self { identity, client_ca, access_file, loaded: RwLock::default(), anyone };
        guard.load().map(|()| guard)
    }

    /// Reads all the files again. After an error, what was loaded before stays in force.
    pub fn load(&self) -> Result<(), Error> {
        let mut loaded = Loaded::default();
        if let Some((chain, key)) = &self.identity {
            let config = tls::load(chain, key, self.client_ca.as_deref())?;
            let speaking = |protocol: &str| {
                let mut config: ServerConfig = config.clone();
                config.alpn_protocols = vec![protocol.into()];
                TlsAcceptor::from(Arc::new(config))
            };
            loaded.tls = Some(["h2", "http/1.1"].map(speaking));
        }
        if let Some(path) = &self.access_file {
            loaded.callers =
                text::toml::read(path, |it| Callers::read(it, self.client_ca.is_some()))?;
            let is_open = path.metadata().is_ok_and(|it| it.permissions().mode() & 0o006 != 0);
            if is_open && !loaded.callers.by_bearer.is_empty() {
                tracing::warn!(file = ?path, "every user of this machine can read the bearer tokens");
            }
            tracing::info!(file = ?path, callers = loaded.callers.names.len(), "loaded the access file");
        }
        *self.loaded.write().unwrap_or_else(PoisonError::into_inner) = loaded;
        Ok(())
    }

    pub fn authenticates(&self) -> bool {
        self.access_file.is_some()
    }

    /// Does the TLS handshake, if the port has TLS and the peer starts one. It has no time limit.
    pub async fn greet(
        &self,
        port: Port,
        stream: TcpStream,
        address: SocketAddr,
    ) -> std::io::Result<(Either<TcpStream, Box<TlsStream<TcpStream>>>, Peer)> {
        let tls = self.loaded.read().unwrap_or_else(PoisonError::into_inner).tls.clone();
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
        let callers = &self.loaded.read().unwrap_or_else(PoisonError::into_inner).callers;
        let unknown = match credential {
            Credential::None => "this server needs a bearer token or a client certificate; give one".into(),
            Credential::Bearer(digest) => match callers.by_bearer.get(digest) {
                Some(caller) => return Ok(caller.clone()),
                None => "the bearer token is not in the server's access file; check it, or have it added".into(),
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

/// A request's credential. A long call shows it again and again, so that a revocation ends it.
pub struct Pass(pub Arc<Guard>, pub Credential);

impl Pass {
    pub fn show(&self, need: Need) -> Result<Arc<Caller>, Status> {
        let caller = self.0.caller(&self.1)?;
        caller.require(need).map(|()| caller)
    }
}
