//! Where backups and keys can be written and read, what a stop leaves, and scheduled backups.

use std::{
    fs,
    os::unix::{
        fs::{FileTypeExt, PermissionsExt, symlink},
        process::ExitStatusExt,
    },
    path::Path,
};

use rustix::process::Signal;

use crate::{
    cluster::Cluster,
    support::{files::Files, http::HTTP, slow::SlowSystem, *},
};

/// Runs a line of bash in `files`, with `ledger` for the command.
fn shell(server: &Server, files: &Files, line: &str) -> Ended {
    let mut bash = command_of("bash", "-o pipefail -c");
    bash.arg(format!(r#"ledger() {{ "$0" "$@"; }}; {line}"#));
    bash.arg(env!("CARGO_BIN_EXE_trove-ledger")).current_dir(files.path(""));
    run(bash.env("TROVE_LEDGER_SERVER", &server.address))
}

fn names(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).unwrap();
    itertools::sorted(entries.map(|it| it.unwrap().file_name().into_string().unwrap())).collect()
}

#[tokio::test]
async fn a_backup_streams_to_standard_output_and_pipes_and_is_read_from_them() {
    let ((server, _folder), files) = (Server::fresh(""), Files::new());
    fragment(&mut server.stub(), 200_000).await;
    let shell = |line: &str| shell(&server, &files, line);
    for line in [
        "ledger backup - | ledger check --backup - --json",
        "ledger backup /dev/stdout --force --json >out && ledger check --backup - --json <out",
        "mkfifo pipe; ledger backup pipe >&2 & ledger check --backup pipe --json && wait $!",
        "ledger backup pipe --force >&2 & ledger dump --backup pipe && wait $!",
        "ledger backup - | ledger restore - --data-dir new >&2 && ledger check --data-dir new --json",
    ] {
        assert_eq!(shell(line).json()["extent_count"], "400000", "{line}");
    }
    assert!(shell("ledger backup /dev/null >/dev/stdout").ok().starts_with("wrote and verified"));
    assert_eq!(shell("ledger key save keys >&2 && cat keys").ok(), shell("ledger key save -").ok());
    assert!(files.path("pipe").metadata().unwrap().file_type().is_fifo());

    shell("ledger backup - | head -c 100 >/dev/null").fails(1, "cannot write standard output");
    shell("ledger backup /dev/full").fails(1, "No space left");
    shell("head -c -1 out | ledger restore - --data-dir cut").fails(1, "backup on standard input");
    shell("ledger check --backup - </dev/null").fails(1, "ends too soon");
    assert_eq!(names(&files.path("")), ["keys", "new", "out", "pipe"]);
}

#[tokio::test]
async fn a_link_is_written_through_and_what_is_no_file_is_refused() {
    let ((server, _folder), files) = (Server::fresh(""), Files::new());
    files.write("old/backup", "old");
    symlink("old/backup", files.path("latest")).unwrap();
    symlink("absent", files.path("dangling")).unwrap();
    let _socket = std::os::unix::net::UnixListener::bind(files.path("socket")).unwrap();
    for command in ["key save", "backup"] {
        let write = |to: &str| shell(&server, &files, &format!("ledger {command} {to}"));
        write("latest").fails(1, "pass --force");
        write("dangling --force").fails(1, "a link to nothing");
        write("old --force").fails(1, "it is a folder");
        write("new/ --force").fails(1, "it names a folder");
        write("socket --force").fails(1, "a disk or a socket");
        write("latest --force").ok();
    }
    assert!(files.path("latest").is_symlink());
    assert_eq!(files.path("latest").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    shell(&server, &files, "ledger check --backup old/backup").ok();
    assert_eq!(names(&files.path("")), ["dangling", "latest", "old", "socket"]);
    assert_eq!(names(&files.path("old")), ["backup"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_that_is_stopped_or_killed_leaves_nothing() {
    let ((mut server, _folder), files) = (Server::fresh(""), Files::new());
    fragment(&mut server.stub(), 100_000).await;
    let link = Proxy::to(&server).await;
    link.throttle(20_000);
    for signal in [Signal::TERM, Signal::KILL] {
        let line = files.flags(&format!("backup @backup --server {}", link.address));
        let backup = Server::spawn(command(&line));
        server.wait_for_log("sending a backup");
        backup.signal(signal);
        assert_eq!(backup.wait().status.signal(), Some(signal.as_raw()));
        assert_eq!(names(&files.path("")), [""; 0]);
    }
}

#[tokio::test]
#[ignore = "needs a C compiler"]
async fn a_check_that_is_stopped_leaves_no_copy_of_the_store() {
    let ((server, folder), files, system) = (Server::fresh(""), Files::new(), SlowSystem::new());
    server.stop().await;
    system.syncs_take(500);
    system.making_a_folder_takes(300);
    system.ending_takes(2000);
    // As its folder appears, as sled is about to make one in it, and while sled has it open.
    for awaited in ["", "db", "blobs"] {
        let mut check = command("check --data-dir");
        check.arg(folder.path()).envs(system.variables()).env("TMPDIR", files.path(""));
        let check = Server::spawn(check);
        let copy = eventually("the copy", async || names(&files.path("")).pop()).await;
        wait_until(awaited, async || files.path(&copy).join(awaited).exists()).await;
        check.signal(Signal::TERM);
        assert_eq!(check.wait().status.signal(), Some(Signal::TERM.as_raw()));
        assert_eq!(names(&files.path("")), [""; 0], "stopped at {awaited:?}");
    }
}

#[tokio::test]
async fn scheduled_backups_keep_the_newest_show_a_failure_and_go_on_after_a_restart() {
    for role in ["", LONE_MEMBER] {
        let (files, folder) = (Files::new(), tempfile::tempdir().unwrap());
        let start = |every: &str| {
            let flags =
                format!("{HTTP} {role} --backup-dir @to --backup-every {every} --backup-keep 2");
            Server::start(folder.path(), &files.flags(&flags))
        };
        let mut server = start("1s");
        server.wait_for_log("wrote a backup");
        fs::rename(files.path("to"), files.path("away")).unwrap();
        files.write("to", "in the way");
        server.wait_for_log("a backup failed");
        assert!(server.metric("backup_failures_total").await >= 1.0);

        server.cli("alloc 5").ok();
        fs::remove_file(files.path("to")).unwrap();
        for _ in 0..3 {
            server.wait_for_log("wrote a backup");
        }
        let last = server.metric("last_backup_time_seconds").await.floor();
        server.stop().await;
        let kept = names(&files.path("to"));
        assert_eq!(kept.len(), 2, "{kept:?}");
        let dump = run(command("dump --backup").arg(files.path("to").join(&kept[1]))).json();
        assert_eq!(dump["extent_count"], "2");

        let server = start("1h");
        let is_known = async || server.metric("last_backup_time_seconds").await >= last;
        wait_until("the last backup's time", is_known).await;
        server.stop().await;
        assert_eq!(names(&files.path("to")), kept);
    }
}

#[tokio::test]
async fn a_schedule_that_cannot_work_is_refused_before_anything_is_made() {
    let files = Files::new();
    files.write("file", "");
    for (flags, why) in [
        ("--backup-every 1h", "need a --backup-dir"),
        ("--backup-dir @file/below", "is not a folder"),
        ("--backup-dir @to --backup-every 0s", "from 1 s to a year"),
    ] {
        Server::try_start(&files.path("store"), &files.flags(flags)).unwrap_err().fails(1, why);
    }
    assert_eq!(names(&files.path("")), ["file"]);
}

#[tokio::test]
async fn a_piped_backup_holds_no_summary_and_restores_without_a_warning_about_the_clock() {
    let ((server, _folder), files) = (Server::fresh(""), Files::new());
    shell(&server, &files, "ledger backup - >both 2>&1 && ledger check --backup both").ok();
    let restored =
        shell(&server, &files, "(sleep 0.2; ledger backup -) | ledger restore - --data-dir new");
    assert!(restored.status.success() && !restored.stderr.contains("clock"), "{restored:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_member_that_was_away_is_not_ready_and_saves_nothing_until_it_has_caught_up() {
    let mut cluster = Cluster::formed(3, "--http-listen 127.0.0.1:0").await;
    let away = cluster.others(cluster.settled().await)[0];
    cluster.take(away).stop().await;
    for _ in 0..20 {
        cluster.cli("alloc").ok();
    }
    let commits = cluster.cli("info --json").json()["commits"].clone();
    for id in cluster.others(away) {
        cluster.take(id).kill();
    }
    let flags = cluster.flags.clone();
    cluster.flags += " --backup-dir @saved --election-timeout 10s";
    cluster.start(away);
    for _ in 0..20 {
        assert_eq!(cluster.running[&away].get("/readyz").await.code, 503);
        tokio::time::sleep(std::time::Duration::from_millis(20)).await;
    }
    cluster.flags = flags;
    cluster.start_all().await;
    cluster.running.get_mut(&away).unwrap().wait_for_log("wrote a backup");
    let folder = cluster.files.path("saved");
    let dump = run(command("dump --backup").arg(folder.join(&names(&folder)[0]))).json();
    assert_eq!(dump["commits"], commits);
}
