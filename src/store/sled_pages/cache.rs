//! Keeping sled's cache small.
//!
//! Each of its 256 shards evicts only at every 64th use, whatever its capacity. Using each page
//! once would leave tens of megabytes there.

/// A node holds about eight pages, so this makes 64 uses of the node's shard.
const LOOK_UPS_PER_PAGE: usize = 8;

/// Gets a page, and makes sled drop the nodes that were used before it in the same shard.
pub fn look_up(db: &sled::Db, key: u64) -> sled::Result<Option<sled::IVec>> {
    for _ in 1..LOOK_UPS_PER_PAGE {
        db.get(key.to_be_bytes())?;
    }
    db.get(key.to_be_bytes())
}
