//! The conditions of a case, such as TLS or a slow disk, set up in the same way for every server.

use std::{
    ffi::OsString,
    fs,
    path::{Path, PathBuf},
    sync::LazyLock,
};

use crate::support::slow::SlowSystem;

#[derive(Clone, Copy, PartialEq)]
pub enum Setting {
    Plain,
    Tls,
    /// Each sync takes 2 ms longer, as on a cloud's network disk.
    SlowSyncs,
}

/// The files of one server's setting.
pub struct Prepared {
    /// A certificate for 127.0.0.1 that signs itself, and its key.
    pub tls: Option<[PathBuf; 2]>,
    system: Option<SlowSystem>,
}

static IDENTITY: LazyLock<[String; 2]> = LazyLock::new(|| {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).expect("a certificate");
    [made.cert.pem(), made.signing_key.serialize_pem()]
});

impl Setting {
    pub fn prepare(self, folder: &Path) -> Prepared {
        let tls = (self == Self::Tls).then(|| ["cert.pem", "key.pem"].map(|it| folder.join(it)));
        for (path, text) in tls.iter().flatten().zip(&*IDENTITY) {
            fs::write(path, text).expect("a file");
        }
        let system = (self == Self::SlowSyncs).then(SlowSystem::new);
        if let Some(system) = &system {
            system.syncs_take(2);
        }
        Prepared { tls, system }
    }
}

impl Prepared {
    pub fn variables(&self) -> Vec<(&'static str, OsString)> {
        self.system.iter().flat_map(SlowSystem::variables).collect()
    }
}
