//! The command line: its JSON, tables and exit codes.

use serde_json::json;

use crate::support::*;

#[test]
fn handle_commands_print_json_with_wide_numbers_as_strings() {
    let (server, _folder) = Server::fresh("--ranges 3-99,0xffffffffffffffff --reuse-delay 90s");
    let grant =
        |first: &str, last: &str| json!({ "first": first, "last": last, "generation": "1" });
    let top = u64::MAX.to_string();
    let expected = json!({ "grants": [grant(&top, &top), grant("98", "99")] });
    for arguments in ["peek 3", "alloc 3 --request-id a", "alloc 3 --request-id a"] {
        assert_eq!(server.cli(&format!("{arguments} --json")).json(), expected);
    }
    assert_eq!(server.cli("claim 0x10-17,20 --json").json()["grants"][0], grant("16", "17"));
    assert_eq!(
        server.cli("alloc 9 --within 3-4 --partial --json").json()["grants"][0],
        grant("3", "4")
    );
    assert_eq!(server.cli("free 16,99 20 --generation 1 --json").json(), json!({ "freed": "3" }));
    let resolved =
        json!({ "handle": "16", "state": "recently_freed", "generation": null, "owner": null });
    assert_eq!(server.cli("resolve 0x10 --json").json(), resolved);
    assert_eq!(server.cli("extents --json").json()["extents"][1], grant("17", "17"));
    assert_eq!(
        server.cli("extents overflow --json").json(),
        json!({ "list": "overflow", "extents": [] })
    );

    let stats = server.cli("stats --json").json();
    assert_eq!(stats["recently_freed"], json!({ "handles": "3", "extents": "3" }));
    assert_eq!((&stats["total"], &stats["reuse_delay_seconds"]), (&json!("98"), &json!(90.0)));
    assert_eq!(server.cli("info --json").json()["remembered_replies"], "4");
}

#[test]
fn ledger_commands_manage_a_ledger_and_print_tables() {
    let (server, _folder) = Server::fresh("--ranges 1-9");
    server.cli("ledger create meta 3-99,200 --reuse-delay 1m --order lowest-first").ok();
    server.cli("ledger add-ranges meta 201-300").ok();
    server.cli("ledger remove-ranges meta 3-9").ok();
    server.cli("ledger update meta --reuse-delay 2m --cutoff 7").ok();
    let shown = server.cli("ledger show meta --json").json();
    assert_eq!(
        shown["ranges"],
        json!([{ "first": "10", "last": "99" }, { "first": "200", "last": "300" }])
    );
    assert_eq!(shown["cutoff"], "7");

    let mut from_environment = command("alloc 2");
    from_environment.env("TROVE_LEDGER_SERVER", &server.address).env("TROVE_LEDGER_NAME", "meta");
    assert_eq!(
        run(&mut from_environment).ok(),
        "HANDLES  COUNT  GENERATION\n10-11        2           1\n"
    );
    let table = "\
LEDGER   STATE   ORDER          DELAY  ALLOCATED  FREE  TOTAL
default  active  highest-first     6m          0     9      9
meta     active  lowest-first      2m          2   189    191
";
    assert_eq!(server.cli("ledger list").ok(), table);
    assert!(server.cli("stats --ledger meta").ok().contains("N_purg"));
    server.cli("ledger delete meta").fails(1, "force");
    server.cli("ledger delete meta --force").ok();
    server.cli("stats --ledger meta").fails(1, "no ledger named \"meta\"");
}

#[test]
fn mistakes_are_named_and_exit_non_zero() {
    let (server, _folder) = Server::fresh("--ranges 1-9");
    server.cli("free 9-3").fails(2, "9-3 is reversed");
    server.cli("resolve 0").fails(2, "never a handle");
    server.cli("ledger create x 1-9 --reuse-delay 90").fails(2, "like 500ms, 90s");
    server.cli("alloc 0").fails(1, "count is 0");
    server.cli("free 4").fails(1, "handle 4 is not allocated");
}

#[tokio::test]
async fn an_unreachable_server_gives_one_plain_line() {
    let (address, _socket) = refusing_address();
    let ended = run(&mut command(&format!("alloc --server {address}")));
    ended.fails(3, &format!("error: cannot reach {address}: Connection refused"));
    assert_eq!((ended.stderr.lines().count(), ended.stdout.as_str()), (1, ""));
}

#[test]
fn an_owner_is_started_reconciled_and_cleaned_up_after() {
    let (server, _folder) = Server::fresh("--order lowest-first");
    let spare = tempfile::tempdir().unwrap();
    let list = spare.path().join("in-use");
    std::fs::write(&list, "1-3\r\n50\r\n").unwrap();
    let reconcile = format!("owner reconcile n1 {}", list.display());

    server.cli("alloc 10 --owner n1").ok();
    let text = server.cli(&format!("{reconcile} --dry-run")).ok();
    assert_eq!(
        text,
        "would free 7 handles: 4-10\nlisted, but not the owner's to use: 1 handle: 50\n"
    );
    server.cli(&reconcile).fails(2, "--incarnation");
    assert_eq!(server.cli("owner start n1 --lease 1h --json").json()["incarnation"], "1");
    server.cli("alloc --owner n1").fails(1, "need its incarnation");
    server.cli("alloc --owner n1 --incarnation 1").ok();
    assert_eq!(server.cli(&format!("{reconcile} --incarnation 1 --json")).json()["freed"], "7");
    assert_eq!(server.cli("owner renew n1 --incarnation 1").ok(), "owner \"n1\": renewed for 1h\n");

    server.cli("owner quota n2 2").ok();
    server.cli("owner transfer --from n1 --all --to n2").fails(1, "quota of 2");
    server.cli("owner transfer 1-2 --to n2").ok();
    assert_eq!(server.cli("resolve 2").ok(), "2 is allocated, generation 1, owner \"n2\"\n");
    assert_eq!(server.cli("extents --owner n1 --json").json()["extents"][1]["first"], "11");
    let owners = server.cli("owner list --json").json()["owners"].clone();
    assert_eq!((&owners[0]["lease_seconds"], &owners[1]["quota"]), (&3600.0.into(), &"2".into()));

    assert_eq!(server.cli("owner release-all n1").ok(), "owner \"n1\": freed 2 handles\n");
    assert_eq!(server.cli("owner show n1 --json").json()["state"], "ended");
    server.cli("owner delete n1").ok();
    server.cli("ledger release-all default").fails(2, "--force");
    assert_eq!(server.cli("ledger release-all default --force --json").json()["freed"], "2");
}

#[test]
fn bindings_tokens_and_exports_work_from_the_command_line() {
    let (server, _folder) = Server::fresh("--order lowest-first");
    assert_eq!(server.cli("binding get-or-allocate /").ok(), "allocated 1, generation 1\n");
    server.cli("export create home --root 1 --allow 10.0.0.5/8").fails(1, "write 10.0.0.0/8");
    server.cli("export create home --root 1 --allow 10.0.0.0/8 --subtree-check").ok();
    let made = server
        .cli("binding get-or-allocate 1b5b324aff --hex --parent 1 --export home --json")
        .json();
    let token = made["token"].as_str().unwrap();
    assert!(server.cli("binding list").ok().ends_with("  \"\\u{1b}[2J\\xff\"\n"));
    let binding = server.cli("binding get 2 --json").json();
    assert_eq!((binding["key"].is_null(), &binding["key_hex"]), (true, &"1b5b324aff".into()));

    server.cli("binding set 2 --key /a --value v").ok();
    assert_eq!(server.cli("binding look-up /a --json").json()["parent"]["handle"], "1");
    server.cli("binding look-up /b").fails(1, "no handle has the key \"/b\"");
    assert_eq!(
        server.cli("token issue 2 --export home --json").json()["tokens"][0]["token"],
        token
    );
    let verify = |flags: &str| server.cli(&format!("token verify {token} {flags}"));
    assert_eq!(
        verify("--client 10.0.0.1 --write --json").json()["verdicts"][0]["verdict"],
        "valid"
    );
    server.cli("export update home --read-only").ok();
    let denied = verify("--client 10.0.0.1 --write");
    assert!(
        denied.status.code() == Some(1) && denied.stdout.contains("denied (read only)"),
        "{denied:?}"
    );
    assert_eq!(server.cli("export list --json").json()["exports"][0]["subtree_check"], true);

    assert_eq!(server.cli("binding acquire 2").ok(), "2 has 2 references\n");
    server.cli("binding release 2").ok();
    assert_eq!(server.cli("binding release 2").ok(), "2 has no references left, and is freed\n");
    assert!(verify("").stdout.contains("stale"));
    let spare = tempfile::tempdir().unwrap();
    let keys = spare.path().join("keys").display().to_string();
    server.cli(&format!("key save {keys}")).ok();
    assert!(verify(&format!("--keys {keys} --server 127.0.0.1:0")).ok().contains("authentic"));
}

#[test]
fn bench_measures_four_loads_and_leaves_no_ledger_behind() {
    let (server, _folder) = Server::fresh("");
    let before = server.cli("ledger list --json").json();
    let report = server.cli("bench --duration 200ms --extents 1000 --json").json();
    let loads = report["loads"].as_array().unwrap();
    assert_eq!(loads.iter().filter(|load| load["per_second"].as_f64() > Some(0.0)).count(), 4);
    assert_eq!(server.cli("ledger list --json").json(), before);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_command_with_no_request_id_says_when_its_change_is_in_doubt() {
    let (server, _folder) = Server::fresh("");
    let proxy = Proxy::to(&server).await;
    let client = server.client().await;
    // Time enough to cut the link while the reply is on its way.
    proxy.delay(400);
    let address = proxy.address.clone();
    let rotation =
        std::thread::spawn(move || Release::This.cli(&address, "key rotate --timeout 5s"));
    let keys = async || client.store_info().await.unwrap().key_ids;
    eventually("the new key", async || (keys().await == [1, 2]).then_some(())).await;
    proxy.cut();
    rotation.join().unwrap().fails(3, "the change may have been made");
}
