//! Each file of a store deleted, cut short, zeroed in part, or with bits flipped.

use std::{fs, path::Path};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use crate::support::{proto::*, *};

/// The four lists, and what the command line prints of all that is attached to them.
type Held = ([Vec<Grant>; 4], String);

async fn held(server: &Server) -> Held {
    let shown = ["owner list", "binding list", "export list", "token issue 39999 --export e"];
    let shown = shown.map(|line| server.cli(&format!("{line} --json")).ok());
    (lists(&mut server.stub()).await, shown.concat())
}

/// A store with several checkpoints behind it, and commits that are only in its journal.
async fn used_store(role: &str) -> (Server, tempfile::TempDir, Held) {
    let (mut server, folder) = Server::fresh(&format!("--ranges 1-100000 --reuse-delay 9h {role}"));
    fragment(&mut server.stub(), 20_000).await;
    server.cli("export create e --root 39999").ok();
    for round in 0..3 {
        server.stop().await;
        server = Server::start(folder.path(), role);
        server.cli("key rotate").ok();
        server
            .cli(&format!("binding get-or-allocate /{round} --parent 39999 --owner n{round}"))
            .ok();
        let mut stub = server.stub();
        for call in 0..40 {
            let handles = (0..50).map(|n| 2 * (n * 400 + round * 40 + call) + 1);
            stub.free(freeing(handles.map(|handle| grant(handle, handle, 1)))).await.unwrap();
        }
    }
    let lists = held(&server).await;
    (server, folder, lists)
}

/// `None` deletes the file. Harm is aimed at data, not at the padding that most files end in.
fn harms(whole: &[u8], rng: &mut StdRng) -> Vec<(String, Option<Vec<u8>>)> {
    let used: Vec<usize> = (0..whole.len()).filter(|&at| whole[at] != 0).collect();
    let mut harms = vec![("deleted".into(), None), ("emptied".into(), Some(Vec::new()))];
    for round in 0..rounds(4) {
        let aim = match round {
            0 => used.first(),
            1 => used.last(),
            _ => used.choose(rng),
        };
        let Some(&at) = aim else { break };
        harms.push((format!("cut at {at}"), Some(whole[..at].into())));
        let mut zeroed = whole.to_vec();
        zeroed[at..whole.len().min(at + 4096)].fill(0);
        harms.push((format!("zeroed from {at}"), Some(zeroed)));
        let mut flipped = whole.to_vec();
        flipped[at] ^= 1 << rng.random_range(0..8);
        harms.push((format!("flipped at {at}"), Some(flipped.clone())));
        used.sample(rng, 20).for_each(|&at| flipped[at] ^= 1 << rng.random_range(0..8));
        harms.push((format!("flipped all over, round {round}"), Some(flipped)));
    }
    harms
}

async fn assert_whole_or_refused(store: &Path, role: &str, expected: &Held) {
    let (mut rng, mut whole, mut refused) = (StdRng::seed_from_u64(6), 0, 0);
    for (name, bytes) in contents(store) {
        let Some(bytes) = bytes else { continue };
        for (harm, harmed) in harms(&bytes, &mut rng) {
            println!("{name} {harm}");
            let folder = copy_folder(store);
            let path = folder.path().join(&name);
            harmed.map_or_else(|| fs::remove_file(&path), |bytes| fs::write(&path, bytes)).unwrap();
            let evidence = contents(folder.path());
            let checked = run(command("check --data-dir").arg(folder.path()));
            assert!(contents(folder.path()) == evidence, "check changed the store");

            match Server::try_start(folder.path(), role) {
                Ok(server) => {
                    whole += 1;
                    checked.ok();
                    // It must also be able to write there, and read that back.
                    let update = UpdateLedgerRequest { cutoff: Some(5), ..Default::default() };
                    server.stub().update_ledger(update).await.unwrap();
                    server.stop().await;
                    let server = Server::start(folder.path(), role);
                    assert!(held(&server).await == *expected, "it serves other data");
                }
                Err(first) => {
                    refused += 1;
                    for ended in
                        [checked, first, Server::try_start(folder.path(), role).unwrap_err()]
                    {
                        ended.fails(1, "the store is damaged: ");
                        ended.fails(1, "trove-ledger restore");
                    }
                    assert!(contents(folder.path()) == evidence, "the evidence was destroyed");
                }
            }
        }
    }
    println!("{whole} had everything, {refused} were refused");
    assert!(whole > 0 && refused > 0);
}

#[tokio::test]
async fn a_killed_store_that_is_damaged_has_everything_or_is_refused() {
    let (server, folder, lists) = used_store("").await;
    server.kill();
    assert_whole_or_refused(folder.path(), "", &lists).await;
}

#[tokio::test]
async fn a_stopped_store_that_is_damaged_has_everything_or_is_refused() {
    let (server, folder, lists) = used_store("").await;
    server.stop().await;
    assert_whole_or_refused(folder.path(), "", &lists).await;
}

#[tokio::test]
async fn a_killed_members_store_that_is_damaged_has_everything_or_is_refused() {
    let (server, folder, lists) = used_store(LONE_MEMBER).await;
    server.kill();
    assert_whole_or_refused(folder.path(), LONE_MEMBER, &lists).await;
}

#[tokio::test]
async fn files_of_another_store_or_an_earlier_day_are_refused() {
    let (server, folder) = Server::fresh("");
    server.stop().await;
    let earlier = copy_folder(folder.path());
    for _ in 0..3 {
        let server = Server::start(folder.path(), "");
        server.cli("alloc").ok();
        server.stop().await;
    }
    let (other, foreign) = Server::fresh("");
    other.stop().await;
    for (source, taken, cause) in
        [(&earlier, "db", "was acknowledged"), (&foreign, "witness", "is of store")]
    {
        let mixed = copy_folder(folder.path());
        let snapshots = contents(mixed.path()).into_keys().filter(|name| name.starts_with("snap."));
        for name in snapshots.filter(|_| taken == "db") {
            fs::remove_file(mixed.path().join(name)).unwrap();
        }
        fs::copy(source.path().join(taken), mixed.path().join(taken)).unwrap();
        Server::try_start(mixed.path(), "").unwrap_err().fails(1, cause);
    }
}
