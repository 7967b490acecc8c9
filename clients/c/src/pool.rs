//! Pools, which hand out handles from a stock with no call to the server.

use std::mem::MaybeUninit;

use ::trove_ledger::{Pool, client::PoolOptions};

use crate::{
    arguments::{duration, sized},
    context::trove_ledger_context,
    handles::{self, trove_ledger_extent, trove_ledger_grant},
    ledger::trove_ledger,
    results::result,
    runtime::{Effect, Hosted},
    status::{Failure, Result, TROVE_LEDGER_POOL_EMPTY, status_of, trove_ledger_status},
};

/// Hands out single handles from blocks that it has already allocated, and fetches the next block in
/// the background. A crash never repeats a handle. It strands the stock, until the pool's owner
/// starts again and reconciles. An owner's pool gives nothing unless its standing is good.
pub struct trove_ledger_pool(Hosted<Pool>);

impl trove_ledger_pool {
    #[inline]
    fn of(argument: Option<&Self>) -> Result<&Hosted<Pool>> {
        Hosted::of("pool", argument.map(|it| &it.0))
    }
}

/// Where a pool takes its blocks from, and how it sizes them. 0 leaves a field at its default.
#[repr(C)]
#[derive(Default)]
pub struct trove_ledger_pool_options {
    /// `sizeof(trove_ledger_pool_options)`.
    pub size: usize,
    /// The size of the first and smallest block. The default is 16.
    pub min_block: u64,
    /// The size of the largest block. The default is 65,536. A pool holds at most one and a half.
    pub max_block: u64,
    /// How long a block should last at the recent rate. The default is 1,000.
    pub lasts_ms: u64,
    /// The ranges to take handles from, or none for anywhere.
    pub within: *const trove_ledger_extent,
    /// How many ranges.
    pub within_count: usize,
}

/// Opens a pool, which takes its first block when it is first asked. `options` may be NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn trove_ledger_pool_open(
    ledger: Option<&trove_ledger>,
    options: *const trove_ledger_pool_options,
    pool: Option<&mut MaybeUninit<Option<Box<trove_ledger_pool>>>>,
) -> trove_ledger_status {
    status_of(|| {
        let (pool, ledger) = (result("pool", pool)?, trove_ledger::of(ledger)?);
        let given = if options.is_null() {
            Default::default()
        } else {
            unsafe { sized("options", options) }?
        };
        let or = |given, default| if given == 0 { default } else { given };
        let mut options = PoolOptions::default();
        options.min_block = or(given.min_block, options.min_block);
        options.max_block = or(given.max_block, options.max_block);
        options.lasts = duration(given.lasts_ms).unwrap_or(options.lasts);
        options.within = unsafe { handles::extents("within", given.within, given.within_count) }?;
        *pool = Some(Box::new(trove_ledger_pool(ledger.host(ledger.inner.pool_with(options)))));
        Ok(())
    })
}

/// Takes one handle. It waits, and looks at `context`, only when the stock is empty.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_pool_take(
    pool: Option<&trove_ledger_pool>,
    context: Option<&trove_ledger_context>,
    grant: Option<&mut MaybeUninit<trove_ledger_grant>>,
) -> trove_ledger_status {
    status_of(|| {
        let (grant, Hosted { inner, runtime }) =
            (result("grant", grant)?, trove_ledger_pool::of(pool)?);
        *grant = match inner.try_take() {
            Some(taken) => taken.into(),
            None => runtime.run(context, Effect::None, inner.take())?.into(),
        };
        Ok(())
    })
}

/// Takes one handle, or returns `TROVE_LEDGER_POOL_EMPTY`. It never waits, and starts a refill if one is
/// needed.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_pool_try_take(
    pool: Option<&trove_ledger_pool>,
    grant: Option<&mut MaybeUninit<trove_ledger_grant>>,
) -> trove_ledger_status {
    status_of(|| {
        let (grant, pool) = (result("grant", grant)?, trove_ledger_pool::of(pool)?);
        let empty = || Failure::new(TROVE_LEDGER_POOL_EMPTY, "the pool has no handle to give now");
        *grant = pool.inner.try_take().ok_or_else(empty)?.into();
        Ok(())
    })
}

/// Waits until `count` handles are in stock. They are for whoever takes them first.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_pool_reserve(
    pool: Option<&trove_ledger_pool>,
    context: Option<&trove_ledger_context>,
    count: u64,
) -> trove_ledger_status {
    status_of(|| {
        let Hosted { inner, runtime } = trove_ledger_pool::of(pool)?;
        runtime.run(context, Effect::None, inner.reserve(count))
    })
}

/// Returns handles to the stock. They must be from this pool, and nothing may have stored or shown
/// them, since they skip the reuse delay.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn trove_ledger_pool_put_back(
    pool: Option<&trove_ledger_pool>,
    grants: *const trove_ledger_grant,
    count: usize,
) -> trove_ledger_status {
    status_of(|| {
        let unused =
            unsafe { handles::grants("grants", grants, count, trove_ledger_grant::grant) }?;
        trove_ledger_pool::of(pool)?.inner.put_back(&unused);
        Ok(())
    })
}

/// How many handles are in stock. 0 in a forked child.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_pool_in_stock(pool: Option<&trove_ledger_pool>) -> u64 {
    trove_ledger_pool::of(pool).map_or(0, |pool| pool.inner.in_stock())
}

/// Frees the stock, after which the pool gives nothing. If this fails, it may be repeated.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_pool_close(
    pool: Option<&trove_ledger_pool>,
    context: Option<&trove_ledger_context>,
) -> trove_ledger_status {
    status_of(|| {
        let Hosted { inner, runtime } = trove_ledger_pool::of(pool)?;
        runtime.run(context, Effect::Change, inner.close())
    })
}

/// Destroys a pool. Any stock is freed in the background; close it first to know that it was.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_pool_destroy(pool: Option<Box<trove_ledger_pool>>) {
    if let Some(pool) = pool {
        pool.0.destroy();
    }
}
