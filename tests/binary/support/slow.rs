//! A slow disk and a slow name service, for the processes that are started with them.

use std::{ffi::OsString, fs, process::Command};

pub struct SlowSystem(tempfile::TempDir);

impl SlowSystem {
    /// Nothing is slow yet, and no name resolves.
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("slow.c"), include_str!("slow.c")).unwrap();
        let flags = "-shared -fPIC -Wall -Wextra -Werror -o slow.so slow.c -ldl";
        let built = Command::new("cc").args(flags.split(' ')).current_dir(&folder).status();
        assert!(built.expect("a C compiler").success());
        Self(folder)
    }

    pub fn variables(&self) -> Vec<(&'static str, OsString)> {
        let folder = self.0.path();
        vec![("LD_PRELOAD", folder.join("slow.so").into()), ("SLOW_SYSTEM", folder.into())]
    }

    fn set(&self, name: &str, value: impl ToString) {
        fs::write(self.0.path().join(name), value.to_string()).unwrap();
    }

    pub fn syncs_take(&self, millis: u32) {
        self.set("sync", millis);
    }

    /// No sync ends until [`release_syncs`](Self::release_syncs).
    pub fn hold_syncs(&self) {
        self.set("hold", true);
    }

    pub fn holds_a_sync(&self) -> bool {
        self.0.path().join("held").exists()
    }

    pub fn release_syncs(&self) {
        fs::remove_file(self.0.path().join("hold")).unwrap();
    }

    /// This long both before a folder appears and after.
    pub fn making_a_folder_takes(&self, millis: u32) {
        self.set("mkdir", millis);
    }

    /// For a process that handles the signal first, and then raises it again.
    pub fn ending_by_a_signal_takes(&self, millis: u32) {
        self.set("raise", millis);
    }

    pub fn look_ups_take(&self, millis: u32) {
        self.set("look-up", millis);
    }

    pub fn resolve(&self, name: &str, address: &str) {
        self.set(name, address);
    }
}
