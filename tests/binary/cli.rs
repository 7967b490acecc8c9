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
    let resolved = json!({ "handle": "16", "state": "recently_freed", "generation": null });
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
    // Bound, so that nothing else can be there, but not listening.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = socket.local_addr().unwrap();
    let ended = run(&mut command(&format!("alloc --server {address}")));
    ended.fails(3, &format!("error: cannot reach {address}: Connection refused"));
    assert_eq!((ended.stderr.lines().count(), ended.stdout.as_str()), (1, ""));
}
