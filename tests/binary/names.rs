//! Names with invisible letters, such as U+3164 HANGUL FILLER.

use crate::support::{files::*, *};

fn orangefs_config(name: &str) -> String {
    format!(
        "<Aliases>\nAlias io tcp://io:3334\n</Aliases>\n<FileSystem>\nName {name}\nRootHandle 5\n\
         <MetaHandleRanges>\nRange io 3-100\n</MetaHandleRanges>\n</FileSystem>\n"
    )
}

#[test]
fn an_invisible_letter_is_refused_by_its_code_point_before_anything_is_made() {
    let ((server, _folder), files) = (Server::fresh("--ranges 1-9"), Files::new());
    server.cli("claim 1").ok();
    files.write("plain", orangefs_config("home"));
    files.write("hidden", orangefs_config("home\u{3164}"));
    let commits = || server.cli("info --json").json()["commits"].clone();
    let before = commits();
    for line in [
        "ledger create \u{3164} 1-9",
        "alloc --owner node\u{3164}",
        "export create a\u{3164}b --root 1",
        "import orangefs @hidden --alias io",
        "import orangefs @hidden --alias io --dry-run",
        "import orangefs @plain --alias io --owner \u{3164}",
        "import orangefs @plain --alias io --owner \u{3164} --dry-run",
    ] {
        server.cli(&files.flags(line)).fails(1, "U+3164");
    }
    assert_eq!(commits(), before);
}

#[test]
fn an_access_file_may_have_names_with_invisible_letters() {
    let files = Files::new();
    let limits = "ledgers = ['default', '\u{3164}']\nowner = '\u{3164}'";
    files.write("access", caller("node", "node", limits));
    let server = Server::start(&files.path("store"), &files.flags("--access-file @access"));
    server.cli(&format!("stats --bearer-token {}", bearer("node"))).ok();
}
