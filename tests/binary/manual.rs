//! The README and the other pages: their shell examples work, and their links lead somewhere.
//!
//! A page's examples run in order, in one shell and an empty folder. They use fixed ports, so each
//! page gets network and process namespaces of its own. Between two blocks, the shell waits until
//! the servers that it has started listen, as a reader would.
//!
//! | a block that opens with | is |
//! |---|---|
//! | `sh` | run, and must succeed |
//! | `console` | run, for each line that starts with `$`, and must print the lines after that |
//! | `sh no-run: REASON` | left out |
//! | `<!-- sh` | run like `sh`, and not shown to the reader |

use std::{
    fs,
    path::{Path, PathBuf},
};

use itertools::Itertools;
use pulldown_cmark::{CodeBlockKind, Event, Options, Parser, Tag, TagEnd};

use crate::support::*;

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");
const OTHER_LANGUAGES: [&str; 8] = ["c", "go", "nginx", "python", "rust", "text", "toml", "yaml"];

const PRELUDE: &str = r#"
set -Eeuo pipefail
trap 'echo "this failed: $BASH_COMMAND"' ERR
ip link set lo up
listening() {
    for pid in $(jobs -pr); do
        while [[ -e /proc/$pid && $(ss -ltnp) != *"pid=$pid,"* ]]; do sleep 0.05; done
    done
}
"#;

const PAUSE: &str = "listening\n";

#[derive(Default)]
struct Page {
    script: String,
    links: Vec<String>,
    anchors: Vec<String>,
}

impl Page {
    fn read(path: &Path) -> Self {
        let (text, mut page) = (fs::read_to_string(path).unwrap(), Self::default());
        let (mut open, mut content) = (None, String::new());
        for event in Parser::new_ext(&text, Options::ENABLE_TABLES) {
            match event {
                Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) => {
                    page.links.push(dest_url.to_string());
                }
                Event::Start(tag @ (Tag::CodeBlock(_) | Tag::HtmlBlock | Tag::Heading { .. })) => {
                    (open, content) = (Some(tag), String::new());
                }
                Event::Text(text) | Event::Code(text) | Event::Html(text) => content += &text,
                Event::End(TagEnd::CodeBlock | TagEnd::HtmlBlock | TagEnd::Heading(_)) => {
                    page.add(open.take().unwrap(), &content, path);
                }
                _ => {}
            }
        }
        page
    }

    fn add(&mut self, tag: Tag<'_>, content: &str, path: &Path) {
        match tag {
            Tag::Heading { .. } => self.anchors.push(anchor(content)),
            Tag::HtmlBlock => {
                let hidden = content.trim().strip_prefix("<!-- sh\n");
                self.script.extend(hidden.and_then(|it| it.strip_suffix("-->")));
            }
            Tag::CodeBlock(CodeBlockKind::Fenced(kind)) => match &*kind {
                "sh" => self.script += content,
                "console" => self.script.extend(checked_commands(content)),
                kind => assert!(
                    kind.starts_with("sh no-run: ") || OTHER_LANGUAGES.contains(&kind),
                    "{path:?}: a block of {kind:?} would not be checked:\n{content}"
                ),
            },
            _ => panic!("{path:?}: an indented block would not be checked:\n{content}"),
        }
        if self.script.contains('&') && !self.script.ends_with(PAUSE) {
            self.script += PAUSE;
        }
    }
}

/// As GitHub makes it.
fn anchor(heading: &str) -> String {
    let kept = heading.chars().filter(|&it| it.is_alphanumeric() || " -_".contains(it));
    kept.collect::<String>().to_lowercase().replace(' ', "-")
}

/// A command may fail, as long as it prints what the page shows.
fn checked_commands(session: &str) -> Vec<String> {
    let check = |turn: &str| {
        let (command, shown) = turn.split_once('\n').unwrap_or((turn, ""));
        match shown.trim_end() {
            "" => format!("{command}\n"),
            shown => format!(
                "{{ {command}; }} >printed 2>&1 || true\ndiff printed - <<'SHOWN'\n{shown}\nSHOWN\n"
            ),
        }
    };
    format!("\n{session}").split("\n$ ").skip(1).map(check).collect()
}

fn pages() -> Vec<PathBuf> {
    let files = ["", "docs"].into_iter().flat_map(|it| Path::new(CHECKOUT).join(it).read_dir());
    let paths = files.flatten().map(|file| file.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|it| it == "md")).sorted().collect()
}

#[test]
#[ignore = "needs root, iproute2, curl, jq, openssl and libnfs-utils"]
fn the_shell_examples_of_every_page_work() {
    let programs = Path::new(env!("CARGO_BIN_EXE_trove-ledger")).parent().unwrap();
    let search = format!("{}:{}", programs.display(), std::env::var("PATH").unwrap());
    let mut tried = 0;
    for path in pages() {
        let (script, folder) = (Page::read(&path).script, tempfile::tempdir().unwrap());
        tried += script.lines().count();
        let mut shell = command_of("unshare", "--net --pid --fork --mount-proc --kill-child");
        shell.args(["timeout", "-s", "KILL", &PATIENCE.as_secs().to_string(), "bash", "-c"]);
        shell.arg(format!("{PRELUDE}{script}")).current_dir(&folder);
        let Ended { status, stdout, stderr } =
            run(shell.env("PATH", &search).env("CHECKOUT", CHECKOUT));
        assert!(status.success(), "{path:?}:\n{stderr}\n{stdout}");
    }
    assert!(tried > 100, "only {tried} lines of examples were found");
}

#[test]
#[ignore = "needs the whole checkout, of which the crate's package has only a part"]
fn every_link_leads_to_a_file_and_a_heading() {
    let mut broken = Vec::new();
    for path in pages() {
        for link in Page::read(&path).links.into_iter().filter(|link| !link.contains("://")) {
            let (file, heading) = link.split_once('#').unwrap_or((&link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let has_heading = || Page::read(&target).anchors.iter().any(|it| it == heading);
            if !target.exists() || !heading.is_empty() && !has_heading() {
                broken.push(format!("{path:?}: {link}"));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}
