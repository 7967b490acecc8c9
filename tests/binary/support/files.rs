//! The files that an operator writes, such as access files and certificates, and the forms in which
//! editors save them.

use std::{fs, path::PathBuf};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};

/// A temporary folder.
pub struct Files(tempfile::TempDir);

impl Files {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Returns its path.
    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> String {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), bytes).unwrap();
        self.path(name).display().to_string()
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// Puts this folder's path in place of each `@`.
    pub fn flags(&self, text: &str) -> String {
        text.replace('@', &format!("{}/", self.0.path().display()))
    }

    /// Writes `CA.pem`, and `NAME.pem` and `NAME.key` for each name with its DNS names.
    pub fn authority(&self, ca: &str, subjects: &[(&str, &[&str])]) {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(rcgen::DnType::CommonName, ca);
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        self.write(&format!("{ca}.pem"), issuer.pem());
        for (name, dns_names) in subjects {
            let (key, names) =
                (KeyPair::generate().unwrap(), dns_names.iter().map(ToString::to_string));
            let params = CertificateParams::new(names.collect::<Vec<_>>()).unwrap();
            self.write(&format!("{name}.pem"), params.signed_by(&key, &issuer).unwrap().pem());
            self.write(&format!("{name}.key"), key.serialize_pem());
        }
    }
}

pub fn bearer(name: &str) -> String {
    format!("secret-token-of-{name}")
}

/// The value of the `authorization` header with which this caller shows its bearer token.
pub fn bearer_header(name: &str) -> String {
    format!("Bearer {}", bearer(name))
}

/// One table of an access file.
pub fn caller(name: &str, role: &str, rest: &str) -> String {
    format!(
        "[[caller]]\nname = '{name}'\nrole = '{role}'\nbearer-token = '{}'\n{rest}\n",
        bearer(name)
    )
}

/// The same text as editors save it, for a format in which `# ` starts a comment.
pub fn saved_forms(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = |bytes: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(bytes).collect();
    vec![
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        marked.clone().into(),
        text.replace('\n', "\r").into(),
        [b"# caf\xe9\n", text.as_bytes()].concat(),
        format!("\n\n{}", text.replace('\n', " \n\n")).into(),
        text.trim_end().into(),
    ]
}
