//! gRPC frame by frame, for what no generated client would send, or not in that order.

use bytes::Bytes;
use h2::{SendStream, client::ResponseFuture};
use http::{HeaderMap, Request, StatusCode, request::Builder};
use prost::Message;
use tokio::net::TcpStream;
use tonic::Status;

pub struct Raw {
    calls: h2::client::SendRequest<Bytes>,
    pings: h2::PingPong,
}

pub struct Reply {
    pub code: StatusCode,
    pub headers: HeaderMap,
    /// The messages, each with its prefix.
    pub body: Vec<u8>,
    pub status: Status,
}

pub fn framed(is_compressed: bool, message: &[u8]) -> Bytes {
    [&[is_compressed.into()], &(message.len() as u32).to_be_bytes()[..], message].concat().into()
}

pub fn frame(message: &impl Message) -> Bytes {
    framed(false, &message.encode_to_vec())
}

/// With neither a method nor a content type.
pub fn bare(call: &str) -> Builder {
    Request::builder().uri(format!("http://ledger.test/trove.ledger.v1.LedgerService/{call}"))
}

pub fn head(call: &str) -> Builder {
    bare(call).method("POST").header("content-type", "application/grpc")
}

impl Raw {
    /// Returns once the server's settings have come.
    pub async fn connect(address: &str) -> Self {
        let stream = TcpStream::connect(address).await.unwrap();
        stream.set_nodelay(true).unwrap();
        let mut builder = h2::client::Builder::new();
        let (calls, mut connection) =
            builder.initial_connection_window_size(1 << 30).handshake(stream).await.unwrap();
        let pings = connection.ping_pong().unwrap();
        tokio::spawn(connection);
        let mut raw = Self { calls, pings };
        raw.ping().await;
        raw
    }

    pub async fn ping(&mut self) {
        self.pings.ping(h2::Ping::opaque()).await.unwrap();
    }

    pub async fn open(&mut self, head: Builder) -> (ResponseFuture, SendStream<Bytes>) {
        std::future::poll_fn(|context| self.calls.poll_ready(context)).await.unwrap();
        self.calls.send_request(head.body(()).unwrap(), false).unwrap()
    }

    pub async fn send(&mut self, head: Builder, body: Bytes) -> ResponseFuture {
        let (reply, mut request) = self.open(head).await;
        request.send_data(body, true).unwrap();
        reply
    }

    pub async fn call(&mut self, head: Builder, body: Bytes) -> Reply {
        Reply::read(self.send(head, body).await).await
    }
}

impl Reply {
    pub async fn read(reply: ResponseFuture) -> Self {
        let (head, mut stream) = reply.await.unwrap().into_parts();
        let (mut body, mut status) = (Vec::new(), Status::from_header_map(&head.headers));
        if status.is_none() {
            while let Some(data) = stream.data().await {
                let data = data.unwrap();
                stream.flow_control().release_capacity(data.len()).unwrap();
                body.extend(data);
            }
            status = Status::from_header_map(&stream.trailers().await.unwrap().unwrap());
        }
        Self { code: head.status, headers: head.headers, body, status: status.unwrap() }
    }

    pub fn messages<M: Message + Default>(&self) -> Vec<M> {
        let (mut rest, mut messages) = (&self.body[..], Vec::new());
        while let Some(([0, length @ ..], after)) = rest.split_first_chunk::<5>() {
            let (message, after) = after.split_at(u32::from_be_bytes(*length) as usize);
            messages.push(M::decode(message).unwrap());
            rest = after;
        }
        messages
    }

    pub fn result<M: Message + Default>(self) -> Result<Vec<M>, Status> {
        if self.status.code() == tonic::Code::Ok { Ok(self.messages()) } else { Err(self.status) }
    }
}
