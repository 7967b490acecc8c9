//! Runs the C tests of `clients/c`, and looks at what is installed.

use rustix::process::Signal;

use super::*;
use crate::{
    cluster::Cluster,
    support::files::{bearer, caller, saved_forms},
};

const SMALL: &str = "--ranges 1-1000 --order lowest-first";
const BOTH: [Watched; 2] = [Watched::No, Watched::ByValgrind];

/// Runs a case to its end, and does to the server what it asks for.
#[track_caller]
fn passes(command: &mut Command, server: Server) {
    let mut case = Running::start(command);
    loop {
        match case.hear().as_str() {
            "passed" => return case.finish(),
            "freeze" => server.freeze(),
            "thaw" => server.signal(Signal::CONT),
            "kill" => server.signal(Signal::KILL),
            other => panic!("{other}"),
        }
        case.say("");
    }
}

#[track_caller]
fn cases_pass(source: &str, cases: &[&str], flags: &str, ways: &[Watched]) {
    let program = Program::build(source, "trove-ledger");
    for (case, &watched) in itertools::iproduct!(cases, ways) {
        let (server, _folder) = Server::fresh(&format!("{SMALL} {flags}"));
        passes(program.command(watched, &server.address).arg(case), server);
    }
}

#[test]
#[ignore = "needs the C library installed, a C compiler and valgrind"]
fn each_call_does_what_its_header_says_and_refuses_bad_arguments() {
    cases_pass(
        "c/tests/calls.c",
        &["handles", "owners_and_pools", "bindings", "bad_arguments"],
        "",
        &BOTH,
    );
}

#[test]
#[ignore = "needs the C library installed, a C compiler and valgrind"]
fn threads_share_objects_and_calls_end_with_their_contexts() {
    cases_pass("c/tests/process.c", &["threads", "outage"], "", &BOTH);
}

#[test]
#[ignore = "needs the C library installed, a C compiler and valgrind"]
fn calls_work_in_exit_handlers_and_in_the_destructors_of_threads() {
    cases_pass("c/tests/process.c", &["destructors"], "", &[Watched::No]);
}

/// valgrind has signal masks of its own, and counts what a child's lost threads held as leaked.
#[test]
#[ignore = "needs the C library installed, a C compiler and valgrind"]
fn it_leaves_signals_alone_and_a_forked_child_gets_nothing_of_its_parents() {
    cases_pass("c/tests/process.c", &["signals", "forks"], "--format-version 1", &[Watched::No]);
}

#[test]
#[ignore = "needs the C library installed, a C compiler and valgrind"]
fn a_lease_is_renewed_and_its_pool_stops_while_it_is_in_doubt() {
    cases_pass("c/tests/process.c", &["lease"], "", &[Watched::No]);
}

#[test]
#[ignore = "needs the C library installed, a C compiler and valgrind"]
fn tokens_are_made_and_checked_here_as_by_the_server() {
    let program = Program::build("c/tests/calls.c", "trove-ledger");
    for watched in BOTH {
        let ((server, _folder), files) = (Server::fresh(SMALL), Files::new());
        server.cli("alloc").ok();
        server.cli("export create home --root 1 --allow 10.0.0.0/8 --read-only").ok();
        server.cli(&files.flags("key save @keys")).ok();
        let keys = files.write("keys", &saved_forms(&files.read("keys"))[0]);
        passes(program.command(watched, &server.address).arg("tokens").env("KEYS", keys), server);
    }
}

#[test]
#[ignore = "needs the C library installed, a C compiler and valgrind"]
fn the_configuration_file_gives_the_server_tls_and_a_token() {
    let (program, files) = (Program::build("c/tests/calls.c", "trove-ledger"), Files::new());
    files.authority("ca", &[("server", &["localhost"])]);
    files.write("access", caller("n1", "node", ""));
    files.write("token", bearer("n1"));
    let flags = files.flags("--tls-cert @server.pem --tls-key @server.key --access-file @access");
    for watched in BOTH {
        let (server, _folder) = Server::fresh(&format!("{SMALL} {flags}"));
        let config = format!(
            "data-dir = 'unused'\n[client]\nserver = '{}'\ntls-ca = 'ca.pem'\n\
             tls-server-name = 'localhost'\nbearer-token-file = 'token'\n",
            server.address
        );
        let config = files.write("config", &saved_forms(&config)[0]);
        // valgrind takes the tags that ring's AES-GCM computes in assembly for uninitialised.
        let lenient = "--undef-value-errors=no";
        passes(
            program
                .command(watched, "")
                .arg("credentials")
                .env("TROVE_LEDGER_CONFIG", config)
                .env("VALGRIND_OPTS", lenient),
            server,
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the C library installed, a C compiler and valgrind"]
async fn the_example_goes_through_a_nodes_life_on_a_cluster_that_has_lost_its_leader() {
    let (program, mut cluster) =
        (Program::build("c/examples/node.c", "trove-ledger"), Cluster::formed(3, "").await);
    let leader = cluster.settled().await;
    cluster.take(leader).kill();
    for watched in BOTH {
        let story = run(program.command(watched, "").arg(cluster.addresses().join(","))).ok();
        for line in ["13 handles reclaimed, 0 missing", "token is stale", "has 0 allocated"] {
            assert!(story.contains(line), "{story}");
        }
    }
}

#[test]
#[ignore = "needs the C library installed, a C compiler and valgrind"]
fn the_header_and_the_static_library_serve_a_program_in_cpp() {
    let flags = pkg_config("--static --cflags --libs trove-ledger")
        .replace("-ltrove_ledger", "-l:libtrove_ledger.a");
    let program = Program::build_with("c++ -std=c++11 -pedantic", "c/tests/header.cc", &flags);
    let (server, _folder) = Server::fresh(SMALL);
    let said =
        run(program.command(Watched::No, &server.address).env_remove("LD_LIBRARY_PATH")).ok();
    let version = env!("CARGO_PKG_VERSION");
    assert!(
        said.starts_with("\"nowhere\" is not an address")
            && said.ends_with(&format!("{version} allocated 1\n")),
        "{said}"
    );
    assert_eq!(pkg_config("--modversion trove-ledger"), version);
}

#[test]
#[ignore = "needs the C library installed, a C compiler and valgrind"]
fn the_libraries_export_only_what_their_headers_declare() {
    let exported = |flag: &str, file: &str| -> BTreeSet<String> {
        let listing =
            run(command_of("nm", flag).arg("--defined-only").arg(libraries().join(file))).ok();
        listing.lines().filter_map(|line| Some(line.split(' ').nth(2)?.into())).collect()
    };
    let header =
        Path::new(&pkg_config("--variable=includedir trove-ledger")).join("trove_ledger.h");
    let (header, shared) =
        (std::fs::read_to_string(header).unwrap(), exported("-D", "libtrove_ledger.so"));
    for name in &shared {
        assert!(
            name.starts_with("trove_ledger_") && header.contains(&format!("{name}(")),
            "{name}"
        );
    }
    assert!(shared.contains("trove_ledger_connect"));
    assert_eq!(exported("-g", "libtrove_ledger.a"), shared);
    let adapter = exported("-g", "libtrove_ledger_orangefs.a");
    assert!(
        adapter.len() == 9 && adapter.iter().all(|name| name.contains("_handle_")),
        "{adapter:?}"
    );

    let dynamic = run(command_of("readelf", "-d").arg(libraries().join("libtrove_ledger.so"))).ok();
    assert!(dynamic.contains("[libtrove_ledger.so.0]"), "{dynamic}");
}
