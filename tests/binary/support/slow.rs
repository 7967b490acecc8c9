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

    /// The next `fdatasync` of a file with this in its name fails, and so does every sync of it after that.
    pub fn fail_syncs_of(&self, name: &str) {
        self.set("bad-file", name);
    }

    pub fn fail_syncs_on_thread(&self, name: &str) {
        self.set("bad-thread", name);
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

    /// Its other threads run on for this long after it exits, or raises a signal that it has handled.
    pub fn ending_takes(&self, millis: u32) {
        self.set("end", millis);
    }

    pub fn look_ups_take(&self, millis: u32) {
        self.set("look-up", millis);
    }

    pub fn resolve(&self, name: &str, address: &str) {
        self.set(name, address);
    }
}
