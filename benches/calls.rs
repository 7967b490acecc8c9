//! Criterion timings of single calls on a fragmented ledger, of tokens, and of the ways to store a
//! commit.

mod support;

use std::{fs::File, hint::black_box, os::unix::fs::FileExt};

use criterion::{Criterion, criterion_group, criterion_main};
use sha2::{Digest, Sha256};
use support::{Server, load, scratch};
// `support::load` is shared with the crate, and finds these at the root.
use trove_ledger::{Extent, Grant, Handle, Ledger, MAX_EXTENTS, client};

fn calls(criterion: &mut Criterion) {
    let (folder, runtime) = (scratch(), support::runtime());
    let server = Server::start(folder.path(), "--order lowest-first --reuse-delay 100ms");
    let ledger = runtime.block_on(server.client()).default_ledger();
    runtime.block_on(load::Churner::deal(&ledger, 500_000, 1)).expect("a million extents");
    let handle = Handle::new(12_345_678).expect("not 0");

    let mut group = criterion.benchmark_group("a million extents");
    group.bench_function("resolve", |b| {
        b.iter(|| runtime.block_on(ledger.resolve(handle)).expect("a reply"))
    });
    group
        .bench_function("stats", |b| b.iter(|| runtime.block_on(ledger.stats()).expect("a reply")));
    for count in [1, 10_000] {
        let cycle = async || ledger.free(&ledger.allocate(count).await?).await;
        group.bench_function(format!("allocate and free {count}"), |b| {
            b.iter(|| runtime.block_on(cycle()).expect("a reply"));
        });
    }
}

/// Why commits go to a journal of our own, and why it is overwritten rather than appended to.
fn commits(criterion: &mut Criterion) {
    const RECORD: [u8; 80] = [1; 80];
    const JOURNAL_BYTES: u64 = 1 << 20;
    let folder = scratch();
    let mut group = criterion.benchmark_group("one durable record");
    let mut count = 0_u64;

    let db = sled::Config::new().path(folder.path()).cache_capacity(1 << 20).open().expect("sled");
    let log = File::open(folder.path().join("db")).expect("sled's log");
    group.bench_function("sled", |b| {
        b.iter(|| {
            count += 1;
            db.insert(count.to_be_bytes(), &RECORD[..]).and_then(|_| db.flush()).expect("sled");
            log.sync_data().expect("a sync");
        });
    });
    drop(db);

    for (name, wrap) in [("appended", u64::MAX), ("overwritten", JOURNAL_BYTES)] {
        let file = File::create(folder.path().join(name)).expect("a file");
        if wrap == JOURNAL_BYTES {
            file.write_all_at(&vec![0; wrap as usize + RECORD.len()], 0).expect("a write");
        }
        let mut offset = 0;
        group.bench_function(name, |b| {
            b.iter(|| {
                offset = (offset + RECORD.len() as u64) % wrap;
                file.write_all_at(&RECORD, offset).and_then(|()| file.sync_data()).expect("a sync");
            });
        });
    }
}

/// What a node that holds the keys pays, with no call, beside one SHA-256 of as many bytes.
fn tokens(criterion: &mut Criterion) {
    let (folder, runtime) = (scratch(), support::runtime());
    let server = Server::start(folder.path(), "");
    let client = runtime.block_on(server.client());
    let token =
        runtime.block_on(client.default_ledger().allocate_with_tokens(1)).expect("a reply")[0].1;
    let keys = runtime.block_on(client.keys()).expect("a reply");
    let claims = keys.verify(token.as_ref()).expect("a sound token");

    let mut group = criterion.benchmark_group("a token, locally");
    group.bench_function("verify", |b| b.iter(|| keys.verify(black_box(token.as_ref()))));
    group.bench_function("sign", |b| b.iter(|| keys.sign(black_box(claims))));
    group.bench_function("one SHA-256", |b| b.iter(|| Sha256::digest(black_box(token))));
}

criterion_group!(benches, calls, tokens, commits);
criterion_main!(benches);
