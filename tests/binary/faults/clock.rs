//! Steps of the wall clock, made for the server's process alone by libfaketime.

use std::{
    fs,
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use trove_ledger::{Extent, NewLedger};

use crate::support::*;

const YEAR: Duration = Duration::from_secs(365 * 86_400);

fn libfaketime() -> PathBuf {
    let folders = fs::read_dir("/usr/lib").unwrap().map(|entry| entry.unwrap().path());
    let mut candidates =
        folders.chain(["/usr/lib".into()]).map(|it| it.join("faketime/libfaketimeMT.so.1"));
    candidates.find(|path| path.exists()).expect("libfaketime is not installed")
}

fn start(folder: &Path, offset_file: &Path) -> Server {
    let mut command = Server::command(folder, "--ranges 1 --reuse-delay 1h");
    command.env("LD_PRELOAD", libfaketime()).env("FAKETIME_TIMESTAMP_FILE", offset_file);
    command.env("FAKETIME_NO_CACHE", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    Server::spawn(command).listening().unwrap()
}

#[tokio::test]
#[ignore = "needs libfaketime"]
async fn no_step_of_the_wall_clock_shortens_or_stalls_a_delay() {
    let scratch = tempfile::tempdir().unwrap();
    let (folder, offset_file) = (scratch.path().join("store"), scratch.path().join("offset"));
    let set_clock = |offset: &str| {
        fs::write(scratch.path().join("next"), offset).unwrap();
        fs::rename(scratch.path().join("next"), &offset_file).unwrap();
    };
    set_clock("+0");
    let mut server = start(&folder, &offset_file);
    let client = server.client().await;
    let (slow, quick) = (client.default_ledger(), client.ledger("quick"));
    slow.free(&[slow.allocate_one().await.unwrap()]).await.unwrap();
    let new = NewLedger::new([Extent::new(1, 1).unwrap()]).reuse_delay(Duration::from_millis(700));
    quick.create(new).await.unwrap();
    let mut held = quick.allocate_one().await.unwrap();

    for (offset, restart) in [("+10y", false), ("-10y", false), ("+10y", true), ("-10y", true)] {
        let freed_at = std::time::Instant::now();
        server.client().await.ledger("quick").free(&[held]).await.unwrap();
        set_clock(offset);
        if restart {
            server.kill();
            server = start(&folder, &offset_file);
        }
        let client = server.client().await;
        held = eventually("the quick handle", async || {
            client.ledger("quick").allocate_one().await.ok()
        })
        .await;
        assert!(freed_at.elapsed() >= Duration::from_millis(700));

        let stats = client.default_ledger().stats().await.unwrap();
        let (shown, now) = (stats.next_rotation_at.expect("still waiting"), SystemTime::now());
        let stepped = if offset == "+10y" { shown > now + YEAR } else { shown < now - YEAR };
        assert!(stepped, "the server did not see the step");
        assert!((3000..3600).contains(&stats.next_rotation_in.unwrap().as_secs()));
    }
}
