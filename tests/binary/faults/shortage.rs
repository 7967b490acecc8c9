//! A sound store, and a process that lacks memory, threads, descriptors, space or permission.

use std::{
    ffi::CStr,
    fs, io,
    os::unix::{fs::PermissionsExt, process::CommandExt},
    path::Path,
    process::Command,
};

use rustix::process::{Resource, Rlimit, Signal, geteuid, setrlimit};
use tempfile::TempDir;

use super::volume::Volume;
use crate::support::{proto::*, *};

const MIB: u64 = 1 << 20;

#[allow(unsafe_code)]
fn limited(mut command: Command, resource: Resource, most: u64) -> Command {
    let limit = Rlimit { current: Some(most), maximum: Some(most) };
    // SAFETY: the closure makes one system call, and allocates nothing.
    unsafe { command.pre_exec(move || Ok(setrlimit(resource, limit)?)) };
    command
}

/// Makes modes bind root as they do any other owner, by withholding its capabilities.
#[allow(unsafe_code)]
fn unprivileged(mut command: Command) -> Command {
    let withhold = || {
        // SAFETY: this option of `prctl` takes one integer.
        checked(unsafe {
            libc::prctl(libc::PR_SET_SECUREBITS, libc::SECBIT_NOROOT as libc::c_ulong)
        })
    };
    if geteuid().is_root() {
        // SAFETY: the closure makes one system call, and allocates nothing.
        unsafe { command.pre_exec(withhold) };
    }
    command
}

/// Counts its threads against a user that has no others. It still owns root's files.
#[allow(unsafe_code)]
fn as_a_user_of_its_own(command: Command) -> Command {
    let (mut command, user) = (unprivileged(command), 2_000_000 + std::process::id());
    // SAFETY: the closure makes one system call on integers, and allocates nothing.
    unsafe { command.pre_exec(move || checked(libc::setresuid(user, 0, 0))) };
    command
}

/// Leaves it no place in memory for a copy of the store. This needs root.
#[allow(unsafe_code)]
fn without_shared_memory(mut command: Command) -> Command {
    let mount = |target: &CStr, flags| {
        let (kind, no_data) = (c"tmpfs".as_ptr(), std::ptr::null());
        // SAFETY: the strings are terminated, and outlive the call.
        checked(unsafe { libc::mount(kind, target.as_ptr(), kind, flags, no_data) })
    };
    let hide = move || {
        // SAFETY: it takes one integer.
        checked(unsafe { libc::unshare(libc::CLONE_NEWNS) })?;
        mount(c"/", libc::MS_REC | libc::MS_PRIVATE)?;
        mount(c"/dev/shm", libc::MS_RDONLY)
    };
    // SAFETY: the closure makes three system calls, and allocates nothing.
    unsafe { command.pre_exec(hide) };
    command
}

fn checked(result: libc::c_int) -> io::Result<()> {
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
}

fn read_only_folder() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    set_mode(folder.path(), 0o500);
    folder
}

fn check(folder: &Path) -> Command {
    let mut check = command("check --data-dir");
    check.arg(folder);
    check
}

fn salvage(from: &Path, into: &Path) -> Command {
    let mut restore = command("restore --from-store");
    restore.arg(from).arg("--data-dir").arg(into);
    restore
}

fn start_and_stop(command: Command) -> Ended {
    match Server::spawn(command).listening() {
        Ok(server) => {
            server.signal(Signal::TERM);
            server.wait()
        }
        Err(ended) => ended,
    }
}

/// Makes bindings of 2 kB.
async fn bind(server: &Server, count: u64) {
    let change = |number: u64| {
        let request = GetOrAllocateRequest {
            key: number.to_string().into(),
            value: vec![7; 2000],
            ..Default::default()
        };
        PipelineRequest { change: Some(pipeline_request::Change::GetOrAllocate(request)) }
    };
    let replies = server.stub().pipeline(tokio_stream::iter((0..count).map(change))).await;
    let mut replies = replies.unwrap().into_inner();
    while let Some(PipelineResponse { reply }) = replies.message().await.unwrap() {
        assert!(matches!(reply, Some(pipeline_response::Reply::GetOrAllocate(_))), "{reply:?}");
    }
}

async fn stopped_store(bindings: u64) -> TempDir {
    let (server, folder) = Server::fresh("");
    bind(&server, bindings).await;
    server.stop().await;
    folder
}

/// Tries ever lower limits, until `refusals` of them have been refused. Each refusal must name the
/// shortage.
#[track_caller]
fn assert_named(
    limits: impl Iterator<Item = u64>,
    refusals: usize,
    naming: &str,
    attempt: impl Fn(u64) -> Ended,
) {
    let ends = limits.map(|limit| (limit, attempt(limit)));
    let refused: Vec<_> =
        ends.filter(|(_, ended)| !ended.status.success()).take(refusals).collect();
    for (limit, ended) in &refused {
        let is_named = ended.stderr.contains(naming) && !ended.stderr.contains("damaged");
        assert!(is_named, "under a limit of {limit}: {ended:?}");
    }
    assert_eq!(refused.len(), refusals);
}

#[tokio::test]
async fn a_killed_store_restarts_in_the_memory_that_it_was_filled_in() {
    for role in ["", LONE_MEMBER] {
        let folder = tempfile::tempdir().unwrap();
        let start = || {
            let command = limited(Server::command(folder.path(), role), Resource::Data, 190 * MIB);
            let mut server = Server::spawn(command).listening().unwrap();
            // Its stop folds 80 MB at a low priority, so that waits for every other test.
            server.patience *= 4;
            server
        };
        let server = start();
        bind(&server, 40_000).await;
        server.kill();
        let server = start();
        assert_eq!(stats(&mut server.stub()).await.allocated_total, 40_000);
        server.stop().await;
        start().stop().await;
    }
}

#[test]
fn a_first_start_with_too_little_memory_says_so() {
    for resource in [Resource::As, Resource::Data] {
        assert_named((1..40).rev().map(|step| step * 4 * MIB), 5, "memory", |limit| {
            let folder = tempfile::tempdir().unwrap();
            start_and_stop(limited(Server::command(folder.path(), ""), resource, limit))
        });
    }
}

#[tokio::test]
async fn a_store_too_large_for_the_memory_is_not_called_damaged() {
    let folder = stopped_store(12_000).await;
    assert_named((1..20).rev().map(|step| step * 5 * MIB), 8, "too little memory", |limit| {
        run(&mut limited(check(folder.path()), Resource::Data, limit))
    });
}

#[tokio::test]
async fn a_start_with_too_few_descriptors_says_so() {
    let folder = stopped_store(1).await;
    assert_named((1..32).rev(), 10, "ulimit -n", |limit| {
        start_and_stop(limited(Server::command(folder.path(), ""), Resource::Nofile, limit))
    });
    run(&mut check(folder.path())).ok();
}

#[tokio::test]
#[ignore = "needs root, to run as a user that has no other threads"]
async fn a_start_with_too_few_threads_says_so() {
    let folder = stopped_store(1).await;
    assert_named((1..20).rev(), 11, "ulimit -u", |limit| {
        let command = as_a_user_of_its_own(Server::command(folder.path(), ""));
        start_and_stop(limited(command, Resource::Nproc, limit))
    });
}

#[tokio::test]
async fn a_limit_on_the_size_of_files_is_named_and_costs_nothing() {
    let (folder, scratch) = (stopped_store(1000).await, tempfile::tempdir().unwrap());
    for command in [
        Server::command(folder.path(), ""),
        check(folder.path()),
        Server::command(scratch.path(), ""),
    ] {
        start_and_stop(limited(command, Resource::Fsize, MIB)).fails(1, "ulimit -f");
    }

    let command = limited(Server::command(scratch.path(), ""), Resource::Fsize, 3 * MIB);
    let server = Server::spawn(command).listening().unwrap();
    let (mut stub, mut acknowledged) = (server.stub(), 0_u64);
    let binding = |number: u64| GetOrAllocateRequest {
        key: number.to_string().into(),
        value: vec![7; 4000],
        ..Default::default()
    };
    while stub.get_or_allocate(binding(acknowledged)).await.is_ok() {
        acknowledged += 1;
    }
    server.wait().fails(1, "ulimit -f");
    let server = Server::start(scratch.path(), "");
    assert!(stats(&mut server.stub()).await.allocated_total >= acknowledged);
}

#[tokio::test]
async fn a_file_that_the_user_may_not_read_is_named_as_that() {
    let folder = stopped_store(1).await;
    let files = contents(folder.path()).into_iter().filter(|(_, bytes)| bytes.is_some());
    for path in files.map(|(name, _)| folder.path().join(name)).chain([folder.path().into()]) {
        set_mode(&path, 0);
        for command in [Server::command(folder.path(), ""), check(folder.path())] {
            start_and_stop(unprivileged(command)).fails(1, "lacks permission");
        }
        set_mode(&path, 0o700);
    }
}

#[tokio::test]
async fn an_unreadable_witness_beside_a_stray_marker_does_not_cost_the_store() {
    let folder = stopped_store(3).await;
    let witness = folder.path().join("witness");
    fs::write(folder.path().join("unfinished-create"), "").unwrap();
    set_mode(&witness, 0);
    start_and_stop(unprivileged(Server::command(folder.path(), ""))).fails(1, "lacks permission");
    set_mode(&witness, 0o600);
    assert_eq!(stats(&mut Server::start(folder.path(), "").stub()).await.allocated_total, 3);
}

#[tokio::test]
async fn a_salvage_needs_to_write_nowhere_but_its_destination() {
    let (folder, temporary) = (stopped_store(3).await, read_only_folder());
    fs::remove_file(folder.path().join("witness")).unwrap();
    set_mode(folder.path(), 0o500);
    let (scratch, interrupted) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    fs::create_dir(interrupted.path().join("trove-ledger-trial-killed")).unwrap();
    for into in [&scratch.path().join("not/there"), interrupted.path()] {
        run(unprivileged(salvage(folder.path(), into)).env("TMPDIR", temporary.path())).ok();
        assert!(contents(into).keys().all(|name| !name.contains("trial")));
        let allocated = stats(&mut Server::start(into, "").stub()).await.allocated;
        assert_eq!(allocated.unwrap().handles, 3);
    }
    assert_eq!(contents(scratch.path()).len(), 1);
    set_mode(folder.path(), 0o700);
}

#[tokio::test]
#[ignore = "needs root, for a mount namespace"]
async fn a_check_uses_the_folder_if_it_must_and_names_the_places_that_failed() {
    let (folder, temporary) = (stopped_store(3).await, read_only_folder());
    let evidence = contents(folder.path());
    let attempt = |check| run(unprivileged(check).env("TMPDIR", temporary.path()));
    attempt(without_shared_memory(check(folder.path()))).ok();
    assert!(contents(folder.path()) == evidence);

    set_mode(folder.path(), 0o500);
    attempt(check(folder.path())).ok();
    let refused = attempt(without_shared_memory(check(folder.path())));
    refused.fails(1, &format!("TMPDIR {:?} (Permission denied", temporary.path()));
    refused.fails(1, &format!("the data folder {:?} (Permission denied", folder.path()));
    set_mode(folder.path(), 0o700);
}

#[tokio::test]
#[ignore = "needs root, loop devices and mkfs.ext4"]
async fn a_start_needs_room_for_one_copy_and_says_when_there_is_none() {
    let (volume, temporary) = (Volume::new(32), read_only_folder());
    let folder = volume.root().join("store");
    let server = Server::start(&folder, "");
    bind(&server, 1500).await;
    server.stop().await;

    let leave_free = |bytes: u64| {
        let space = rustix::fs::statvfs(&folder).unwrap();
        let filler = vec![1; (space.f_bavail * space.f_frsize - bytes) as usize];
        let path = volume.root().join(bytes.to_string());
        fs::write(&path, filler).unwrap();
        fs::File::open(path).unwrap().sync_all().unwrap();
    };
    let start_as = |hide: fn(Command) -> Command| {
        let mut command = unprivileged(hide(Server::command(&folder, "")));
        command.env("TMPDIR", temporary.path());
        start_and_stop(command)
    };
    let start = || start_as(without_shared_memory);
    let stored = fs::metadata(folder.join("db")).unwrap().len();
    leave_free(stored + 3 * MIB / 2);
    start().ok();
    leave_free(stored / 2);
    let refused = start();
    refused.fails(1, &format!("the data folder {folder:?} (too little free space"));
    refused.fails(1, "TMPDIR");
    start_as(|command| command).ok();
}

#[test]
fn too_few_descriptors_even_for_a_runtime_are_named() {
    for most in 4..8 {
        let ended = run(&mut limited(command("info"), Resource::Nofile, most));
        ended.fails(1, "too few file descriptors");
    }
}
