//! Just enough of an HTTP client to read a server's pages and metrics.

use std::sync::Arc;

use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
};
use tokio_rustls::{
    TlsConnector,
    rustls::{
        ClientConfig, RootCertStore,
        pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    },
};

use super::files::Files;

/// The flag that gives a server its HTTP port.
pub const HTTP: &str = "--http-listen 127.0.0.1:0";

#[derive(Debug)]
pub struct Page {
    pub code: u16,
    pub head: String,
    pub body: String,
}

impl Page {
    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        assert_eq!(self.code, 200, "{self:?}");
        serde_json::from_str(&self.body).unwrap()
    }

    /// `series` is a metric's name without `trove_ledger_`, and then its labels.
    #[track_caller]
    pub fn metric(&self, series: &str) -> f64 {
        let start = format!("trove_ledger_{series} ");
        let value = self.body.lines().find_map(|line| line.strip_prefix(&start));
        value.unwrap_or_else(|| panic!("no {series} in\n{}", self.body)).parse().unwrap()
    }
}

/// `request` is like `GET /stats`, and `authorization` may be empty.
pub async fn exchange(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    request: &str,
    authorization: &str,
) -> Page {
    let header = if authorization.is_empty() {
        String::new()
    } else {
        format!("authorization: {authorization}\r\n")
    };
    let request = format!("{request} HTTP/1.1\r\nhost: test\r\nconnection: close\r\n{header}\r\n");
    stream.write_all(request.as_bytes()).await.unwrap();
    let mut reply = String::new();
    stream.read_to_string(&mut reply).await.unwrap();
    let (head, body) = reply.split_once("\r\n\r\n").unwrap();
    Page { code: head[9..12].parse().unwrap(), head: head.into(), body: body.into() }
}

impl super::Server {
    pub async fn http(&self, request: &str, authorization: &str) -> Page {
        exchange(TcpStream::connect(self.http_address()).await.unwrap(), request, authorization)
            .await
    }

    pub async fn get(&self, path: &str) -> Page {
        self.http(&format!("GET {path}"), "").await
    }

    pub async fn metric(&self, series: &str) -> f64 {
        self.get("/metrics").await.metric(series)
    }

    /// The server's certificate must be for `ledger.test`, from `ca.pem`. `identity` names the
    /// client's certificate and key among `files`.
    pub async fn metrics_over_tls(
        &self,
        files: &Files,
        identity: Option<&str>,
        authorization: &str,
    ) -> Page {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(files.path("ca.pem")).unwrap()).unwrap();
        #[allow(deprecated)]
        let provider = Arc::new(tokio_rustls::rustls::crypto::ring::default_provider());
        let builder =
            ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let builder = builder.unwrap().with_root_certificates(roots);
        let config = match identity {
            None => builder.with_no_client_auth(),
            Some(name) => {
                let chain = vec![
                    CertificateDer::from_pem_file(files.path(&format!("{name}.pem"))).unwrap(),
                ];
                let key = PrivateKeyDer::from_pem_file(files.path(&format!("{name}.key"))).unwrap();
                builder.with_client_auth_cert(chain, key).unwrap()
            }
        };
        let plain = TcpStream::connect(self.http_address()).await.unwrap();
        let stream =
            TlsConnector::from(Arc::new(config)).connect("ledger.test".try_into().unwrap(), plain);
        exchange(stream.await.unwrap(), "GET /metrics", authorization).await
    }
}
