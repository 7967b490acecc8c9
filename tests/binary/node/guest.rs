//! The node under Linux's own client.

use super::*;

#[test]
#[ignore = "needs root, qemu and Debian's kernel; see tests/guest/run"]
fn linux_mounts_it_and_its_users_can_work() {
    let checkout = Path::new(env!("CARGO_MANIFEST_DIR"));
    let binaries = Path::new(env!("CARGO_BIN_EXE_trove-node")).parent().unwrap();
    let mut guest = Command::new("tests/guest/run");
    guest
        .arg("tests/guest/checks.sh")
        .current_dir(checkout)
        .env("BIN", binaries)
        .env("LIMIT", "400");
    let ended = guest.output().unwrap();
    let [said, complained] = [&ended.stdout, &ended.stderr].map(|it| String::from_utf8_lossy(it));
    assert!(ended.status.success(), "{said}{complained}");
    assert_eq!(said.lines().filter(|line| line.starts_with("ok ")).count(), 10, "{said}");
    assert!(said.contains("its ledger agrees"), "{said}");
}
