//! More connections, streams and unread replies than the server will hold.

use tokio::{io::AsyncReadExt, net::TcpStream};
use tonic::{Code, transport::Endpoint};

use crate::support::{proto::*, *};

/// A client whose small window fills as soon as it stops reading.
fn slow_reader(server: &Server) -> Stub {
    let endpoint = Endpoint::from_shared(format!("http://{}", server.address)).unwrap();
    Stub::new(endpoint.initial_stream_window_size(1024).connect_lazy())
}

#[tokio::test]
async fn connections_over_the_limit_are_refused_until_one_leaves() {
    let (server, _folder) = Server::fresh("--max-connections 3");
    let mut stubs = vec![server.stub(), server.stub(), server.stub()];
    for stub in &mut stubs {
        stub.allocate(allocation(1)).await.unwrap();
    }
    let refused = trove_ledger::Client::connect(&server.address).await.unwrap_err();
    assert_eq!(refused.kind(), trove_ledger::ErrorKind::Unavailable);
    stubs[0].allocate(allocation(1)).await.unwrap();
    stubs.pop();
    eventually("a place", async || server.stub().allocate(allocation(1)).await.ok()).await;
}

#[tokio::test]
async fn a_connection_that_never_speaks_is_closed() {
    let (server, _folder) = Server::fresh("--max-connections 1");
    let mut silent = TcpStream::connect(&server.address).await.unwrap();
    let closed = tokio::time::timeout(PATIENCE, silent.read(&mut [0])).await;
    assert_eq!(closed.unwrap().unwrap(), 0);
    eventually("its place", async || server.stub().allocate(allocation(1)).await.ok()).await;
}

#[tokio::test]
async fn stalled_readers_hold_up_nobody_and_lose_their_streams() {
    let (server, _folder) = Server::fresh("--ranges 1-400000");
    let mut stub = server.stub();
    fragment(&mut stub, 200_000).await;
    let mut stalled = Vec::new();
    for _ in 0..40 {
        let mut reader = slow_reader(&server);
        let listed = async || reader.list_extents(listing(HandleState::Free)).await.ok();
        stalled.push(eventually("a slot", listed).await.into_inner());
    }
    stub.allocate(allocation(1)).await.unwrap();
    assert_eq!(list(&mut stub, HandleState::Free).await.len(), 199_999);

    // There are 32 slots, so at least 8 streams were cut, and none of those ends as if whole.
    let mut cut = 0;
    for mut stream in stalled {
        let mut count = 0;
        loop {
            match stream.message().await {
                Ok(Some(message)) => count += message.extents.len(),
                Ok(None) => break assert_eq!(count, 200_000),
                ended => {
                    cut += 1;
                    break assert_refused(ended, Code::Aborted, "READER_TOO_SLOW", "again");
                }
            }
        }
        if cut == 8 {
            return;
        }
    }
    panic!("only {cut} streams were cut");
}

#[tokio::test]
async fn a_connection_with_too_many_unread_replies_is_refused_and_others_are_not() {
    let (server, _folder) = Server::fresh("--ranges 1-400000");
    fragment(&mut server.stub(), 200_000).await;
    let endpoint = Endpoint::from_shared(format!("http://{}", server.address)).unwrap();
    let mut hoarder =
        tonic::client::Grpc::new(endpoint.initial_stream_window_size(1024).connect_lazy());
    let mut unread = Vec::new();
    let refusal = loop {
        assert!(unread.len() < 100, "about 80 MB of replies were taken on");
        // Called as a stream, so that the call returns without reading its reply.
        let request = tonic::Request::new(PeekRequest { count: 65_536, ..Default::default() });
        let path = "/trove.ledger.v1.LedgerService/Peek".parse().unwrap();
        hoarder.ready().await.unwrap();
        match hoarder
            .server_streaming(request, path, tonic_prost::ProstCodec::<_, PeekResponse>::default())
            .await
        {
            Ok(reply) => unread.push(reply),
            refusal => break refusal,
        }
    };
    assert_refused(refusal, Code::Unavailable, "OVERLOADED", "unread");
    server.stub().allocate(allocation(1)).await.unwrap();
}
