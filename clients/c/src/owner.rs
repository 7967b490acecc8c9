//! Owners: starting, leases and reconciling.

use std::{ffi::c_char, mem::MaybeUninit, ptr};

use ::trove_ledger::{
    Grant, Owner,
    client::{self, Standing},
};

use self::trove_ledger_standing::*;
use crate::{
    arguments::*,
    context::trove_ledger_context,
    handles::{self, trove_ledger_extent, trove_ledger_grant},
    ledger::trove_ledger,
    results::*,
    runtime::{Effect, Hosted},
    status::{Result, status_of, trove_ledger_status},
};

/// One incarnation of an owner of handles, such as one run of a node.
pub struct trove_ledger_owner {
    hosted: Hosted<Owner>,
    ledger: trove_ledger,
}

impl trove_ledger_owner {
    fn of(argument: Option<&Self>) -> Result<&Hosted<Owner>> {
        Hosted::of("owner", argument.map(|it| &it.hosted))
    }
}

fn call<T>(
    owner: Option<&trove_ledger_owner>,
    context: Option<&trove_ledger_context>,
    effect: Effect,
    call: impl AsyncFnOnce(&Owner) -> client::Result<T>,
) -> Result<T> {
    let Hosted { inner, runtime } = trove_ledger_owner::of(owner)?;
    runtime.run(context, effect, call(inner))
}

/// Begins a new incarnation of the owner of this name. The server refuses the older ones from now on,
/// and what they held waits for `trove_ledger_owner_reconcile`.
///
/// `lease_ms` is 0 for no lease, or else at least 1,000. A lease is renewed in the background for as long as
/// the owner or a pool of it lives. When it runs out, ALL of the owner's handles are freed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn trove_ledger_owner_start(
    ledger: Option<&trove_ledger>,
    context: Option<&trove_ledger_context>,
    name: *const c_char,
    lease_ms: u64,
    owner: Option<&mut MaybeUninit<Option<Box<trove_ledger_owner>>>>,
) -> trove_ledger_status {
    status_of(|| {
        let (owner, ledger) = (result("owner", owner)?, trove_ledger::of(ledger)?);
        // Not under the context's timeout, which the owner would keep for all its later calls.
        let unstarted = ledger.inner.owner(unsafe { text("name", name) }?);
        let started =
            ledger.runtime.run(context, Effect::Change, unstarted.start(duration(lease_ms)))?;
        let acting = trove_ledger(ledger.host(started.ledger().clone()));
        *owner =
            Some(Box::new(trove_ledger_owner { hosted: ledger.host(started), ledger: acting }));
        Ok(())
    })
}

/// The ledger, with every change made as this owner. Open the owner's pools on it. It lasts as long as
/// the owner. Do not pass it to `trove_ledger_destroy`.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_owner_ledger(
    owner: Option<&trove_ledger_owner>,
) -> *const trove_ledger {
    owner.map_or(ptr::null(), |owner| &owner.ledger)
}

/// The number of this incarnation.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_owner_incarnation(owner: Option<&trove_ledger_owner>) -> u64 {
    owner.and_then(|owner| owner.hosted.inner.incarnation()).unwrap_or(0)
}

/// A flag for reconciling: it changes nothing.
pub const TROVE_LEDGER_DRY_RUN: u64 = 1;

/// What reconciling did. The counts are exact, but each list is cut off at 1,024 more extents than
/// `in_use` has. Later releases may add fields at the end.
#[repr(C)]
pub struct trove_ledger_reconciled {
    /// How many handles the owner held and did not use.
    pub freed: u64,
    /// Those handles, lowest first.
    pub freed_extents: *const trove_ledger_extent,
    /// How many extents.
    pub freed_extent_count: usize,
    /// How many handles it uses and does not hold with that generation. It must stop using them.
    pub missing: u64,
    /// Those handles, lowest first.
    pub missing_extents: *const trove_ledger_extent,
    /// How many extents.
    pub missing_extent_count: usize,
}

/// Frees what the owner held when it was started, but for `in_use`, which may be in any order and of any
/// length. Gather that after the start, and never from a scan that failed. Handles that the owner has got
/// since its start are never freed. After a failure, repeat it with the same handles.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn trove_ledger_owner_reconcile(
    owner: Option<&trove_ledger_owner>,
    context: Option<&trove_ledger_context>,
    in_use: *const trove_ledger_grant,
    count: usize,
    flags: u64,
    reconciled: Option<&mut MaybeUninit<*mut trove_ledger_reconciled>>,
) -> trove_ledger_status {
    status_of(|| {
        let reconciled = result("reconciled", reconciled)?;
        let in_use =
            unsafe { handles::grants("in_use", in_use, count, trove_ledger_grant::named) }?;
        let done = match known_flags(flags, TROVE_LEDGER_DRY_RUN)? {
            0 => call(owner, context, Effect::Change, async |it| it.reconcile(in_use).await)?,
            _ => call(owner, context, Effect::None, async |it| it.reconcile_dry_run(in_use).await)?,
        };
        let (freed, missing) = (done.freed_extents, done.missing_extents);
        let room = Block::room::<trove_ledger_extent>;
        let mut block = Block::new(
            Block::room::<trove_ledger_reconciled>(1) + room(freed.len()) + room(missing.len()),
        )?;
        *reconciled = block.reserve(1)[0].write(trove_ledger_reconciled {
            freed: done.freed,
            freed_extent_count: freed.len(),
            freed_extents: block.add(freed.into_iter().map(Into::into)),
            missing: done.missing,
            missing_extent_count: missing.len(),
            missing_extents: block.add(missing.into_iter().map(Into::into)),
        });
        Ok(())
    })
}

/// For objects that are older than the ledger, or that a power cut has brought back: claims those of
/// their handles that are free, and takes those that have no owner. `taken` gets them, lowest first.
///
/// It passes over those that the owner holds already, and those that wait out the reuse delay: keep them
/// out of use, and ask again. If another owner holds one, it returns `TROVE_LEDGER_NOT_OWNER` and
/// changes nothing. After any other failure, repeat it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn trove_ledger_owner_take_over(
    owner: Option<&trove_ledger_owner>,
    context: Option<&trove_ledger_context>,
    extents: *const trove_ledger_extent,
    extent_count: usize,
    taken: Option<&mut MaybeUninit<*mut trove_ledger_extent>>,
    count: Option<&mut MaybeUninit<usize>>,
) -> trove_ledger_status {
    status_of(|| {
        let taken = ArrayResult::new("taken", taken, count)?;
        let extents = unsafe { handles::extents("extents", extents, extent_count) }?;
        taken.fill(call(owner, context, Effect::Change, async |it| it.take_over(&extents).await)?)
    })
}

/// Lists the owner's handles, lowest first, with the stock of its pools.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_owner_grants(
    owner: Option<&trove_ledger_owner>,
    context: Option<&trove_ledger_context>,
    grants: Option<&mut MaybeUninit<*mut trove_ledger_grant>>,
    count: Option<&mut MaybeUninit<usize>>,
) -> trove_ledger_status {
    status_of(|| {
        let grants = ArrayResult::new("grants", grants, count)?;
        let held = call(owner, context, Effect::None, async |it| {
            let (mut listing, mut held) = (it.extents().await?, Vec::new());
            while let Some(listed) = listing.next().await? {
                held.extend(listed.generation.map(|it| Grant::new(listed.extent, it)));
            }
            Ok(held)
        })?;
        grants.fill(held)
    })
}

/// Whether an incarnation may use its handles, as far as this client knows.
#[repr(i32)]
pub enum trove_ledger_standing {
    /// Its lease is running, or it has none and no call has been refused.
    TROVE_LEDGER_STANDING_GOOD = 0,
    /// No renewal has been answered for a whole term. This turns good again if the server was only down.
    TROVE_LEDGER_STANDING_IN_DOUBT = 1,
    /// The server has refused it, or this is a forked child. Start again, and reconcile.
    TROVE_LEDGER_STANDING_LOST = 2,
}

/// The owner's standing. It makes no call.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_owner_standing(
    owner: Option<&trove_ledger_owner>,
) -> trove_ledger_standing {
    match trove_ledger_owner::of(owner).map(|owner| owner.inner.standing()) {
        Ok(Standing::Good) => TROVE_LEDGER_STANDING_GOOD,
        Ok(Standing::InDoubt) => TROVE_LEDGER_STANDING_IN_DOUBT,
        _ => TROVE_LEDGER_STANDING_LOST,
    }
}

/// Waits until the standing is not good, and returns why. With a lease, that is no later than the server
/// frees the handles, even if it cannot be reached. Only `context` ends the wait otherwise.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_owner_wait_until_lost(
    owner: Option<&trove_ledger_owner>,
    context: Option<&trove_ledger_context>,
) -> trove_ledger_status {
    status_of(|| call(owner, context, Effect::None, async |it| Err(it.lost().await)))
}

/// Renews the lease now. With no lease, it checks that this is still the running incarnation, and shows
/// operators that the node is alive.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_owner_renew(
    owner: Option<&trove_ledger_owner>,
    context: Option<&trove_ledger_context>,
) -> trove_ledger_status {
    status_of(|| call(owner, context, Effect::None, Owner::renew).map(drop))
}

/// Frees all of the owner's handles, which ends the incarnation. `freed` gets their number, and may be
/// NULL.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_owner_release_all(
    owner: Option<&trove_ledger_owner>,
    context: Option<&trove_ledger_context>,
    freed: Option<&mut MaybeUninit<u64>>,
) -> trove_ledger_status {
    status_of(|| store(freed, || call(owner, context, Effect::Change, Owner::release_all)))
}

/// Destroys what `trove_ledger_owner_start` made. The owner keeps its handles, until any lease runs out.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_owner_destroy(owner: Option<Box<trove_ledger_owner>>) {
    if let Some(owner) = owner {
        let trove_ledger_owner { hosted, ledger } = *owner;
        ledger.0.destroy();
        hosted.destroy();
    }
}
