//! Certificates and private keys in PEM files.

use std::path::Path;

use itertools::Itertools;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};

use super::{Error, in_file};

/// What a file holds, and its text with nothing around the lines.
pub struct Pem<T> {
    pub content: T,
    pub text: String,
}

/// Every block of the file that is a `T`. There is at least one.
fn read<T: PemObject>(path: &Path, kind: &str) -> Result<Pem<Vec<T>>, Error> {
    let refuse = in_file(path);
    let whole =
        super::read(path).map_err(|error| match error.to_string().contains("NUL byte") {
            true => refuse(format!("it is not text; convert the {kind} from DER to PEM")),
            false => error,
        })?;
    let lines = whole.lines().map(str::trim).collect_vec();
    let is_marker = |line: &str| line.get(..5) == Some("-----");
    let starts = lines.iter().positions(|line| line.to_ascii_uppercase().starts_with("-----BEGIN"));
    let (mut content, mut text) = (Vec::new(), String::new());
    for (start, end) in starts.chain([lines.len()]).tuple_windows() {
        let tidy =
            |line: &&str| if is_marker(line) { line.to_ascii_uppercase() } else { (*line).into() };
        let block =
            lines[start..end].iter().filter(|line| !line.is_empty()).map(tidy).join("\n") + "\n";
        let fault = |why: &str| refuse(format!("line {}: {why}", start + 1));
        if block.contains("ENCRYPTED ") || block.contains(",ENCRYPTED") {
            return Err(fault("the key is encrypted; store it without a passphrase"));
        }
        if let Some(item) = T::pem_slice_iter(block.as_bytes()).next() {
            content.push(item.map_err(|_| fault("the block is cut short, or is not base64"))?);
            text += &block;
        }
    }
    if content.is_empty() {
        return Err(refuse(format!("it holds no {kind} in PEM; check that it is the right file")));
    }
    Ok(Pem { content, text })
}

pub fn certificates(path: &Path) -> Result<Pem<Vec<CertificateDer<'static>>>, Error> {
    read(path, "certificate")
}

pub fn private_key(path: &Path) -> Result<Pem<PrivateKeyDer<'static>>, Error> {
    let Pem { content, text } = read(path, "private key")?;
    let several = |_| in_file(path)("it holds several private keys; leave only one".into());
    Ok(Pem { content: content.into_iter().exactly_one().map_err(several)?, text })
}
