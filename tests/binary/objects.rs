//! Bindings, tokens, keys and exports.

use std::{collections::HashSet, fs, os::unix::fs::PermissionsExt};

use futures_util::future::join_all;
use tonic::Code;
use trove_ledger::{
    Client, ErrorKind, Grant,
    client::{BindingUpdate, ExportRules, NewBinding, Presented},
    token::{Claims, Denial, MAX_TOKENS, Verdict},
};

use crate::support::{proto as wire, *};

const FLAGS: &str = "--order lowest-first --reuse-delay 0s";

async fn verdict(client: &Client, token: impl Into<Presented>) -> Verdict {
    client.verify_token(token).await.unwrap().verdict
}

#[tokio::test(flavor = "multi_thread")]
async fn callers_that_race_for_a_key_get_one_handle_and_one_of_them_made_it() {
    let (server, _folder) = Server::fresh(FLAGS);
    let clients = join_all((0..16).map(|_| server.client())).await;
    for round in 0..20 {
        let new = NewBinding::new(format!("/{round}")).acquire();
        let race = async |client: &Client| {
            client.default_ledger().get_or_allocate(new.clone()).await.unwrap()
        };
        let found = join_all(clients.iter().map(race)).await;
        assert_eq!(found.iter().map(|it| it.grant).collect::<HashSet<_>>().len(), 1);
        assert_eq!(found.iter().filter(|it| it.created).count(), 1);

        let release =
            async |client: &Client| client.default_ledger().release(found[0].grant).await.unwrap();
        let mut left = join_all(clients.iter().map(release)).await;
        left.sort();
        assert!(left.into_iter().eq(0..16));
    }
    let stats = clients[0].default_ledger().stats().await.unwrap();
    assert_eq!((stats.allocated.handles, stats.bindings, stats.binding_bytes), (0, 0, 0));
}

#[tokio::test]
async fn a_binding_is_read_changed_and_listed_with_fields_of_the_largest_size() {
    let (server, _folder) = Server::fresh(FLAGS);
    let ledger = server.client().await.default_ledger();
    let (root, large) = (ledger.allocate_one().await.unwrap(), vec![0xff; 4096]);
    let new = NewBinding::new(large.clone()).value(large.clone()).parent(root);
    let file = ledger.owner("node").ledger().get_or_allocate(new).await.unwrap().grant;
    let binding = ledger.binding(file).await.unwrap();
    assert_eq!((&binding.key, &binding.value, binding.parent), (&large, &large, Some(root)));
    assert_eq!((binding.references, binding.owner.as_deref()), (1, Some("node")));
    assert_eq!(ledger.look_up(large.clone()).await.unwrap(), Some(binding));

    let update = BindingUpdate::default;
    for (refusal, expected) in [
        (ledger.bind(root, update().key(large.clone())).await, ErrorKind::KeyExists),
        (ledger.bind(root, update().key("new").parent(file)).await, ErrorKind::Cycle),
        (ledger.bind(root, update().value([0; 4097])).await, ErrorKind::InvalidRequest),
        (ledger.bind(root, update().key([0; 4097])).await, ErrorKind::InvalidRequest),
        (ledger.bind(root, update().parent(range("99"))).await, ErrorKind::NotAllocated),
        (ledger.bind(range("1-2"), update()).await, ErrorKind::InvalidRequest),
        (ledger.get_or_allocate("").await.map(drop), ErrorKind::InvalidRequest),
    ] {
        assert_eq!(kind(refusal), Some(expected));
    }
    ledger.bind(file, update().key("short").no_parent()).await.unwrap();
    let listed = ledger.bindings().await.unwrap().collect().await.unwrap();
    let fields: Vec<_> =
        listed.iter().map(|it| (it.grant, &it.key[..], it.value.len(), it.parent)).collect();
    assert_eq!(fields, [(file, &b"short"[..], 4096, None)]);

    ledger.free(&[file]).await.unwrap();
    assert_eq!(ledger.allocate_one().await.unwrap().first(), file.first());
    assert_eq!(kind(ledger.binding(file).await), Some(ErrorKind::StaleGeneration));
    assert_eq!(ledger.look_up("short").await.unwrap(), None);
}

#[tokio::test]
async fn an_object_has_the_same_token_after_a_rename_a_crash_a_move_and_a_restore() {
    let (server, folder) = Server::fresh(FLAGS);
    let ledger = server.client().await.default_ledger();
    let found = ledger.get_or_allocate(NewBinding::new("a").with_token()).await.unwrap();
    ledger.bind(found.grant, BindingUpdate::default().key("b")).await.unwrap();
    let spare = tempfile::tempdir().unwrap();
    let (backup, restored) = (spare.path().join("backup"), spare.path().join("restored"));
    server.cli(&format!("backup {}", backup.display())).ok();
    server.kill();
    run(command("restore --data-dir").arg(&restored).arg(&backup)).ok();

    let moved = copy_folder(folder.path());
    for path in [folder.path(), moved.path(), &restored] {
        let server = Server::start(path, "--must-exist");
        let client = server.client().await;
        assert_eq!(client.default_ledger().issue_token(found.grant).await.ok(), found.token);
        let verified = client.verify_token(found.token.unwrap()).await.unwrap();
        assert_eq!((verified.verdict, verified.grant), (Verdict::Valid, Some(found.grant)));
        assert_eq!(client.default_ledger().look_up("b").await.unwrap().unwrap().grant, found.grant);
    }

    let (other, _folder) = Server::fresh(FLAGS);
    assert_eq!(other.client().await.default_ledger().allocate_one().await.unwrap(), found.grant);
    assert_eq!(verdict(&other.client().await, found.token.unwrap()).await, Verdict::Forged);
}

#[tokio::test]
async fn batches_of_the_largest_size_get_a_verdict_each() {
    let (server, _folder) = Server::fresh(FLAGS);
    let client = server.client().await;
    let (ledger, most) = (client.default_ledger(), MAX_TOKENS as u64);
    assert_eq!(kind(ledger.allocate_with_tokens(most + 1).await), Some(ErrorKind::LimitReached));
    let (grants, tokens): (Vec<Grant>, Vec<_>) =
        ledger.allocate_with_tokens(most).await.unwrap().into_iter().unzip();
    assert_eq!(ledger.issue_tokens(&grants).await.unwrap(), tokens);

    ledger.free(&grants[1..2]).await.unwrap();
    assert_eq!(kind(ledger.issue_tokens(&grants).await), Some(ErrorKind::NotAllocated));
    let reborn = ledger.allocate_one().await.unwrap();
    assert_eq!(kind(ledger.issue_token(grants[1]).await), Some(ErrorKind::StaleGeneration));
    let mut presented: Vec<Vec<u8>> = tokens.iter().map(|token| token.as_bytes().into()).collect();
    // The old token with the new generation written in, and bytes that are no token at all.
    presented[2] =
        [&presented[1][..16], &reborn.generation().get().to_be_bytes(), &presented[1][24..]]
            .concat();
    (presented[3], presented[4]) = (Vec::new(), vec![1; 5 << 20]);
    let verdicts = client.verify_tokens(presented.iter().map(Vec::as_slice)).await.unwrap();
    let verdicts: Vec<Verdict> = verdicts.into_iter().map(|it| it.verdict).collect();
    assert_eq!(
        verdicts[..5],
        [Verdict::Valid, Verdict::Stale, Verdict::Forged, Verdict::Forged, Verdict::Forged]
    );
    assert_eq!(verdicts[5..], [Verdict::Valid; MAX_TOKENS - 5]);
    assert_eq!(
        kind(client.verify_tokens([tokens[0]; MAX_TOKENS + 1]).await),
        Some(ErrorKind::LimitReached)
    );
}

#[tokio::test]
async fn old_tokens_outlive_a_rotation_until_their_key_is_retired() {
    let (server, _folder) = Server::fresh(FLAGS);
    let client = server.client().await;
    let ledger = client.default_ledger();
    let retryable = || ledger.once("once");
    let [(grant, old)] = retryable().allocate_with_tokens(1).await.unwrap()[..] else { panic!() };
    assert_eq!(kind(client.retire_key(1).await), Some(ErrorKind::SigningKeyInUse));
    assert_eq!(client.rotate_key().await.unwrap(), 2);
    assert_eq!(
        retryable().allocate_with_tokens(1).await.unwrap(),
        [(grant, old)],
        "a repeat gets the first reply"
    );

    let new = ledger.issue_token(grant).await.unwrap();
    let (keys, scope) = (client.keys().await.unwrap(), ledger.token_scope().await.unwrap());
    let claims = Claims::new(scope, grant.first(), grant.generation());
    assert_eq!((keys.sign(claims), keys.verify(old.as_ref())), (new, Ok(claims)));
    assert_eq!([verdict(&client, old).await, verdict(&client, new).await], [Verdict::Valid; 2]);
    client.retire_key(1).await.unwrap();
    assert_eq!(
        [verdict(&client, old).await, verdict(&client, new).await],
        [Verdict::Forged, Verdict::Valid]
    );
    assert_eq!(kind(client.retire_key(1).await), Some(ErrorKind::SigningKeyNotFound));
}

#[tokio::test]
async fn keys_are_in_no_log_no_dump_and_no_file_that_others_can_read() {
    let (server, first) = Server::fresh("");
    server.stop().await;
    let folder = copy_folder(first.path());
    for name in contents(folder.path()).keys() {
        fs::set_permissions(folder.path().join(name), fs::Permissions::from_mode(0o755)).unwrap();
    }

    let (server, spare) =
        (Server::start(folder.path(), "--log-level trace"), tempfile::tempdir().unwrap());
    let mut shown = server.cli("key rotate").ok() + &server.cli("key list --json").ok();
    for (verb, name) in [("key save", "keys"), ("backup", "backup")] {
        shown += &server.cli(&format!("{verb} {}", spare.path().join(name).display())).ok();
    }
    let keys = server.stub().get_keys(wire::GetKeysRequest {}).await.unwrap().into_inner().keys;
    assert!(!keys.is_empty());
    server.signal(rustix::process::Signal::KILL);
    shown += &server.wait().stderr;
    shown += &run(command("dump --data-dir").arg(folder.path())).ok();

    for secret in keys.iter().map(|key| &key.secret) {
        let (hex, mut holders) =
            (secret.iter().map(|it| format!("{it:02x}")).collect::<String>(), 0);
        assert!(!shown.contains(&hex) && !shown.contains(&format!("{secret:?}")));
        for path in [folder.path(), spare.path()] {
            for (name, bytes) in contents(path) {
                let has = |part: &[u8]| {
                    bytes.iter().any(|it| it.windows(part.len()).any(|window| window == part))
                };
                if has(secret) || has(hex.as_bytes()) {
                    holders += 1;
                    assert_eq!(
                        fs::metadata(path.join(&name)).unwrap().permissions().mode() & 0o077,
                        0,
                        "{name}"
                    );
                }
            }
        }
        assert!(holders >= 3, "the store, the backup and the key file");
    }
}

#[tokio::test]
async fn an_export_denies_by_address_write_subtree_and_deletion() {
    let (server, _folder) = Server::fresh(FLAGS);
    let client = server.client().await;
    let ledger = client.default_ledger();
    let root = ledger.allocate_one().await.unwrap();
    let rules = ExportRules::new(root).networks(["10.0.0.0/8", "fd00::/8"]).read_only(true);
    ledger.create_export("home", rules.clone()).await.unwrap();
    assert_eq!(kind(ledger.create_export("home", rules).await), Some(ErrorKind::ExportExists));
    assert_eq!(
        kind(ledger.for_export("other").allocate_with_tokens(1).await),
        Some(ErrorKind::ExportNotFound)
    );

    let home = ledger.for_export("home");
    let [(file, token)] = home.allocate_with_tokens(1).await.unwrap()[..] else { panic!() };
    assert_eq!(
        client.keys().await.unwrap().verify(token.as_ref()).unwrap().scope,
        home.token_scope().await.unwrap()
    );
    let by = |address: &str| Presented::new(token).by(address.parse().unwrap());
    for (presented, expected) in [
        (by("10.255.0.1"), Verdict::Valid),
        (by("::ffff:10.0.0.1"), Verdict::Valid),
        (by("fdff::1"), Verdict::Valid),
        (by("11.0.0.0"), Verdict::Denied(Denial::ClientAddress)),
        (token.into(), Verdict::Denied(Denial::ClientAddress)),
        (by("10.0.0.1").to_write(), Verdict::Denied(Denial::ReadOnly)),
    ] {
        assert_eq!(verdict(&client, presented.clone()).await, expected, "{presented:?}");
    }

    let export = ledger.exports().await.unwrap().remove(0);
    ledger
        .update_export("home", export.rules().read_only(false).subtree_check(true))
        .await
        .unwrap();
    assert_eq!(verdict(&client, by("10.0.0.1")).await, Verdict::Denied(Denial::OutsideSubtree));
    ledger.bind(file, BindingUpdate::default().parent(root)).await.unwrap();
    let verified = client.verify_token(by("10.0.0.1").to_write()).await.unwrap();
    assert_eq!((verified.verdict, verified.export.as_deref()), (Verdict::Valid, Some("home")));
    ledger.delete_export("home").await.unwrap();
    assert_eq!(verdict(&client, by("10.0.0.1")).await, Verdict::Denied(Denial::ExportDeleted));
    ledger.free(&[file]).await.unwrap();
    assert_eq!(verdict(&client, by("10.0.0.1")).await, Verdict::Stale);
}

#[tokio::test]
async fn a_path_of_the_greatest_depth_is_checked_in_several_turns() {
    let (server, _folder) = Server::fresh(FLAGS);
    let client = server.client().await;
    let ledger = client.default_ledger();
    let line: Vec<Grant> = ledger.allocate(2050).await.unwrap()[0].singles().collect();
    for pair in line[..2049].windows(2) {
        ledger.bind(pair[1], BindingUpdate::default().parent(pair[0])).await.unwrap();
    }
    let deeper = ledger.bind(line[2049], BindingUpdate::default().parent(line[2048])).await;
    assert_eq!(kind(deeper), Some(ErrorKind::LimitReached));
    ledger.create_export("e", ExportRules::new(line[0]).subtree_check(true)).await.unwrap();
    let tokens = ledger.for_export("e").issue_tokens(&line[2030..]).await.unwrap();
    let verdicts = client.verify_tokens(tokens).await.unwrap();
    assert!(verdicts.iter().map(|it| it.grant.unwrap()).eq(line[2030..].iter().copied()));
    assert_eq!(verdicts.iter().position(|it| it.verdict != Verdict::Valid), Some(19));
}

#[tokio::test]
async fn fields_that_only_a_stock_client_can_get_wrong_are_refused_by_name() {
    use wire::*;
    let (server, _folder) = Server::fresh(FLAGS);
    let mut stub = server.stub();
    stub.allocate(allocation(1)).await.unwrap();
    let before = commits(&mut stub).await;
    macro_rules! refused {
        ($($call:ident($message:ident { $($field:ident: $value:expr),* }) => $naming:expr;)*) => {$(
            let reply = stub.$call($message { $($field: $value,)* ..Default::default() }).await;
            assert_refused(reply, Code::InvalidArgument, "INVALID_FIELD", $naming);
        )*};
    }
    refused! {
        allocate(AllocateRequest { count: 1, incarnation: 3 }) => "with no owner";
        allocate(AllocateRequest { count: 1, owner: "a b".into() }) => "owner name \"a b\"";
        allocate(AllocateRequest { count: 1, export: "e".into() }) => "no token is asked for";
        start_owner(StartOwnerRequest {}) => "owner name \"\"";
        start_owner(StartOwnerRequest { owner: "a".into(), lease: Some(Default::default()) }) => "a lease of 0s";
        reconcile(ReconcileRequest { owner: "a".into() }) => "incarnation is 0";
        release_all(ReleaseAllRequest {}) => "set owner or whole_ledger";
        release_all(ReleaseAllRequest { owner: "a".into(), whole_ledger: true }) => "set owner or whole_ledger";
        transfer(TransferRequest { all: true }) => "owner name \"\"";
        transfer(TransferRequest { all: true, grants: vec![grant(1, 1, 1)] }) => "both grants and all";
        list_extents(ListExtentsRequest { state: 1, owner: "a".into() }) => "have no owner";
        bind(BindRequest { handle: 1, parent_generation: 1 }) => "parent is 0";
        acquire(AcquireRequest {}) => "handle is 0";
        create_export(CreateExportRequest { export: "e".into() }) => "no rules";
        verify_token(VerifyTokenRequest { client_address: "host".into() }) => "\"host\" is not an IP address";
    }
    for (handle, generation, why) in
        [(0, 1, "NOT_ALLOCATED"), (2, 1, "NOT_ALLOCATED"), (1, 0, "STALE_GENERATION")]
    {
        let reply =
            stub.issue_token(IssueTokenRequest { handle, generation, ..Default::default() }).await;
        assert_refused(reply, Code::FailedPrecondition, why, "");
    }
    assert_eq!(commits(&mut stub).await, before);
}

#[tokio::test]
async fn a_client_address_may_have_a_zone_brackets_and_a_port() {
    let (server, _folder) = Server::fresh(FLAGS);
    server.cli("alloc").ok();
    server.cli("export create link --root 1 --allow fe80::/10 --allow 192.0.2.0/24").ok();
    let issued = server.cli("token issue 1 --export link --json").json();
    let token = issued["tokens"][0]["token"].as_str().unwrap();
    let verify = async |addresses: &[&str]| {
        let presented = |address: &&str| wire::VerifyTokenRequest {
            token: hex::decode(token).unwrap(),
            client_address: address.to_string(),
            write: false,
        };
        let tokens = addresses.iter().map(presented).collect();
        let reply = server.stub().verify_tokens(wire::VerifyTokensRequest { tokens }).await?;
        Ok(reply.into_inner().verdicts.iter().map(|it| it.verdict()).collect::<Vec<_>>())
    };

    let allowed = [
        "fe80::1%eth0",
        "[fe80::1%eth0]:2049",
        "[fe80::1%2]",
        "[fe80::1%2]:2049",
        "[fe80::1]",
        "fe80::1%eth0.7",
        "192.0.2.7:2049",
        "[::ffff:192.0.2.7]",
    ];
    assert_eq!(verify(&allowed).await.unwrap(), [wire::Verdict::Valid; 8]);
    assert_eq!(verify(&["[::1]", "fd00::1%eth0"]).await.unwrap(), [wire::Verdict::Denied; 2]);
    for address in allowed {
        server.cli(&format!("token verify {token} --client {address}")).ok();
    }
    for text in [
        "fe80::1%",
        "%eth0",
        "host%eth0",
        "192.0.2.7%eth0",
        "[192.0.2.7]",
        "[fe80::1%eth0",
        "fe80::1%eth0]",
        "fe80::1%eth0/64",
        "[fe80::1]%eth0",
        "[fe80::1]:",
        "[fe80::1]:+1",
        "[fe80::1%eth0]:65536",
    ] {
        let naming = format!("{text:?} is not an IP address");
        assert_refused(verify(&[text]).await, Code::InvalidArgument, "INVALID_FIELD", &naming);
        server.cli(&format!("token verify {token} --client {text}")).fails(2, "192.0.2.7");
    }
}
