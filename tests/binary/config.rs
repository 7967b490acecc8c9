//! The configuration file, and shell completions.

use crate::support::{files::*, *};

const CONFIG: &str = "\
data-dir = 'store'
listen = '127.0.0.1:0'
Ranges = ['1-10', 20]
REUSE_DELAY = '5MIN'
order = 'Lowest-First'
insecure = False
max-connections = 99

[Client]
json = TRUE
";

#[test]
fn the_file_sets_up_a_server_and_its_clients_however_it_was_saved() {
    for form in saved_forms(CONFIG) {
        let files = Files::new();
        let path = files.write("config", form);
        let server = Server::spawn(command(&format!("serve --config {path}"))).listening().unwrap();
        assert!(files.path("store/witness").exists(), "a path is taken from the file's folder");
        let shown = server.cli(&format!("--config {path} ledger show")).json();
        assert_eq!((&shown["total"], &shown["reuse_delay_seconds"]), (&"11".into(), &300.0.into()));
        assert_eq!(shown["order"], "lowest-first");
    }
}

#[test]
fn a_flag_comes_before_a_variable_and_a_variable_before_the_file() {
    for (flag, variable, total) in
        [("", None, "11"), ("", Some("1-2"), "2"), ("--ranges 1-3", Some("1-2"), "3")]
    {
        let files = Files::new();
        let mut serve = command(&format!("serve {flag}"));
        serve.env("TROVE_LEDGER_CONFIG", files.write("config", CONFIG));
        serve.envs(variable.map(|ranges| ("TROVE_LEDGER_RANGES", ranges)));
        let server = Server::spawn(serve).listening().unwrap();
        assert_eq!(server.cli("stats --json").json()["total"], total);
        let text = server.cli(&files.flags("info --config @config --json=false")).ok();
        assert!(text.starts_with("store id"), "{text}");
    }
}

#[test]
fn a_fault_in_the_file_is_named_with_its_line_and_starts_nothing() {
    let files = Files::new();
    for (text, cause) in [
        (
            "\nlissten = 'x'",
            "line 2: \"lissten\" is not a key here; the keys are data-dir, listen,",
        ),
        ("[server]\nlisten = 'x'", "line 1: \"server\" is not a key here"),
        ("[client]\nlisten = 'x'", "line 2: \"listen\" is not a key here; the keys are server,"),
        ("[client]\nbearer-token = 'x'", "line 2: \"bearer-token\" is not a key here"),
        ("reuse-delay = 90", "line 1: invalid value '90'"),
        ("reuse-delay = '5M'", "minutes or months"),
        ("order = 'sideways'", "[possible values: highest-first, lowest-first]"),
        ("listen = ['a', 'b']", "line 1: listen takes one value"),
        ("must-exist = 'perhaps'", "line 1: invalid value 'perhaps'"),
        ("listen = 'a'\nLISTEN = 'b'", "line 2: listen is given twice"),
        ("listen: 'a'", "line 1: this is not TOML"),
    ] {
        let path = files.write("config", text);
        let ended =
            Server::try_start(&files.path("store"), &format!("--config {path}")).unwrap_err();
        ended.fails(1, &format!("{path:?}: line "));
        ended.fails(1, cause);
        assert!(!files.path("store").exists());
    }
    run(&mut command(&files.flags("info --config @absent"))).fails(1, "No such file");
}

#[test]
fn completions_know_the_commands_and_their_options() {
    for shell in ["bash", "zsh", "fish"] {
        let script = run(&mut command(&format!("completions {shell}"))).ok();
        assert!(
            ["get-or-allocate", "orangefs", "http-listen"].iter().all(|word| script.contains(word))
        );
    }
}
