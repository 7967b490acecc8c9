//! The checkpoint: the image of the state at one commit, as pages that are never altered.
//!
//! A fold writes only the pages whose content is not stored yet, then a manifest that lists every
//! page in order, then the head that names the manifest. That last write moves the store from the
//! old checkpoint to the new one, and only then are the pages that it no longer lists removed.

use std::{
    collections::{BTreeSet, HashMap},
    io::Read,
    ops::Range,
};

use itertools::Itertools;
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

use super::{
    Error, StoreId, codec,
    disk::{Pages, StoredPages},
    error::Context,
    image_buffer::ImageBuffer,
    journal::Position,
    progress::{Progress, Step},
};
use crate::{
    ledger::{Snapshot, State},
    sizes,
};

const HEAD_KEY: u64 = 0;
/// Pages are read on another thread, and this many make the hand-over cheap.
const PAGES_PER_READ: usize = 64;

/// Cryptographic, because callers have a say in what pages hold.
type Digest = [u8; 32];

#[derive(Serialize, Deserialize)]
struct Head {
    store: StoreId,
    position: Position,
    manifest: Range<u64>,
    /// Of the digests of the image's pages, in order.
    digest: Digest,
}

/// A state to store, and where the journal goes on from it.
pub struct Fold {
    pub(super) snapshot: Snapshot,
    /// What a cluster's member keeps after the image. Empty for a single server.
    pub(super) raft_state: Vec<u8>,
    pub(super) position: Position,
}

/// A checkpoint that is on stable storage.
#[derive(Clone, Copy, Debug)]
pub struct Folded {
    pub(super) position: Position,
    pub(super) image_bytes: u64,
}

pub struct Checkpointer {
    pages: Box<dyn Pages>,
    store: StoreId,
    /// Every page but the head, with those that an interrupted fold left behind.
    keys: BTreeSet<u64>,
    by_content: HashMap<Digest, u64>,
}

/// Why a fold ended early.
enum Stop {
    Asked,
    Failed(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl Checkpointer {
    pub(super) fn blank(pages: Box<dyn Pages>, store: StoreId) -> Self {
        Self { pages, store, keys: BTreeSet::new(), by_content: HashMap::new() }
    }

    pub(super) fn store(&self) -> StoreId {
        self.store
    }

    /// Also returns the Raft state.
    ///
    /// sled is closed before the image is decoded, and the image is freed as that goes on. So
    /// memory holds the data about once, whether in sled's cache, the image or the state.
    pub(super) fn load(
        mut pages: Box<dyn Pages>,
        progress: &Progress,
    ) -> Result<(Self, Folded, State, Vec<u8>), Error> {
        let mut unread = pages.stored()?;
        let keys = unread.keys.clone();
        if keys.last() > Some(&(u64::MAX / 2)) {
            return Err(Error::Damaged("the checkpoint has an impossible page number".into()));
        }
        let head: Head =
            codec::decode(&take_joined(&mut unread, [HEAD_KEY])?, "the checkpoint's head")?;
        let manifest = take_joined(&mut unread, head.manifest)?;
        let listed: Vec<u64> = codec::decode(&manifest, "the checkpoint's manifest")?;
        let mut this = Self { keys, ..Self::blank(pages, head.store) };
        this.keys.remove(&HEAD_KEY);

        let (mut image, mut image_bytes, mut whole) = (ImageBuffer::default(), 0, Sha256::new());
        progress.begin(Step::ReadCheckpoint, Some(listed.len() as u64));
        take_pages(&mut unread, listed, |key, page| {
            progress.advance(1);
            let digest = Sha256::digest(page);
            whole.update(digest);
            this.by_content.insert(digest.into(), key);
            image_bytes += page.len() as u64;
            image.append(page).doing("read", "the checkpoint")
        })?;
        drop(unread);
        if Digest::from(whole.finalize()) != head.digest {
            return Err(Error::Damaged("the checkpoint's pages are not the ones written".into()));
        }
        progress.begin(Step::DecodeCheckpoint, Some(image_bytes));
        let state = codec::read_image(&mut progress.counting(&mut image))?;
        let mut raft_state = Vec::new();
        image.read_to_end(&mut raft_state).doing("read", "the checkpoint")?;
        Ok((this, Folded { position: head.position, image_bytes }, state, raft_state))
    }

    /// Stores `fold`. Before each write it tells `go_on` whether the disk has room, and repeats
    /// that until it has. Returns `None` as soon as `go_on` returns false.
    pub fn fold(
        &mut self,
        fold: &Fold,
        mut go_on: impl FnMut(bool) -> bool,
    ) -> Result<Option<Folded>, Error> {
        match self.try_fold(fold, &mut go_on) {
            Ok(folded) => Ok(Some(folded)),
            Err(Stop::Asked) => Ok(None),
            Err(Stop::Failed(error)) => Err(error),
        }
    }

    fn try_fold(
        &mut self,
        fold: &Fold,
        go_on: &mut dyn FnMut(bool) -> bool,
    ) -> Result<Folded, Stop> {
        let (mut listed, mut by_content) = (Vec::new(), HashMap::new());
        let (mut image_bytes, mut whole) = (0, Sha256::new());
        let mut write = |frame: &[u8]| {
            image_bytes += frame.len() as u64;
            for page in frame.chunks(sizes::CHECKPOINT_PAGE_BYTES.get()) {
                let digest: Digest = Sha256::digest(page).into();
                // Taken out, because loading refuses a manifest that lists a page twice.
                let key = match self.by_content.remove(&digest) {
                    Some(key) => key,
                    None => self.add_page(page, go_on)?,
                };
                whole.update(digest);
                by_content.insert(digest, key);
                listed.push(key);
            }
            Ok::<(), Stop>(())
        };
        codec::write_image(&fold.snapshot, &mut write)?;
        write(&fold.raft_state)?;

        let mut bytes = codec::encoded(&listed);
        let first = self.next_key();
        for page in bytes.chunks(sizes::CHECKPOINT_PAGE_BYTES.get()) {
            listed.push(self.add_page(page, go_on)?);
        }
        self.pages.sync()?;

        let (position, manifest) = (fold.position, first..self.next_key());
        bytes.clear();
        let digest = whole.finalize().into();
        codec::encode(&Head { store: self.store, position, manifest, digest }, &mut bytes);
        self.wait_for_room(go_on)?;
        self.pages.put(HEAD_KEY, &codec::seal(bytes, HEAD_KEY))?;
        self.pages.sync()?;
        self.by_content = by_content;

        for key in &self.keys - &listed.into_iter().collect() {
            self.wait_for_room(go_on)?;
            self.pages.remove(key)?;
            self.keys.remove(&key);
        }
        self.pages.sync()?;
        Ok(Folded { position, image_bytes })
    }

    /// Keys only rise, so sled takes new pages at the end of its tree, where that is cheapest.
    fn next_key(&self) -> u64 {
        self.keys.last().unwrap_or(&HEAD_KEY) + 1
    }

    fn add_page(&mut self, page: &[u8], go_on: &mut dyn FnMut(bool) -> bool) -> Result<u64, Stop> {
        self.wait_for_room(go_on)?;
        let key = self.next_key();
        self.pages.put(key, &codec::seal(page.to_vec(), key))?;
        self.keys.insert(key);
        Ok(key)
    }

    fn wait_for_room(&mut self, go_on: &mut dyn FnMut(bool) -> bool) -> Result<(), Stop> {
        loop {
            let has_room = self.pages.reserve()?;
            if !go_on(has_room) {
                return Err(Stop::Asked);
            }
            if has_room {
                return Ok(());
            }
        }
    }
}

/// Checks each of these pages and passes it to `take`. A page can be taken only once.
fn take_pages(
    unread: &mut StoredPages,
    keys: impl IntoIterator<Item = u64>,
    mut take: impl FnMut(u64, &[u8]) -> Result<(), Error>,
) -> Result<(), Error> {
    let damaged = |key: u64, how: &str| {
        Error::Damaged(format!("page {key} of the checkpoint in \"db\" {how}"))
    };
    for keys in &keys.into_iter().chunks(PAGES_PER_READ) {
        let keys: Vec<u64> = keys.collect();
        for (&key, sealed) in keys.iter().zip((unread.read)(&keys)?) {
            if !unread.keys.remove(&key) {
                return Err(damaged(key, "is missing"));
            }
            let page = codec::unseal(&sealed, key);
            take(key, page.ok_or_else(|| damaged(key, "fails its checksum"))?)?;
        }
    }
    Ok(())
}

fn take_joined(
    unread: &mut StoredPages,
    keys: impl IntoIterator<Item = u64>,
) -> Result<Vec<u8>, Error> {
    let mut joined = Vec::new();
    take_pages(unread, keys, |_, page| {
        joined.extend_from_slice(page);
        Ok(())
    })?;
    Ok(joined)
}
