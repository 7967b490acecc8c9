//! `import orangefs`: reading OrangeFS's configuration and listings, and making ledgers of them.

use serde_json::{Value, json};

use crate::support::{files::*, http::Page, *};

const CONFIG: &str = r#"<Defaults>
	LogFile "${NO_SUCH_VARIABLE}/it's unbalanced
</Defaults>
<Aliases>
	Alias io1 tcp://io1:3334 ib://io1:3335
	Alias io2 tcp://io2:3334
	Alias spare tcp://spare:3334
</Aliases>
<FileSystem>
	Name "home" # where people work
	ID 17
	RootHandle 1048576
	<Distribution>
		Name simple_stripe
	</Distribution>
	<MetaHandleRanges>
		Range io1 3-2000000
		Range io2 2000001-4000000
	</MetaHandleRanges>
	<DataHandleRanges>
		Range io1 4000001-5000000, 7000000,\
			0x800000-0x8000ff
		Range io1 5000001-5000010#adds up
		Range io2 6000000-${NO_SUCH_VARIABLE:-6999999}
	</DataHandleRanges>
	<StorageHints>
		HandleRecycleTimeoutSecs 45
	</StorageHints>
</FileSystem>
<Filesystem>
	name scratch
	ROOTHANDLE 5
	<METAHANDLERANGES>
		range io2 3-100
	</metahandleranges>
	<DataHandleRanges>
		Range io1 101-200
	</DataHandleRanges>
	<StorageHints>
		HandleRecycleTimeoutSecs 0
	</StorageHints>
</FILESYSTEM>
"#;

const LISTING: &str =
    "Storage space /d and /m, collection home (coll_id = 17, root_handle = 0x00100000):
\t0x008000ff/8388863 (dspace_getattr output: type = datafile, b_size = 9)
\t\t'dh' (3): '' (8) as handles = 0x00000005
\t0x00100000/1048576 (dspace_getattr output: type = directory, b_size = 0)
\t0x00000003/3 (dspace_getattr output: type = metafile, b_size = 0)
";
const HOME: &str = "import orangefs @config --alias io1 --filesystem home --used @listing";

fn written() -> Files {
    let files = Files::new();
    files.write("config", CONFIG);
    files.write("listing", LISTING);
    files
}

/// Runs the command with no server to call.
fn dry_run(files: &Files, line: &str) -> Ended {
    run(&mut command(&files.flags(&format!("{line} --dry-run --json --server 127.0.0.1:0"))))
}

fn extents(json: &Value) -> String {
    let text = |it: &Value| {
        range(&format!("{}-{}", it["first"].as_str().unwrap(), it["last"].as_str().unwrap()))
            .to_string()
    };
    json.as_array().unwrap().iter().map(text).collect::<Vec<_>>().join(",")
}

fn allocated(server: &Server, ledger: &str) -> String {
    extents(&server.cli(&format!("extents --ledger {ledger} --json")).json()["extents"])
}

#[test]
fn each_file_system_becomes_a_ledger_with_that_servers_ranges_delay_and_root() {
    let ((server, _folder), files) = (Server::fresh(""), written());
    server.cli(&files.flags("import orangefs @config --alias io1")).ok();
    for (name, ranges, delay, root) in [
        ("home", "3-2000000,4000001-5000010,7000000,8388608-8388863", 45.0, "1048576"),
        ("scratch", "101-200", 360.0, ""),
    ] {
        let shown = server.cli(&format!("ledger show {name} --json")).json();
        assert_eq!(
            (extents(&shown["ranges"]).as_str(), &shown["reuse_delay_seconds"]),
            (ranges, &json!(delay))
        );
        assert_eq!(allocated(&server, name), root);
    }
    // The listing was forgotten at first, and the ledger has not been used since.
    server.cli(&files.flags(&format!("{HOME} --owner io1"))).ok();
    assert_eq!(server.cli("owner show io1 --ledger home --json").json()["held"]["handles"], "3");
    assert_eq!(allocated(&server, "home"), "3,1048576,8388863");
    assert_eq!(server.cli("alloc --ledger home --json").json()["grants"][0]["first"], "8388862");
}

#[test]
fn a_repeat_changes_nothing_even_from_another_form_of_the_listing() {
    let ((server, _folder), files) = (Server::fresh(""), written());
    let import = || server.cli(&files.flags(&format!("{HOME} --json")));
    assert_eq!(import().json()["ledgers"][0]["outcome"], "imported");
    server.cli("free 3 --ledger home").ok();
    files.write("listing", "3\n0x8000FF\n1048576-1048576\n");
    assert_eq!(import().json()["ledgers"][0]["outcome"], "already_imported");
    files.write("listing", "3-4\n");
    import().fails(1, "has been in use since");
    assert_eq!(allocated(&server, "home"), "1048576,8388863");
}

#[test]
fn a_clash_with_one_ledger_imports_none() {
    let ((server, _folder), files) = (Server::fresh(""), written());
    server.cli("ledger create scratch 101-200").ok();
    server
        .cli(&files.flags("import orangefs @config --alias io1"))
        .fails(1, "\"scratch\" is not from an import");
    server.cli("ledger show home").fails(1, "no ledger");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_import_that_is_cut_off_allocates_nothing_and_a_repeat_makes_it_whole() {
    const HANDLES: u64 = 900_000;
    let ((server, folder), files) = (Server::fresh(""), written());
    // Scattered, and with repeats.
    let handles = (0..HANDLES + 50).map(|n| format!("{}\n", 4 + n * 7919 % HANDLES * 2));
    files.write("listing", handles.collect::<String>());
    let mut importing =
        command(&files.flags(&format!("{HOME} --server {}", server.address))).spawn().unwrap();
    let ledger = server.client().await.ledger("home");
    eventually("a start", async || ledger.stats().await.ok().filter(|it| it.allocated.handles > 0))
        .await;
    server.freeze();
    importing.kill().and_then(|()| importing.wait()).unwrap();
    server.kill();

    let server = Server::start(folder.path(), "");
    assert_eq!(server.cli("stats --ledger home --json").json()["importing"], true);
    for line in ["alloc --ledger home", "ledger resume home --margin 1"] {
        server.cli(line).fails(1, "import is not whole");
    }
    server
        .cli(&files.flags("import orangefs @config --alias io1"))
        .fails(1, "give that listing again");
    server.stop().await;
    let server = Server::start(folder.path(), "");
    let done = server.cli(&files.flags(&format!("{HOME} --json"))).json();
    assert_eq!(done["ledgers"][0]["allocated"], HANDLES.to_string());
    assert_eq!(
        server.cli("alloc 2 --within 3-6 --ledger home --json").json()["grants"][1]["first"],
        "3"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_import_that_is_cut_off_in_its_check_is_not_in_doubt() {
    let ((server, _folder), files) = (Server::fresh("--http-listen 127.0.0.1:0"), written());
    let proxy = Proxy::to(&server).await;
    // Time enough to cut the link while the reply is on its way.
    proxy.delay(700);
    let mut import =
        command(&files.flags(&format!("{HOME} --timeout 5s --server {}", proxy.address)));
    let import = std::thread::spawn(move || run(&mut import));
    let is_checked = |page: Page| page.body.contains(r#"calls_total{call="Import"} 1"#);
    wait_until("the check", async || is_checked(server.get("/metrics").await)).await;
    proxy.cut();
    let ended = import.join().unwrap();
    ended.fails(3, &proxy.address);
    assert!(!ended.stderr.contains("may have been made"), "{ended:?}");
}

#[test]
fn files_give_the_same_result_however_they_were_saved() {
    let files = written();
    let expected = dry_run(&files, HOME).json();
    assert_eq!(
        (&expected["ledgers"][0]["listed"], &expected["ledgers"][0]["root_claimed"]),
        (&json!("3"), &json!(true))
    );
    let config = CONFIG.replace("\\\n", "");
    for (config, listing) in saved_forms(&config).into_iter().zip(saved_forms(LISTING)) {
        files.write("config", config);
        files.write("listing", listing);
        assert_eq!(dry_run(&files, HOME).json(), expected);
    }
    let (head, rest) = CONFIG.split_once("<FileSystem>").unwrap();
    files.write("config", "Include 'parts/*.conf'\r\n");
    files.write("parts/1.conf", head);
    files.write("parts/2.conf", format!("<FileSystem>{rest}").replace('\n', "\r\n"));
    assert_eq!(dry_run(&files, HOME).json(), expected);
}

#[test]
fn what_is_wrong_or_ambiguous_gets_its_file_line_and_cause() {
    let files = written();
    for (from, to, cause) in [
        ("3-2000000", "03-2000000", "line 17: in the Range of \"io1\", \"03\" has a leading zero"),
        ("Secs 45", "Secs 045", "line 27: \"045\" has a leading zero"),
        ("Secs 45", "Secs 999999999999", "line 27: reuse delay"),
        ("RootHandle 1048576", "RootHandle 0", "line 12: 0 is never a handle"),
        ("RootHandle 1048576", "RootHandel 1048576", "line 9: this <FileSystem> has no RootHandle"),
        ("3-2000000", "2000000-3", "line 17: in the Range of \"io1\", range 2000000-3 is reversed"),
        ("3-2000000", "3-1000 1001-2000000", "line 17: in the Range of \"io1\","),
        ("3-2000000", "", "line 17: in the Range of \"io1\", \"\" is not a number"),
        (
            "2000001-",
            "2000000-",
            "line 18: range 2000000-4000000 of \"io2\" overlaps 3-2000000 of \"io1\" on line 17",
        ),
        ("Range io2 2", "Range IO2 2", "line 18: \"IO2\" is not in <Aliases>"),
        (":-6999999", "", "line 24: the variable \"NO_SUCH_VARIABLE\" is not set"),
        ("\"home\"", "\"home", "line 10: a \" is not closed"),
        ("ID 17", "Name work", "line 11: Name is given twice"),
        (
            "ID 17",
            "HandleRecycleTimeoutSecs 9",
            "line 11: HandleRecycleTimeoutSecs belongs in the <StorageHints>",
        ),
        ("ID 17", "# C:\\", "line 11: a comment ends in \\"),
        ("ID 17", "Include absent", "line 11: there is no file \"absent\""),
        ("<Defaults>", "Include config", "line 1: too much is included"),
        ("name scratch", "name home", "line 30: there is another file system named \"home\""),
        (
            "</StorageHints>",
            "",
            "line 29: \"</FileSystem>\" cannot stand here: <StorageHints> on line 26 is not closed",
        ),
        ("</FILESYSTEM>", "", "line 30: \"<Filesystem>\" is never closed"),
    ] {
        let path = files.write("config", CONFIG.replacen(from, to, 1));
        dry_run(&files, HOME).fails(1, &format!("{path:?}: {cause}"));
    }

    files.write("config", CONFIG);
    for (flags, cause) in [
        ("--alias IO1", "it has no alias \"IO1\"; its aliases are \"io1\", \"io2\", \"spare\""),
        ("--alias spare", "has no Range in \"home\", \"scratch\""),
        ("--alias io1 --filesystem Home", "it has no file system \"Home\""),
        ("--alias io1 --used @listing", "pick one with --filesystem"),
        ("--alias io1 --as one", "--as names one ledger"),
        (
            "--alias io2 --filesystem home --used @listing",
            "listing\": line 2: 8388863 is not in the ranges of \"io2\"",
        ),
        (
            "--alias io1 --filesystem scratch --used @listing",
            "listing\": line 1: it lists collection \"home\"",
        ),
    ] {
        dry_run(&files, &format!("import orangefs @config {flags}")).fails(1, cause);
    }
}

#[test]
fn a_listing_that_stopped_early_or_is_of_another_file_system_is_refused() {
    let files = written();
    let without_root = LISTING.lines().take(3).collect::<Vec<_>>().join("\n");
    for (listing, cause) in [
        (without_root.as_str(), "it lists 1 object but not the root, 1048576"),
        (&LISTING.replace("= 17", "= 18"), "its coll_id is 18, and the configuration's ID is 17"),
        ("Error from trove_initialize is -1073742082.\n", "-m METADATA_SPACE"),
    ] {
        files.write("listing", listing);
        dry_run(&files, HOME).fails(1, cause);
    }
    files.write("listing", "3,\n");
    let plain = dry_run(&files, HOME);
    assert!(plain.stderr.contains("the root is claimed all the same"), "{plain:?}");
    plain.ok();

    files.write("config", CONFIG.replace("Range io1 101-200", "Range io1 101-4000000000"));
    let high = "\t0x7ffffffe/2147483646 (dspace_getattr output: type = datafile, b_size = 0)";
    files.write("listing", high);
    let rootless = dry_run(&files, &HOME.replace("home", "scratch"));
    assert!(rootless.stderr.contains("where pvfs2-showcoll can stop early"), "{rootless:?}");
}

#[test]
fn a_file_system_is_imported_from_standard_input_under_another_name_and_held() {
    for name in ["default", "my fs"] {
        let ((server, _folder), files) = (Server::fresh(""), written());
        files.write("config", CONFIG.replace("\"home\"", &format!("{name:?}")));
        files.write("listing", LISTING.replace("home", name));
        let import = |flags: &str| {
            let line = format!("import orangefs @config --alias io1 --used - {flags}");
            let mut command = command(&files.flags(&line));
            command.args(["--filesystem", name, "--server", &server.address]);
            run(command.stdin(std::fs::File::open(files.path("listing")).unwrap()))
        };
        import("").fails(1, "--as");
        assert!(import("--as work --json").stderr.contains("repeat with --hold"));
        assert_eq!(import("--as work --hold --json").json()["ledgers"][0]["held"], true);
        assert_eq!(allocated(&server, "work"), "3,1048576,8388863");
        server.cli("alloc --ledger work").fails(1, "freed handles come back in");
        server.cli(&files.flags("import orangefs @config --alias io1 --filesystem scratch")).ok();
    }
}

#[test]
fn a_line_that_orangefs_reads_otherwise_gets_a_warning_with_both_readings() {
    let files = written();
    let plain = CONFIG.replace(", 7000000,\\\n\t\t\t0x800000-0x8000ff", ",7000000,8388608-8388863");
    files.write("part", "");
    for (from, to, warning) in [
        ("3-2000000", "3-2000000,", ""),
        ("3-2000000", "'3-99, 100-2000000'", ""),
        ("ID 17", "# C:\\ ", ""),
        (
            "3-2000000",
            "3-99, 100-2000000",
            "line 17: OrangeFS reads only \"3-99,\", and drops what follows the space; the import reads 3-99,100-2000000",
        ),
        ("3-2000000", "3, 4, 5-2000000", "line 17: OrangeFS takes \"5-2000000\" for an alias"),
        ("3-2000000", "3-99,\\ \n100-2000000", "line 17: OrangeFS ends the line here"),
        ("ID 17", "Include part", "line 11: OrangeFS 2.10 rejects Include; the import reads"),
        ("3-2000000", "0x3-2000000", "line 17: OrangeFS refuses a Range in hex"),
        (
            "3-2000000",
            "3-99,\u{a0}100-2000000",
            "line 17: OrangeFS does not take U+00A0 for a space",
        ),
        ("ID 17", "ID 17 x", "does not check a listing's coll_id"),
        ("ID 17", "ID 021", "line 11: OrangeFS reads \"021\" as octal, so the ID is 17"),
        ("e 1048576", "e 01048576", "line 12: OrangeFS reads \"01048576\" as decimal 1048576"),
        (
            "e 1048576",
            "e 0x100000",
            "as 0, since a RootHandle is decimal; the import reads 1048576",
        ),
        ("HANDLE 5", "HANDLE 150", "line 31: OrangeFS needs the root in a meta range"),
        (
            "</FileSystem>",
            "<StorageHints>\n</StorageHints>\n</FileSystem>",
            "line 28: OrangeFS sets the reuse delay back to 360 s at this second <StorageHints>; the import keeps 45 s",
        ),
    ] {
        files.write("config", plain.replacen(from, to, 1));
        let ended = dry_run(&files, &format!("{HOME} --hold"));
        let count = usize::from(!warning.is_empty());
        assert!(
            ended.stderr.contains(warning) && ended.stderr.lines().count() == count,
            "{ended:?}"
        );
        assert_eq!(ended.json()["ledgers"][0]["root"], "1048576");
    }
}

#[test]
fn a_configuration_in_cp932_is_read_or_else_its_encoding_is_named() {
    let files = written();
    let (head, tail) = CONFIG.split_once("\"home\" # where people work").unwrap();
    // 0x95 0x5c is one character, and 0x5c alone is a backslash.
    let with_name =
        |name: &[u8]| files.write("config", [head.as_bytes(), name, tail.as_bytes()].concat());
    with_name(b"home # \x95\x5c\x8e\xa6");
    dry_run(&files, HOME).ok();
    with_name(b"home # \x95\x5c");
    dry_run(&files, HOME).fails(1, "line 10: the comment is not UTF-8");
    for name in [&b"\"\x95\x5c\""[..], b"\x8e\xa6", b"home\n\x81\x40Range io1 1"] {
        with_name(name);
        dry_run(&files, "import orangefs @config --alias io1").fails(1, "the line is not UTF-8");
    }
}
