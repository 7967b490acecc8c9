//! Generates the gRPC code with protox, so that building needs no `protoc`.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let descriptors = protox::compile(["trove/ledger/v1/ledger.proto"], ["proto"])?;
    // Reflection serves this file; `compile_fds` does not write one.
    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out.join("descriptors.bin"), descriptors.encode_to_vec())?;
    tonic_prost_build::configure().build_server(false).compile_fds(descriptors)?;
    if env::var_os("CARGO_FEATURE_SERVER").is_some() {
        let between_members = protox::compile(["trove/member/v1/member.proto"], ["proto"])?;
        tonic_prost_build::configure().bytes(".").compile_fds(between_members)?;
    }
    Ok(())
}
