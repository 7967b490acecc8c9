//! Opening a ledger, and taking, freeing and finding its handles.

use std::{ffi::c_char, mem::MaybeUninit};

use ::trove_ledger::{Allocation, Ledger, List, client};

use self::trove_ledger_state::*;
use crate::{
    arguments::*,
    client::trove_ledger_client,
    context::trove_ledger_context,
    handles::{self, trove_ledger_extent, trove_ledger_grant},
    results::*,
    runtime::{Effect, Hosted},
    status::{Result, status_of, trove_ledger_status},
};

/// One ledger of a store. Small allocations and frees that threads make at once are merged.
pub struct trove_ledger(pub(crate) Hosted<Ledger>);

impl trove_ledger {
    pub(crate) fn of(argument: Option<&Self>) -> Result<&Hosted<Ledger>> {
        Hosted::of("ledger", argument.map(|it| &it.0))
    }
}

fn call<T>(
    ledger: Option<&trove_ledger>,
    context: Option<&trove_ledger_context>,
    effect: Effect,
    call: impl AsyncFnOnce(&Ledger) -> client::Result<T>,
) -> Result<T> {
    let Hosted { inner, runtime } = trove_ledger::of(ledger)?;
    let limited = context.and_then(|it| it.timeout).map(|timeout| inner.with_timeout(timeout));
    runtime.run(context, effect, call(limited.as_ref().unwrap_or(inner)))
}

pub(crate) fn read<T>(
    ledger: Option<&trove_ledger>,
    context: Option<&trove_ledger_context>,
    read: impl AsyncFnOnce(&Ledger) -> client::Result<T>,
) -> Result<T> {
    call(ledger, context, Effect::None, read)
}

pub(crate) fn change<T>(
    ledger: Option<&trove_ledger>,
    context: Option<&trove_ledger_context>,
    change: impl AsyncFnOnce(&Ledger) -> client::Result<T>,
) -> Result<T> {
    call(ledger, context, Effect::Change, change)
}

/// Opens the ledger of this name, or with NULL the one named "default". Whether it exists shows at
/// the first call.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn trove_ledger_open(
    client: Option<&trove_ledger_client>,
    name: *const c_char,
    ledger: Option<&mut MaybeUninit<Option<Box<trove_ledger>>>>,
) -> trove_ledger_status {
    status_of(|| {
        let (ledger, client) = (result("ledger", ledger)?, trove_ledger_client::of(client)?);
        let inner = match unsafe { optional_text("name", name) }? {
            Some(name) => client.inner.ledger(name),
            None => client.inner.default_ledger(),
        };
        *ledger = Some(Box::new(trove_ledger(client.host(inner))));
        Ok(())
    })
}

/// Destroys what `trove_ledger_open` made. The ledger on the server stays as it is.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_destroy(ledger: Option<Box<trove_ledger>>) {
    if let Some(ledger) = ledger {
        ledger.0.destroy();
    }
}

/// Makes sure that the ledger exists and covers these ranges, and that it has this reuse delay unless
/// that is 0. Only what differs is changed, and only that needs the admin role. Without the role, a
/// delay that is longer already is left as it is.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn trove_ledger_ensure(
    ledger: Option<&trove_ledger>,
    context: Option<&trove_ledger_context>,
    ranges: *const trove_ledger_extent,
    range_count: usize,
    reuse_delay_ms: u64,
) -> trove_ledger_status {
    status_of(|| {
        let ranges = unsafe { handles::extents("ranges", ranges, range_count) }?;
        change(ledger, context, async |it| it.ensure(&ranges, duration(reuse_delay_ms)).await)
    })
}

/// Allocates one handle.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_allocate_one(
    ledger: Option<&trove_ledger>,
    context: Option<&trove_ledger_context>,
    grant: Option<&mut MaybeUninit<trove_ledger_grant>>,
) -> trove_ledger_status {
    status_of(|| {
        let grant = result("grant", grant)?;
        *grant = change(ledger, context, Ledger::allocate_one)?.into();
        Ok(())
    })
}

/// A flag of an allocation: it accepts fewer handles, if there is at least one.
pub const TROVE_LEDGER_PARTIAL: u64 = 1;

/// Which handles to allocate.
#[repr(C)]
#[derive(Default)]
pub struct trove_ledger_allocation {
    /// `sizeof(trove_ledger_allocation)`.
    pub size: usize,
    /// How many.
    pub count: u64,
    /// The ranges to take them from, or none for anywhere.
    pub within: *const trove_ledger_extent,
    /// How many ranges.
    pub within_count: usize,
    /// Unless 0, they are one block that starts at a multiple of this power of two.
    pub align: u64,
    /// `TROVE_LEDGER_PARTIAL`, or 0.
    pub flags: u64,
}

/// Allocates handles, all or none. The grants are in the order taken.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn trove_ledger_allocate(
    ledger: Option<&trove_ledger>,
    context: Option<&trove_ledger_context>,
    allocation: *const trove_ledger_allocation,
    grants: Option<&mut MaybeUninit<*mut trove_ledger_grant>>,
    count: Option<&mut MaybeUninit<usize>>,
) -> trove_ledger_status {
    status_of(|| {
        let grants = ArrayResult::new("grants", grants, count)?;
        let given = unsafe { sized("allocation", allocation) }?;
        let within = unsafe { handles::extents("within", given.within, given.within_count) }?;
        let mut allocation = Allocation::new(given.count).within(within);
        if known_flags(given.flags, TROVE_LEDGER_PARTIAL)? != 0 {
            allocation = allocation.partial();
        }
        if given.align != 0 {
            allocation = allocation.aligned(given.align);
        }
        grants.fill(change(ledger, context, async |it| it.allocate(allocation).await)?)
    })
}

/// Allocates exactly these handles, all of which must be free.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn trove_ledger_claim(
    ledger: Option<&trove_ledger>,
    context: Option<&trove_ledger_context>,
    extents: *const trove_ledger_extent,
    extent_count: usize,
    grants: Option<&mut MaybeUninit<*mut trove_ledger_grant>>,
    count: Option<&mut MaybeUninit<usize>>,
) -> trove_ledger_status {
    status_of(|| {
        let grants = ArrayResult::new("grants", grants, count)?;
        let extents = unsafe { handles::extents("extents", extents, extent_count) }?;
        grants.fill(change(ledger, context, async |it| it.claim(&extents).await)?)
    })
}

/// Frees all of these handles or none. Either every grant has its generation, or every one has 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn trove_ledger_free(
    ledger: Option<&trove_ledger>,
    context: Option<&trove_ledger_context>,
    grants: *const trove_ledger_grant,
    count: usize,
) -> trove_ledger_status {
    status_of(|| {
        let given = unsafe { array("grants", grants, count) }?.iter();
        let freed = if given.clone().all(|grant| grant.generation == 0) {
            let extents = given.map(|it| it.extent()).collect::<Result<Vec<_>>>()?;
            change(ledger, context, async |it| it.free_any_generation(&extents).await)
        } else {
            let grants = given.map(|it| it.grant()).collect::<Result<Vec<_>>>()?;
            change(ledger, context, async |it| it.free(&grants).await)
        };
        freed.map(drop)
    })
}

/// Frees those grants that are still held whole, with their generations, and skips the others. So it can
/// be repeated at any later time. `freed` gets the number of handles, and may be NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn trove_ledger_free_if_held(
    ledger: Option<&trove_ledger>,
    context: Option<&trove_ledger_context>,
    grants: *const trove_ledger_grant,
    count: usize,
    freed: Option<&mut MaybeUninit<u64>>,
) -> trove_ledger_status {
    status_of(|| {
        store(freed, || {
            let grants =
                unsafe { handles::grants("grants", grants, count, trove_ledger_grant::grant) }?;
            change(ledger, context, async |it| it.free_if_held(&grants).await)
        })
    })
}

/// Gives all of these handles or none to the owner `to`, or with NULL to no owner.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn trove_ledger_transfer(
    ledger: Option<&trove_ledger>,
    context: Option<&trove_ledger_context>,
    grants: *const trove_ledger_grant,
    count: usize,
    to: *const c_char,
) -> trove_ledger_status {
    status_of(|| {
        let handles =
            unsafe { handles::grants("grants", grants, count, trove_ledger_grant::named) }?;
        let to = unsafe { optional_text("to", to) }?;
        change(ledger, context, async |it| it.transfer(handles, to).await).map(drop)
    })
}

/// Where a handle is.
#[repr(i32)]
pub enum trove_ledger_state {
    /// The ledger does not cover it.
    TROVE_LEDGER_STATE_OUTSIDE = 0,
    /// It is ready to be allocated or claimed.
    TROVE_LEDGER_STATE_FREE = 1,
    /// Someone holds it.
    TROVE_LEDGER_STATE_ALLOCATED = 2,
    /// It was freed, and is free again after the next rotation.
    TROVE_LEDGER_STATE_RECENTLY_FREED = 3,
    /// It was freed, and is free again one rotation later.
    TROVE_LEDGER_STATE_OVERFLOW = 4,
}

/// What the ledger knows of one handle. Later releases may add fields at the end.
#[repr(C)]
pub struct trove_ledger_resolution {
    /// Where it is.
    pub state: trove_ledger_state,
    /// Whether only a claim can take it.
    pub reserved: bool,
    /// 0 unless it is allocated.
    pub generation: u64,
    /// NULL unless it has one.
    pub owner: *const c_char,
}

/// Finds out where a handle is now.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_resolve(
    ledger: Option<&trove_ledger>,
    context: Option<&trove_ledger_context>,
    handle: u64,
    resolution: Option<&mut MaybeUninit<*mut trove_ledger_resolution>>,
) -> trove_ledger_status {
    status_of(|| {
        let (resolution, handle) = (result("resolution", resolution)?, handles::handle(handle)?);
        let found = read(ledger, context, async |it| it.resolve(handle).await)?;
        let owner = found.owner.as_deref();
        let mut block =
            Block::new(Block::room::<trove_ledger_resolution>(1) + Block::room_for_name(owner))?;
        *resolution = block.reserve(1)[0].write(trove_ledger_resolution {
            state: match found.list {
                None => TROVE_LEDGER_STATE_OUTSIDE,
                Some(List::Free) => TROVE_LEDGER_STATE_FREE,
                Some(List::Allocated) => TROVE_LEDGER_STATE_ALLOCATED,
                Some(List::RecentlyFreed) => TROVE_LEDGER_STATE_RECENTLY_FREED,
                Some(List::Overflow) => TROVE_LEDGER_STATE_OVERFLOW,
            },
            reserved: found.reserved,
            generation: found.generation.map_or(0, |it| it.get()),
            owner: block.add_name(owner),
        });
        Ok(())
    })
}
