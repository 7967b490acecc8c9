// An expression for the documentation's examples: it serves a new store until the process ends,
// and gives its address and its folder.
{
    use trove_ledger::server::{Options, Server};

    let folder = tempfile::tempdir().unwrap();
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let server = Server::open(Options::new(folder.path())).unwrap();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    std::thread::spawn(move || runtime.block_on(server.run(listener, std::future::pending())));
    (address, folder)
}
