//! The life of a storage node: start, reconcile, create, look up, delete, and a stale token.
//!
//! `cargo run --example node_life` runs it against a server of its own, in a temporary folder.

use std::{collections::HashMap, error::Error, net::TcpListener, time::Duration};

use trove_ledger::{
    Client, Grant, Ledger, Owner, Pool,
    client::{BindingUpdate, ExportRules, NewBinding, PoolOptions, Presented},
    server::{Options, Server},
    token::Verdict,
};

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

/// Stands for the node's own storage, which outlives a crash: the handle of each path.
type Disk = HashMap<String, Grant>;

/// What a node does each time that it starts.
async fn start(ledger: &Ledger, disk: &Disk) -> Result<(Owner, Pool)> {
    // With a lease, `Some(term)`, the ledger would also clean up if the node never came back.
    let node = ledger.owner("node-1").start(None).await?;
    let (pool, reconciled) = node.open_pool(disk.values().copied(), PoolOptions::default()).await?;
    assert_eq!(reconciled.missing, 0, "the ledger agrees with the disk");
    println!("started: {} in use, {} reclaimed", disk.len(), reconciled.freed);
    Ok((node, pool))
}

async fn live(client: Client) -> Result {
    let (ledger, mut disk) = (client.default_ledger(), Disk::new());
    let (first_life, pool) = start(&ledger, &disk).await?;
    let files = first_life.ledger();

    let root = files.get_or_allocate("/").await?.grant;
    disk.insert("/".into(), root);
    let rules = ExportRules::new(root).networks(["10.0.0.0/8"]).subtree_check(true);
    ledger.create_export("home", rules).await?;

    // One way to create: a single call that allocates, binds and signs.
    let new = NewBinding::new("/notes").parent(root).with_token();
    let notes = files.for_export("home").get_or_allocate(new).await?;
    let token = notes.token.ok_or("a token was asked for")?;
    disk.insert("/notes".into(), notes.grant);
    println!("created /notes: handle {}, token {token}", notes.grant.first());

    // The other: a handle from the pool, which mostly needs no call at all.
    disk.insert("/scratch".into(), pool.take().await?);

    // A crash gives nothing back, so the pool's stock is stranded until the next start.
    std::mem::forget(pool);
    let (node, pool) = start(&ledger, &disk).await?;
    println!("the old process is refused: {}", files.allocate_one().await.unwrap_err());
    let files = node.ledger();

    files.bind(notes.grant, BindingUpdate::default().key("/notes.txt")).await?;
    let found = files.look_up("/notes.txt").await?.ok_or("it was just renamed")?;
    assert_eq!(found.grant, notes.grant);
    println!("renamed, and looked up: still handle {}", found.grant.first());

    let verdict = async |bytes: &[u8], address: &str| -> Result<Verdict> {
        Ok(client.verify_token(Presented::new(bytes).by(address.parse()?)).await?.verdict)
    };
    println!("its token from 10.1.2.3: {:?}", verdict(token.as_ref(), "10.1.2.3").await?);
    println!("from 192.0.2.7: {:?}", verdict(token.as_ref(), "192.0.2.7").await?);
    println!("a made-up one: {:?}", verdict(&[1; 32], "10.1.2.3").await?);

    // Off the disk first: a crash in between then strands a handle, and never leaves one in use.
    disk.remove("/notes");
    files.release(notes.grant).await?;
    assert_eq!(files.look_up("/notes.txt").await?, None);
    println!("deleted; its token: {:?}", verdict(token.as_ref(), "10.1.2.3").await?);
    Ok(pool.close().await?)
}

#[tokio::main]
async fn main() -> Result {
    let (folder, listener) = (tempfile::tempdir()?, TcpListener::bind("127.0.0.1:0")?);
    let address = listener.local_addr()?.to_string();
    let mut options = Options::new(folder.path());
    options.reuse_delay = Some(Duration::from_secs(60));
    let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
    let server = tokio::spawn(Server::open(options)?.run(listener, async { drop(stopped.await) }));

    live(Client::connect(&address).await?).await?;
    drop(stop);
    Ok(server.await??)
}

#[test]
fn the_example_runs() {
    main().unwrap();
}
