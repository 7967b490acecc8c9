//! Contiguous blocks, reserved ranges, limited pools, silent owners and named keys.

use serde_json::json;
use tonic::Code;
use trove_ledger::{
    Allocation, ErrorKind, NewLedger,
    client::{NewBinding, PoolOptions},
    token::{Claims, Verdict},
};

use crate::support::{
    files::Files,
    proto::{pipeline_request::Change, pipeline_response::Reply, *},
    *,
};

#[tokio::test]
async fn a_contiguous_block_is_peeked_taken_and_refused_with_the_largest_there_is() {
    let (server, _folder) =
        Server::fresh("--ranges 1-3,10-40,50-55 --order lowest-first --format-version 1");
    for command in ["peek", "alloc"] {
        let reply = server.cli(&format!("{command} 8 --contiguous --align 0x10 --json")).json();
        assert_eq!(reply["grants"], json!([{ "first": "16", "last": "23", "generation": "1" }]));
    }
    server.cli("alloc 18 --contiguous").fails(1, "the largest free block has 17");
    assert_eq!(server.cli("stats --json").json()["largest_free_block"], "17");
    assert!(server.cli("stats").ok().contains("17 handles"));
    for flags in
        ["--align 4", "--contiguous --align 3", "--contiguous --align 0", "--contiguous --partial"]
    {
        server.cli(&format!("alloc 2 {flags}")).fails(2, "--");
    }

    let ledger = server.client().await.default_ledger();
    let error =
        ledger.allocate(Allocation::new(7).contiguous().within([range("1-20")])).await.unwrap_err();
    assert_eq!((error.kind(), error.largest_free_block()), (ErrorKind::Exhausted, Some(6)));
    assert_eq!(
        kind(ledger.allocate(Allocation::new(1).aligned(0)).await),
        Some(ErrorKind::InvalidRequest)
    );
    let (mut stub, block) =
        (server.stub(), |align| AllocateRequest { contiguous: true, align, ..allocation(20) });
    let replies = pipeline(&mut stub, [Change::Allocate(block(0))].into_iter()).await;
    assert!(matches!(&replies[..], [Reply::Error(it)] if it.largest_free_block == Some(17)));
    for (request, naming) in [
        (block(6), "power of two"),
        (AllocateRequest { partial: true, ..block(0) }, "partial"),
        (AllocateRequest { contiguous: false, ..block(4) }, "no contiguous block"),
    ] {
        assert_refused(
            stub.allocate(request).await,
            Code::InvalidArgument,
            "INVALID_FIELD",
            naming,
        );
    }
}

#[tokio::test]
async fn reserved_ranges_outlast_a_crash_and_a_restore_and_can_be_changed() {
    let files = Files::new();
    let server = Server::start(&files.path("store"), "");
    server.cli("ledger create fs 1-9 --reserve 8-10").fails(1, "handle 10 is outside");
    server.cli("ledger create fs 1-9 --reserve 8-9 --reuse-delay 0s").ok();
    server.cli("ledger reserve fs 1").ok();
    server.cli("claim 9 --ledger fs").ok();
    server.cli("free 9 --ledger fs").ok();
    server.cli(&files.flags("backup @backup")).ok();
    server.kill();
    run(&mut command(&files.flags("restore @backup --data-dir @restored"))).ok();

    for store in ["store", "restored"] {
        let server = Server::start(&files.path(store), "");
        if store == "restored" {
            server.cli("ledger resume fs --claimed").ok();
        }
        let stats = server.cli("stats --ledger fs --json").json();
        assert_eq!(
            [&stats["free"]["handles"], &stats["reserved"]["handles"], &stats["total"]],
            ["6", "3", "9"]
        );
        let shown = server.cli("ledger show fs").ok();
        assert!(shown.contains("reserved") && shown.contains("1,8-9"), "{shown}");
        assert_eq!(
            server.cli("resolve 9 --ledger fs").ok(),
            "9 is free; only a claim can take it\n"
        );
        let open = json!([{ "first": "2", "last": "7" }]);
        assert_eq!(server.cli("extents free --ledger fs --json").json()["extents"], open);
        server.cli("alloc 7 --ledger fs").fails(1, "6 free");
        server.cli("ledger unreserve fs 9").ok();
        assert_eq!(server.cli("alloc --ledger fs --json").json()["grants"][0]["first"], "9");
    }
}

#[tokio::test]
async fn a_store_of_format_1_reserves_nothing_and_says_what_to_run() {
    let (server, _folder) = Server::fresh("--format-version 1");
    for command in ["ledger create fs 1-9 --reserve 1", "ledger reserve default 1"] {
        server.cli(command).fails(1, "run `trove-ledger upgrade`");
    }
    let ledger = server.client().await.ledger("fs");
    let new = NewLedger::new([range("1-9")]).reserve([range("1")]);
    assert_eq!(kind(ledger.create(new).await), Some(ErrorKind::UpgradeNeeded));
    assert_eq!(kind(ledger.stats().await), Some(ErrorKind::LedgerNotFound));
}

#[tokio::test]
async fn a_pool_keeps_to_its_ranges_until_they_run_out() {
    let (server, _folder) = Server::fresh("--ranges 1-1000");
    let mut options = PoolOptions::default();
    options.within = vec![range("1-40"), range("500-559")];
    let pool = server.client().await.default_ledger().pool_with(options);
    pool.reserve(50).await.unwrap();
    let mut taken = Vec::new();
    while let Ok(grant) = pool.take().await {
        taken.push(grant.first().get());
    }
    taken.sort_unstable();
    assert!(taken.into_iter().eq((1..=40).chain(500..=559)));
}

#[tokio::test]
async fn an_owner_is_heard_by_its_own_calls_and_not_by_an_operators() {
    let (server, folder) = Server::fresh("");
    server.cli("owner quota named 5").ok();
    server.cli("alloc --owner dead").ok();
    server.cli("owner start alive").ok();
    let heard = |server: &Server| {
        let owners = server.cli("owner list --json").json()["owners"].take();
        [0, 1, 2].map(|index| owners[index]["last_heard_at"].as_str().map(String::from))
    };
    let before = heard(&server);
    wait_until("a later second", async || {
        server.cli("owner renew alive --incarnation 1").ok();
        heard(&server)[0] > before[0]
    })
    .await;
    server.cli("owner transfer --all --from dead --to named").ok();
    server.kill();

    let server = Server::start(folder.path(), "");
    let [alive, dead, named] = heard(&server);
    assert!(dead.is_some() && dead == before[1] && alive > dead && named.is_none());
    let table = server.cli("owner list").ok();
    assert!(table.contains("LAST HEARD") && table.contains("s ago"), "{table}");
}

#[tokio::test]
async fn an_object_keeps_its_token_after_a_rotation_under_the_key_that_was_presented() {
    let (server, _folder) = Server::fresh("");
    let client = server.client().await;
    let ledger = client.default_ledger();
    let found = ledger.get_or_allocate(NewBinding::new("/a").with_token()).await.unwrap();
    let (grant, presented) = (found.grant, found.token.unwrap());
    assert_eq!((presented.key_id(), client.rotate_key().await.unwrap()), (1, 2));
    assert_ne!(ledger.issue_token(grant).await.unwrap(), presented);

    let same = ledger.with_key(presented.key_id());
    assert_eq!(same.issue_token(grant).await.unwrap(), presented);
    assert_eq!(
        same.get_or_allocate(NewBinding::new("/a").with_token()).await.unwrap().token,
        Some(presented)
    );
    let (_, new) = same.allocate_with_tokens(1).await.unwrap()[0];
    assert_eq!(
        (new.key_id(), client.verify_token(new).await.unwrap().verdict),
        (1, Verdict::Valid)
    );
    let issued = server.cli(&format!("token issue {} --key-id 1 --json", grant.first())).json();
    assert_eq!(issued["tokens"][0]["token"], presented.to_string());
    let claims =
        Claims::new(ledger.token_scope().await.unwrap(), grant.first(), grant.generation());
    assert_eq!(client.keys().await.unwrap().sign_with(1, claims), Some(presented));

    client.retire_key(1).await.unwrap();
    assert_eq!(client.keys().await.unwrap().sign_with(1, claims), None);
    assert_eq!(kind(same.issue_token(grant).await), Some(ErrorKind::SigningKeyNotFound));
    server.cli("alloc --key-id 1").fails(1, "no signing key 1");
    assert_eq!(ledger.stats().await.unwrap().allocated.handles, 2);
}
