//! Keys, values, parents and references of handles.

use std::{
    ffi::{c_char, c_void},
    mem::MaybeUninit,
};

use ::trove_ledger::{
    Named,
    client::{Binding, BindingUpdate, NewBinding},
};

use crate::{
    arguments::*,
    context::trove_ledger_context,
    handles::trove_ledger_grant,
    ledger::{change, read, trove_ledger},
    results::*,
    status::{Failure, Result, TROVE_LEDGER_KEY_NOT_FOUND, status_of, trove_ledger_status},
};

/// A flag for `trove_ledger_get_or_allocate`: it adds a reference if the handle is not new, so that the
/// caller has one either way.
pub const TROVE_LEDGER_ACQUIRE: u64 = 1;
/// A flag for `trove_ledger_bind`: it removes the parent.
pub const TROVE_LEDGER_NO_PARENT: u64 = 2;

/// What to attach to a handle. A key or a value is up to 4,096 bytes of any kind.
#[repr(C)]
#[derive(Default)]
pub struct trove_ledger_binding_fields {
    /// `sizeof(trove_ledger_binding_fields)`.
    pub size: usize,
    /// No two handles of a ledger have the same.
    pub key: *const c_void,
    /// Its length.
    pub key_size: usize,
    /// It means nothing to the ledger.
    pub value: *const c_void,
    /// Its length.
    pub value_size: usize,
    /// An allocated handle, or 0.
    pub parent: u64,
    /// The parent's, or 0 for any.
    pub parent_generation: u64,
    /// `TROVE_LEDGER_ACQUIRE`, `TROVE_LEDGER_NO_PARENT` or 0.
    pub flags: u64,
}

/// The fields that are set.
struct Fields<'a> {
    key: Option<&'a [u8]>,
    value: Option<&'a [u8]>,
    parent: Option<Named>,
    has_flag: bool,
}

/// `flag` is the only one that the call accepts.
unsafe fn read_fields<'a>(
    pointer: *const trove_ledger_binding_fields,
    flag: u64,
) -> Result<Fields<'a>> {
    let given = unsafe { sized("fields", pointer) }?;
    let bytes = |name, pointer: *const c_void, size| {
        let bytes = unsafe { array(name, pointer.cast(), size) };
        bytes.map(|bytes| (!pointer.is_null()).then_some(bytes))
    };
    Ok(Fields {
        key: bytes("key", given.key, given.key_size)?,
        value: bytes("value", given.value, given.value_size)?,
        parent: (given.parent != 0)
            .then(|| one(given.parent, given.parent_generation))
            .transpose()?,
        has_flag: known_flags(given.flags, flag)? != 0,
    })
}

fn one(handle: u64, generation: u64) -> Result<Named> {
    trove_ledger_grant::one(handle, generation).named()
}

/// What is attached to an allocated handle. Later releases may add fields at the end.
#[repr(C)]
pub struct trove_ledger_binding {
    /// The handle and its generation.
    pub grant: trove_ledger_grant,
    /// A zero byte follows it, so that text can be used as a string.
    pub key: *const c_char,
    /// Its length, which is 0 if there is none.
    pub key_size: usize,
    /// A zero byte follows it too.
    pub value: *const c_char,
    /// Its length.
    pub value_size: usize,
    /// All zero if it has none, or that one has been freed.
    pub parent: trove_ledger_grant,
    /// At least 1.
    pub references: u64,
    /// NULL unless it has one.
    pub owner: *const c_char,
}

fn room(binding: &Binding) -> usize {
    Block::room::<trove_ledger_binding>(1)
        + Block::room::<u8>(binding.key.len())
        + Block::room::<u8>(binding.value.len())
        + Block::room_for_name(binding.owner.as_deref())
}

fn add(block: &mut Block, binding: Binding) -> *mut trove_ledger_binding {
    block.reserve(1)[0].write(trove_ledger_binding {
        grant: binding.grant.into(),
        key_size: binding.key.len(),
        key: block.add(binding.key.into_iter()).cast(),
        value_size: binding.value.len(),
        value: block.add(binding.value.into_iter()).cast(),
        parent: binding.parent.map(Into::into).unwrap_or_default(),
        references: binding.references,
        owner: block.add_name(binding.owner.as_deref()),
    })
}

fn in_own_block(binding: Binding) -> Result<*mut trove_ledger_binding> {
    Ok(add(&mut Block::new(room(&binding))?, binding))
}

/// Finds the handle that has the key. If there is none, it allocates and binds one in the same step, so
/// callers that race get the same handle. `created` tells which, and may be NULL. The handle is not given
/// back if the call is cut short.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn trove_ledger_get_or_allocate(
    ledger: Option<&trove_ledger>,
    context: Option<&trove_ledger_context>,
    fields: *const trove_ledger_binding_fields,
    grant: Option<&mut MaybeUninit<trove_ledger_grant>>,
    created: Option<&mut MaybeUninit<bool>>,
) -> trove_ledger_status {
    status_of(|| {
        store(created, || {
            let grant = result("grant", grant)?;
            let fields = unsafe { read_fields(fields, TROVE_LEDGER_ACQUIRE) }?;
            let mut new = NewBinding::new(required("key", fields.key)?)
                .value(fields.value.unwrap_or_default());
            if let Some(parent) = fields.parent {
                new = new.parent(parent);
            }
            if fields.has_flag {
                new = new.acquire();
            }
            let found = change(ledger, context, async |it| it.get_or_allocate(new).await)?;
            *grant = found.grant.into();
            Ok(found.created)
        })
    })
}

/// Changes what is attached to a handle. A key or value that is NULL, and a parent of 0, stay as they
/// are. An empty key removes the key.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn trove_ledger_bind(
    ledger: Option<&trove_ledger>,
    context: Option<&trove_ledger_context>,
    handle: u64,
    generation: u64,
    fields: *const trove_ledger_binding_fields,
) -> trove_ledger_status {
    status_of(|| {
        let (handle, mut update) = (one(handle, generation)?, BindingUpdate::default());
        let fields = unsafe { read_fields(fields, TROVE_LEDGER_NO_PARENT) }?;
        if let Some(key) = fields.key {
            update = update.key(key);
        }
        if let Some(value) = fields.value {
            update = update.value(value);
        }
        update = match (fields.parent, fields.has_flag) {
            (None, false) => update,
            (None, true) => update.no_parent(),
            (Some(parent), false) => update.parent(parent),
            (Some(_), true) => {
                return Err(Failure::invalid("give a parent or TROVE_LEDGER_NO_PARENT, not both"));
            }
        };
        change(ledger, context, async |it| it.bind(handle, update).await)
    })
}

/// Reads what is attached to a handle, which must be allocated.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_get_binding(
    ledger: Option<&trove_ledger>,
    context: Option<&trove_ledger_context>,
    handle: u64,
    generation: u64,
    binding: Option<&mut MaybeUninit<*mut trove_ledger_binding>>,
) -> trove_ledger_status {
    status_of(|| {
        let (binding, handle) = (result("binding", binding)?, one(handle, generation)?);
        *binding = in_own_block(read(ledger, context, async |it| it.binding(handle).await)?)?;
        Ok(())
    })
}

/// Finds the binding that has this key, or returns `TROVE_LEDGER_KEY_NOT_FOUND`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn trove_ledger_look_up(
    ledger: Option<&trove_ledger>,
    context: Option<&trove_ledger_context>,
    key: *const c_void,
    key_size: usize,
    binding: Option<&mut MaybeUninit<*mut trove_ledger_binding>>,
) -> trove_ledger_status {
    status_of(|| {
        let binding = result("binding", binding)?;
        let key: &[u8] = unsafe { array("key", key.cast(), key_size) }?;
        let none = || Failure::new(TROVE_LEDGER_KEY_NOT_FOUND, "no handle has that key");
        let found = read(ledger, context, async |it| it.look_up(key).await)?;
        *binding = in_own_block(found.ok_or_else(none)?)?;
        Ok(())
    })
}

/// Lists the bindings of the owner of this name, or with NULL all of them, lowest handle first. The result
/// is an array of pointers.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn trove_ledger_list_bindings(
    ledger: Option<&trove_ledger>,
    context: Option<&trove_ledger_context>,
    owner: *const c_char,
    bindings: Option<&mut MaybeUninit<*mut *mut trove_ledger_binding>>,
    count: Option<&mut MaybeUninit<usize>>,
) -> trove_ledger_status {
    status_of(|| {
        let bindings = ArrayResult::new("bindings", bindings, count)?;
        let owner = unsafe { optional_text("owner", owner) }?;
        let all = read(ledger, context, async |it| {
            let mut listing = match owner {
                Some(name) => it.owner(name).bindings().await?,
                None => it.bindings().await?,
            };
            let mut all = Vec::new();
            while let Some(binding) = listing.next().await? {
                all.push(binding);
            }
            Ok(all)
        })?;
        let pointers = Block::room::<*mut trove_ledger_binding>(all.len());
        let mut block = Block::new(pointers + all.iter().map(room).sum::<usize>())?;
        let places = block.reserve::<*mut trove_ledger_binding>(all.len());
        for (place, binding) in places.iter_mut().zip(all) {
            place.write(add(&mut block, binding));
        }
        bindings.set(places.as_mut_ptr().cast(), places.len())
    })
}

/// Adds a reference to a handle, which starts with one. `references` gets how many it has, and may be NULL.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_acquire(
    ledger: Option<&trove_ledger>,
    context: Option<&trove_ledger_context>,
    handle: u64,
    generation: u64,
    references: Option<&mut MaybeUninit<u64>>,
) -> trove_ledger_status {
    status_of(|| {
        store(references, || {
            let handle = one(handle, generation)?;
            change(ledger, context, async |it| it.acquire(handle).await)
        })
    })
}

/// Drops a reference to a handle, and frees it with the last. `references` gets how many are left, and may
/// be NULL.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_release(
    ledger: Option<&trove_ledger>,
    context: Option<&trove_ledger_context>,
    handle: u64,
    generation: u64,
    references: Option<&mut MaybeUninit<u64>>,
) -> trove_ledger_status {
    status_of(|| {
        store(references, || {
            let handle = one(handle, generation)?;
            change(ledger, context, async |it| it.release(handle).await)
        })
    })
}
