//! What may name an entry of a directory.

use std::io::{self, ErrorKind};

use crate::node::refuse;

pub const MAX_NAME_BYTES: usize = 255;

pub fn check_name(name: &[u8]) -> io::Result<()> {
    if name.len() > MAX_NAME_BYTES {
        let why = format!("a name has at most {MAX_NAME_BYTES} bytes, not {}", name.len());
        refuse(ErrorKind::InvalidFilename, why)
    } else if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) {
        refuse(ErrorKind::InvalidInput, "a name is not empty, . or .., and has no / or NUL")
    } else {
        Ok(())
    }
}
