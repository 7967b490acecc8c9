//! A small ext4 file system in a loop image of the test's own.

use std::{path::PathBuf, process::Command, time::Instant};

use tempfile::TempDir;

use crate::support::{PATIENCE, run};

pub struct Volume {
    scratch: TempDir,
}

impl Volume {
    pub fn new(megabytes: u32) -> Self {
        let volume = Self { scratch: tempfile::tempdir().unwrap() };
        // Nothing is left for the kernel to initialize later, behind a copy's back.
        let options = "-q -b 4096 -m 0 -E lazy_itable_init=0,lazy_journal_init=0";
        let mut mkfs = Command::new("mkfs.ext4");
        run(mkfs.args(options.split(' ')).arg(volume.image()).arg(format!("{megabytes}M"))).ok();
        volume.mount();
        volume
    }

    fn image(&self) -> PathBuf {
        self.scratch.path().join("image")
    }

    pub fn root(&self) -> PathBuf {
        self.scratch.path().join("mounted")
    }

    /// With a long commit interval, metadata reaches the image only if the server syncs it.
    fn mount(&self) {
        std::fs::create_dir(self.root()).unwrap();
        run(Command::new("mount")
            .args(["-o", "loop,commit=600"])
            .arg(self.image())
            .arg(self.root()))
        .ok();
    }

    /// What the device holds now, without the caches above it. No process may be writing.
    pub fn after_power_cut(&self) -> Self {
        let copy = Self { scratch: tempfile::tempdir().unwrap() };
        // The kernel still may, and a copy that spans its writes is of no one moment.
        let modified = || self.image().metadata().unwrap().modified().unwrap();
        let start = Instant::now();
        loop {
            let before = modified();
            std::fs::copy(self.image(), copy.image()).unwrap();
            if modified() == before {
                break;
            }
            println!("the image was written to during its copy");
            assert!(start.elapsed() < PATIENCE, "the image is never left alone");
        }
        copy.mount();
        copy
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(self.root()).status();
    }
}
