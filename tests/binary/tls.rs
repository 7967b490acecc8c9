//! TLS, mutual TLS, and the rule for listening beyond loopback.

use rustix::process::Signal;
use trove_ledger::{
    Client, ErrorKind,
    client::{Options, Tls, blocking},
    server,
};

use crate::support::{files::*, *};

const TLS: &str = "--tls-cert @server.pem --tls-key @server.key";
const MUTUAL: &str = "--tls-cert @server.pem --tls-key @server.key --tls-client-ca @ca.pem \
                      --access-file @access --http-listen 127.0.0.1:0";

fn certified() -> Files {
    let files = Files::new();
    let subjects: [(&str, &[&str]); _] = [
        ("server", &["127.0.0.1", "ledger.test"]),
        ("node", &["unlisted.test", "Node.Test"]),
        ("stranger", &["stranger.test"]),
        ("both", &["node.test", "admin.test"]),
    ];
    files.authority("ca", &subjects);
    files.authority("other-ca", &[("impostor", &["admin.test"])]);
    let callers = [
        caller("node", "node", "certificate = 'node.test'"),
        caller("admin", "admin", "certificate = 'admin.test'"),
    ];
    files.write("access", callers.concat());
    files
}

fn start(files: &Files, flags: &str) -> Result<Server, Ended> {
    Server::try_start(&files.path("store"), &files.flags(flags))
}

fn showing(name: &str) -> String {
    format!("--tls-ca @ca.pem --tls-client-cert @{name}.pem --tls-client-key @{name}.key")
}

#[tokio::test(flavor = "multi_thread")]
async fn a_certificate_or_a_token_tells_who_calls_and_nothing_else_does() {
    let files = certified();
    let server = start(&files, MUTUAL).unwrap();
    let cli = |line: &str| server.cli(&files.flags(line));
    cli(&format!("alloc {}", showing("node"))).ok();
    cli(&format!("key rotate {}", showing("node"))).fails(1, "caller \"node\" is a node");
    cli(&format!("key rotate --tls-ca @ca.pem --bearer-token {}", bearer("admin"))).ok();
    cli(&format!("info {} --bearer-token wrong", showing("node")))
        .fails(1, "not in the server's access file");
    cli("info --tls-ca @ca.pem").fails(1, "needs a bearer token or a client certificate");
    cli(&format!("info {}", showing("stranger"))).fails(1, "[\"stranger.test\"] match no caller");
    cli(&format!("info {}", showing("both"))).fails(1, "match several callers");
    cli(&format!("info {}", showing("impostor"))).fails(3, "cannot reach");
    cli(&format!("info --bearer-token {}", bearer("admin"))).fails(1, "speaks only TLS");
    cli("info --tls-ca @other-ca.pem").fails(3, "UnknownIssuer");
    cli(&format!("info {} --tls-server-name other.test", showing("node")))
        .fails(3, "not valid for name");

    let mut options = Options::default();
    let tls = Tls::default().trusting(files.read("ca.pem")).server_name("ledger.test");
    options.tls = Some(tls.identity(files.read("node.pem"), files.read("node.key")));
    // No PEM is shown, either as text or as bytes: 45 is a dash.
    assert!(!format!("{options:?}").contains("45, 45") && !format!("{options:?}").contains("--"));
    let ledger = Client::connect_with(&server.address, options).await.unwrap().default_ledger();
    for count in [1, 1, 1, 50_000] {
        ledger.free(&ledger.allocate(count).await.unwrap()).await.unwrap();
    }
}

#[tokio::test]
async fn the_http_port_needs_tls_and_a_known_certificate_or_token() {
    let files = certified();
    let server = start(&files, MUTUAL).unwrap();
    let get = async |identity: Option<&str>, authorization: &str| {
        server.metrics_over_tls(&files, identity, authorization).await.code
    };
    let token = bearer_header("node");
    let codes = [
        get(Some("node"), "").await,
        get(None, &token).await,
        get(None, "").await,
        get(Some("stranger"), "").await,
    ];
    assert_eq!(codes, [200, 200, 401, 401]);
    let plain = server.http("GET /metrics", &token).await;
    assert_eq!((plain.code, plain.body.as_str()), (400, "this port speaks TLS; use https://\n"));
}

#[test]
fn a_renewed_certificate_is_served_after_a_reload() {
    let files = certified();
    let mut server = start(&files, TLS).unwrap();
    files.authority("new-ca", &[("server", &["127.0.0.1"])]);
    server.cli(&files.flags("info --tls-ca @ca.pem")).ok();
    server.signal(Signal::HUP);
    server.wait_for_log("reloaded the");
    server.cli(&files.flags("info --tls-ca @new-ca.pem")).ok();
}

#[test]
fn a_live_client_shows_a_new_certificate_unless_it_cannot_be_used() {
    let files = certified();
    let server = start(&files, MUTUAL).unwrap();
    let identity = |chain: &str, key: &str| {
        Tls::default().trusting(files.read("ca.pem")).identity(files.read(chain), files.read(key))
    };
    let mut options = Options::default();
    options.tls = Some(identity("node.pem", "node.key"));
    let client = blocking::Client::connect_with(&server.address, options).unwrap();
    let ledger = client.default_ledger();

    let keyless = identity("stranger.pem", "stranger.pem");
    assert_eq!(kind(client.set_tls(keyless)), Some(ErrorKind::InvalidRequest));
    ledger.allocate_one().unwrap();
    client.set_tls(identity("stranger.pem", "stranger.key")).unwrap();
    assert_eq!(kind(ledger.stats()), Some(ErrorKind::Unauthenticated));
    client.set_bearer_token(Some(&bearer("admin"))).unwrap();
    client.rotate_key().unwrap();
}

#[test]
fn pem_files_are_read_however_they_were_saved() {
    let files = certified();
    let names = ["server.pem", "server.key", "ca.pem", "node.pem", "node.key"];
    let forms = names.map(|name| saved_forms(&files.read(name)));
    for form in 0..forms[0].len() {
        for (name, forms) in names.iter().zip(&forms) {
            files.write(name, &forms[form]);
        }
        start(&files, MUTUAL)
            .unwrap()
            .cli(&files.flags(&format!("alloc {}", showing("node"))))
            .ok();
    }
}

#[test]
fn wrong_tls_settings_are_refused_by_cause_and_create_nothing() {
    let files = certified();
    files.write("cut.pem", format!("\n\n{}", &files.read("server.pem")[..200]));
    files.write("locked.key", files.read("server.key").replace("PRIVATE", "ENCRYPTED PRIVATE"));
    for (flags, cause) in [
        ("--tls-cert @server.pem", "go together"),
        (
            "--tls-cert @server.pem --tls-key @node.key",
            "node.key\": it is not the key of the first certificate",
        ),
        ("--tls-cert @server.key --tls-key @server.key", "holds no certificate"),
        ("--tls-cert @server.pem --tls-key @server.pem", "holds no private key"),
        ("--tls-cert @cut.pem --tls-key @server.key", "cut.pem\": line 3: the block is cut short"),
        ("--tls-cert @server.pem --tls-key @locked.key", "line 1: the key is encrypted"),
        ("--tls-cert @absent --tls-key @server.key", "absent\": No such file"),
        (&format!("{TLS} --tls-client-ca @ca.pem"), "needs an --access-file"),
        (&format!("{TLS} --access-file @access"), "line 5: certificate cannot be checked"),
    ] {
        start(&files, flags).unwrap_err().fails(1, cause);
        assert!(!files.path("store").exists());
    }
    let (plain, _folder) = Server::fresh("");
    plain.cli(&files.flags("info --tls-ca @ca.pem")).fails(3, "may not use TLS");
}

/// No interface has this address, so a start that gets past the rule fails to bind instead.
const ELSEWHERE: &str = "192.0.2.1:0";

#[test]
fn either_port_beyond_loopback_needs_tls_and_authentication_or_insecure() {
    let files = certified();
    files.write("access", caller("admin", "admin", ""));
    let both = format!("{TLS} --access-file @access");
    for port in ["--listen", "--listen 127.0.0.1:0 --http-listen"] {
        for (flags, cause) in [
            (
                "",
                "needs TLS (--tls-cert, --tls-key) and authentication (--access-file); set that up, or pass --insecure",
            ),
            ("--insecure=false", "pass --insecure"),
            (TLS, "needs authentication"),
            ("--access-file @access", "needs TLS (--tls-cert, --tls-key);"),
            ("--insecure", "cannot listen on"),
            (&both, "cannot listen on"),
        ] {
            let line = format!("serve --data-dir @store {port} {ELSEWHERE} {flags}");
            run(&mut command(&files.flags(&line))).fails(1, cause);
            assert!(!files.path("store").exists());
        }
    }
}

#[tokio::test]
async fn an_embedded_server_refuses_an_unsecured_listener_beyond_loopback() {
    // Bound but never listening, so that nothing can reach it.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind("0.0.0.0:0".parse().unwrap()).unwrap();
    let listener = std::os::fd::AsFd::as_fd(&socket).try_clone_to_owned().unwrap().into();
    let folder = tempfile::tempdir().unwrap();
    let server = server::Server::open(server::Options::new(folder.path())).unwrap();
    let error = server.run(listener, async {}).await.unwrap_err();
    assert!(error.to_string().contains("can be reached from other machines"), "{error}");
}
