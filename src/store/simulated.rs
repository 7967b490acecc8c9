//! A disk in memory that fails on cue, for the simulator and the decoder tests.

use std::{
    collections::{BTreeSet, HashMap},
    io,
    sync::{Arc, Mutex, MutexGuard},
};

use rand::{RngExt, SeedableRng, rngs::SmallRng};

use super::{
    Disk, Error,
    disk::{File, Pages, StoredPages},
    error::Context,
};

/// Small, so that most records span several and can be torn.
const SECTOR_BYTES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The process dies. What it wrote stays in the cache.
    Kill,
    /// The process dies, and each unsynced sector or page write is kept or lost by chance.
    PowerCut,
    /// One operation fails. A failed sync loses writes that the cache still shows.
    IoError,
}

#[derive(Clone, Default)]
pub struct Bytes {
    pub stable: Vec<u8>,
    cached: Vec<u8>,
    dirty: BTreeSet<usize>,
}

impl Bytes {
    fn write_back(&mut self, mut keep: impl FnMut() -> bool) {
        if keep() {
            self.stable.resize(self.cached.len(), 0);
        }
        let end = self.stable.len().min(self.cached.len());
        for sector in std::mem::take(&mut self.dirty).into_iter().filter(|_| keep()) {
            let range = end.min(sector * SECTOR_BYTES)..end.min((sector + 1) * SECTOR_BYTES);
            self.stable[range.clone()].copy_from_slice(&self.cached[range]);
        }
    }
}

#[derive(Clone)]
pub struct Machine {
    rng: SmallRng,
    /// The witness, then the two journal files.
    pub files: [Bytes; 3],
    pub pages: HashMap<u64, Vec<u8>>,
    unsynced_pages: Vec<(u64, Option<Vec<u8>>)>,
    pub full: bool,
    /// Disk operations so far.
    pub steps: u64,
    /// The step at which to fail.
    pub planned: Option<(u64, Fault)>,
    pub struck: Option<Fault>,
}

impl Machine {
    fn step(&mut self) -> io::Result<()> {
        self.steps += 1;
        if let Some((_, fault)) = self.planned.take_if(|(step, _)| *step <= self.steps) {
            self.struck = Some(fault);
        } else if matches!(self.struck, None | Some(Fault::IoError)) {
            return Ok(());
        }
        Err(io::Error::other("injected fault"))
    }

    fn write_back_pages(&mut self, all: bool) {
        for (key, page) in std::mem::take(&mut self.unsynced_pages) {
            match page {
                _ if !all && self.rng.random() => None,
                Some(page) => self.pages.insert(key, page),
                None => self.pages.remove(&key),
            };
        }
    }

    /// Ends the process, so that another can start.
    pub fn restart(&mut self, power_cut: bool) {
        self.write_back_pages(false);
        if power_cut || self.struck == Some(Fault::PowerCut) {
            for file in &mut self.files {
                file.write_back(|| self.rng.random());
                file.cached.clone_from(&file.stable);
            }
        }
        self.struck = None;
    }
}

#[derive(Clone)]
pub struct SimulatedDisk(Arc<Mutex<Machine>>);

impl SimulatedDisk {
    pub fn new(seed: u64) -> Self {
        Self::of(Machine {
            rng: SmallRng::seed_from_u64(seed),
            files: Default::default(),
            pages: HashMap::new(),
            unsynced_pages: Vec::new(),
            full: false,
            steps: 0,
            planned: None,
            struck: None,
        })
    }

    pub fn of(machine: Machine) -> Self {
        Self(Arc::new(Mutex::new(machine)))
    }

    pub fn machine(&self) -> MutexGuard<'_, Machine> {
        self.0.lock().unwrap()
    }

    pub fn disk(&self) -> Disk {
        let file = |index| Box::new(SimulatedFile(self.clone(), index)) as Box<dyn File>;
        let this = self.clone();
        Disk {
            witness: file(0),
            journals: [file(1), file(2)],
            pages: Box::new(self.clone()),
            space: Arc::new(move || Ok(if this.machine().full { 0 } else { u64::MAX })),
        }
    }

    fn change_page(&self, key: u64, page: Option<Vec<u8>>) -> Result<(), Error> {
        let mut machine = self.machine();
        // Even a write that reports failure may reach the disk.
        machine.unsynced_pages.push((key, page));
        machine.step().doing("write", "a page")
    }
}

impl Pages for SimulatedDisk {
    fn stored(&mut self) -> Result<StoredPages, Error> {
        let mut machine = self.machine();
        machine.step().doing("read", "the pages")?;
        let pages = machine.pages.clone();
        let keys = pages.keys().copied().collect();
        let read = move |keys: &[u64]| {
            Ok(keys.iter().map(|key| pages.get(key).cloned().unwrap_or_default()).collect())
        };
        Ok(StoredPages { keys, read: Box::new(read) })
    }

    fn reserve(&mut self) -> Result<bool, Error> {
        Ok(!self.machine().full)
    }

    fn put(&mut self, key: u64, bytes: &[u8]) -> Result<(), Error> {
        self.change_page(key, Some(bytes.into()))
    }

    fn remove(&mut self, key: u64) -> Result<(), Error> {
        self.change_page(key, None)
    }

    fn sync(&mut self) -> Result<(), Error> {
        let mut machine = self.machine();
        machine.step().doing("sync", "the pages")?;
        machine.write_back_pages(true);
        Ok(())
    }
}

struct SimulatedFile(SimulatedDisk, usize);

impl File for SimulatedFile {
    fn size(&self) -> io::Result<u64> {
        let mut machine = self.0.machine();
        machine.step().map(|()| machine.files[self.1].cached.len() as u64)
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        let mut machine = self.0.machine();
        machine.step()?;
        machine.files[self.1].cached.resize(size as usize, 0);
        Ok(())
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let mut machine = self.0.machine();
        machine.step()?;
        io::Read::read(
            &mut machine.files[self.1].cached.get(offset as usize..).unwrap_or(&[]),
            buffer,
        )
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let machine = &mut *self.0.machine();
        let (start, mut end) = (offset as usize, offset as usize + bytes.len());
        let stepped = machine.step();
        let file = &mut machine.files[self.1];
        if stepped.is_err() {
            let cut = machine.rng.random_range(start / SECTOR_BYTES..=end.div_ceil(SECTOR_BYTES));
            end = (cut * SECTOR_BYTES).clamp(start, end);
        } else if machine.full && end > file.cached.len() {
            return Err(io::ErrorKind::StorageFull.into());
        }
        file.cached.resize(end.max(file.cached.len()), 0);
        file.cached[start..end].copy_from_slice(&bytes[..end - start]);
        file.dirty.extend(start / SECTOR_BYTES..end.div_ceil(SECTOR_BYTES));
        stepped
    }

    fn sync(&self) -> io::Result<()> {
        let machine = &mut *self.0.machine();
        let stepped = machine.step();
        if stepped.is_ok() || machine.struck == Some(Fault::IoError) {
            machine.files[self.1].write_back(|| stepped.is_ok() || machine.rng.random());
        }
        stepped
    }

    fn settle(&self) -> io::Result<()> {
        self.sync()?;
        let file = &mut self.0.machine().files[self.1];
        file.cached.clone_from(&file.stable);
        Ok(())
    }
}
