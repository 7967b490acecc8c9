//! A slow disk and a slow name service, for the processes that are started with them.

use std::{ffi::OsString, fs, process::Command};

use super::run;

pub struct SlowSystem(tempfile::TempDir);

impl SlowSystem {
    /// Nothing is slow yet, and no name resolves.
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("slow.c"), include_str!("slow.c")).unwrap();
        let flags = "-shared -fPIC -Wall -Wextra -Werror -o slow.so slow.c -ldl";
        run(Command::new("cc").args(flags.split(' ')).current_dir(&folder)).ok();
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

    pub fn look_ups_take(&self, millis: u32) {
        self.set("look-up", millis);
    }

    pub fn resolve(&self, name: &str, address: &str) {
        self.set(name, address);
    }
}
