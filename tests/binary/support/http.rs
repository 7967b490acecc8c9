//! Just enough of an HTTP client.

use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
};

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
}
