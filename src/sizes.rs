//! The sizes that unit tests shrink, so that a few dozen handles reach every split, merge, fold and
//! limit.
//!
//! With `TEST_SIZES=release` in their environment, unit tests use the release's sizes instead. The
//! fuzzers have the shrunk ones. Any other build, the one under `tests/` included, has only the
//! release's, and has them as constants.

// The client alone uses few of them.
#![cfg_attr(not(feature = "server"), allow(dead_code))]

#[cfg(all(test, feature = "server"))]
mod large_lists;

#[derive(Clone, Copy)]
pub struct Size<T> {
    pub release: T,
    test: T,
}

impl<T> Size<T> {
    #[inline(always)]
    pub fn get(self) -> T {
        if are_shrunk() { self.test } else { self.release }
    }
}

#[cfg(not(test))]
#[inline(always)]
pub const fn are_shrunk() -> bool {
    cfg!(fuzzing)
}

/// Read once, since a list or a store must keep the sizes that it was made with.
#[cfg(test)]
pub fn are_shrunk() -> bool {
    use std::{env, sync::LazyLock};

    static ARE_SHRUNK: LazyLock<bool> = LazyLock::new(|| match env::var_os("TEST_SIZES") {
        None => true,
        Some(value) if value == "release" => false,
        Some(value) => panic!("TEST_SIZES is {value:?}; set it to \"release\", or unset it"),
    });
    *ARE_SHRUNK
}

// Lists and tables in memory. In tests, a few extents or records fill several pages and groups.

/// A larger page of an extent list is split. Look-ups scan a page, so this trades memory against
/// time.
pub const LIST_PAGE_BYTES: Size<usize> = Size { release: 160, test: 12 };
/// A larger page of a table is split, unless it is one record. An edit copies a page, and a look-up
/// scans it.
pub const TABLE_PAGE_BYTES: Size<usize> = Size { release: 1024, test: 64 };
/// A larger node of an index is split. One this size is quick to shift and to copy.
pub const INDEX_GROUP_PAGES: Size<usize> = Size { release: 128, test: 4 };
/// Extents merged into the free list between two batches: some tens of microseconds of work.
pub const MERGE_SLICE_EXTENTS: Size<usize> = Size { release: 256, test: 2 };
/// This many extents are edited one by one, and are not worth rehearsing.
pub const FEW_EXTENTS: Size<u64> = Size { release: 32, test: 1 };
/// The result of a rehearsal is mended in this many places, even if starting afresh would be quicker.
pub const MENDED_PLACES: Size<u64> = Size { release: 0, test: 6 };

// Bindings. In tests, the model's 32 handles reach each limit, and both ways of removing.

/// The most bindings in a ledger. With the next, it bounds the memory that they take.
pub const MAX_BINDINGS: Size<u64> = Size { release: 1 << 24, test: 12 };
/// The most bytes in the keys and values of a ledger.
pub const MAX_BINDING_BYTES: Size<u64> = Size { release: 2 << 30, test: 40 };
/// The most ancestors that are looked at. A path of 4,096 bytes has no more.
pub const MAX_DEPTH: Size<usize> = Size { release: 2048, test: 4 };
/// Removing one binding costs about as much as copying this many.
pub const BINDINGS_PER_REMOVAL: Size<u64> = Size { release: 8, test: 2 };
/// How many digests of keys there are, if not all 2^64. Real keys hardly ever share one.
pub const KEY_DIGESTS: Size<Option<u64>> = Size { release: None, test: Some(3) };

// Retries. In tests, the model's traffic fills each table all the time.

/// The most short replies that are remembered under request ids.
pub const MAX_SHORT_REPLIES: Size<u64> = Size { release: 500_000, test: 24 };
/// The most grants and tokens in the long ones.
pub const MAX_LONG_GRANTS: Size<u64> = Size { release: 1 << 20, test: 160 };
/// The room for replies that are never forgotten early, of which one sender can take half.
pub const SHARED_PINNED_REPLIES: Size<u64> = Size { release: 1_000_000, test: 48 };
/// More room for those, for the senders that hold few.
pub const SPARE_PINNED_REPLIES: Size<u64> = Size { release: 250_000, test: 6 };
/// How few that is.
pub const FEW_PINNED_REPLIES: Size<u64> = Size { release: 64, test: 2 };
/// Remembered replies in one allocation, which is copied when a snapshot shares it.
pub const CHUNK_REPLIES: Size<u64> = Size { release: 32, test: 4 };
/// The most sessions, of which one sender can have half.
pub const MAX_SESSIONS: Size<u64> = Size { release: 1 << 17, test: 6 };
/// The weight of replies that sessions share. A unit takes at most 32 bytes.
pub const SHARED_SESSION_WEIGHT: Size<u64> = Size { release: 1 << 22, test: 200 };
/// The weight that a session may have whatever the others do.
pub const OWN_SESSION_WEIGHT: Size<u64> = Size { release: 16, test: 8 };
/// The most separate ranges of numbers that a session keeps as acknowledged.
pub const MAX_SESSION_RANGES: Size<usize> = Size { release: 256, test: 2 };

// Checkpoints and backups. In tests, a small state has many parts, and a part several pages.

/// Extents in a part of an image, on average. An edit makes a fold write its whole part again.
pub const PART_EXTENTS: Size<u64> = Size { release: 512, test: 4 };
/// A part of bindings has at least this many bytes, and ends at about every 32nd handle after that.
pub const PART_BINDING_BYTES: Size<u64> = Size { release: 1024, test: 8 };
/// The most bytes in a page of a checkpoint. sled puts a node that outgrows a quarter of a segment
/// in a file that it never syncs.
pub const CHECKPOINT_PAGE_BYTES: Size<usize> = Size { release: 3072, test: 64 };

// The journal. In tests, a few hundred requests make it grow, fill, fold and shrink.

/// A journal file grows by this much at a time, since each growth costs a sync.
pub const JOURNAL_GROWTH_BYTES: Size<u64> = Size { release: 256 << 10, test: 8 << 10 };
/// What a journal file keeps beyond its expected use: room for a batch of small requests.
pub const JOURNAL_SLACK_BYTES: Size<u64> = Size { release: 1 << 20, test: 0 };
/// Journal space that callers cannot use, so that time goes on when the disk is full.
pub const TICK_RESERVE_BYTES: Size<u64> = Size { release: 192 << 10, test: 512 };
/// A fold is due once the journal holds this much, and half as much as the checkpoint. So the work
/// of folding is proportional to the commits, and so is a restart to the size of the state.
pub const MIN_FOLD_BYTES: Size<u64> = Size { release: 1 << 20, test: 1 << 10 };

// The client. In tests, a short list takes several calls.

/// Extents in one call of a reconciliation: few enough not to hold up the server's other callers.
pub const RECONCILE_WINDOW_EXTENTS: Size<usize> = Size { release: 16_384, test: 2 };
