//! Reading arguments from C. `name` is always the parameter's name in the header, for the error.

use std::{
    ffi::{CStr, OsStr, c_char},
    mem::MaybeUninit,
    os::unix::ffi::OsStrExt,
    ptr, slice,
    time::Duration,
};

use crate::status::{Failure, Result};

/// More than any struct of options will have, so that a `size` that was never set is noticed.
const MAX_OPTIONS_BYTES: usize = 4096;

#[inline]
pub fn required<T>(name: &str, argument: Option<T>) -> Result<T> {
    argument.ok_or_else(|| Failure::invalid(&format!("{name} is NULL")))
}

pub unsafe fn os_string<'a>(pointer: *const c_char) -> Option<&'a OsStr> {
    unsafe { c_string(pointer) }.map(|text| OsStr::from_bytes(text.to_bytes()))
}

unsafe fn c_string<'a>(pointer: *const c_char) -> Option<&'a CStr> {
    (!pointer.is_null()).then(|| unsafe { CStr::from_ptr(pointer) })
}

pub unsafe fn optional_text<'a>(name: &str, pointer: *const c_char) -> Result<Option<&'a str>> {
    let text = unsafe { c_string(pointer) }.map(CStr::to_str).transpose();
    text.map_err(|_| Failure::invalid(&format!("{name} is not UTF-8")))
}

pub unsafe fn text<'a>(name: &str, pointer: *const c_char) -> Result<&'a str> {
    required(name, unsafe { optional_text(name, pointer) }?)
}

pub unsafe fn array<'a, T>(name: &str, pointer: *const T, count: usize) -> Result<&'a [T]> {
    match count {
        0 => Ok(&[]),
        _ if count > isize::MAX as usize / size_of::<T>() => {
            Err(Failure::invalid(&format!("{name} cannot have a length of {count}")))
        }
        _ => required(
            name,
            (!pointer.is_null()).then(|| unsafe { slice::from_raw_parts(pointer, count) }),
        ),
    }
}

/// Reads a struct that begins with its own size, and may be from an older or a newer header. Fields
/// that an older one lacks read as zero. Those that a newer one adds must be zero.
pub unsafe fn sized<T: Default>(name: &str, pointer: *const T) -> Result<T> {
    let size = *required(name, unsafe { pointer.cast::<usize>().as_ref() })?;
    if !(size_of::<usize>()..=MAX_OPTIONS_BYTES).contains(&size) || size % size_of::<usize>() != 0 {
        return Err(Failure::invalid(&format!("{name} has size {size}; set that to its sizeof")));
    }
    let bytes = unsafe { slice::from_raw_parts(pointer.cast::<MaybeUninit<u8>>(), size) };
    let (known, unknown) = bytes.split_at(size.min(size_of::<T>()));
    if unknown.iter().any(|byte| unsafe { byte.assume_init() } != 0) {
        return Err(Failure::invalid(&format!(
            "{name} sets a field that is newer than this library"
        )));
    }
    let mut value = T::default();
    unsafe { ptr::copy_nonoverlapping(known.as_ptr(), (&raw mut value).cast(), known.len()) };
    Ok(value)
}

pub fn known_flags(flags: u64, known: u64) -> Result<u64> {
    match flags & !known {
        0 => Ok(flags),
        unknown => Err(Failure::invalid(&format!("flag {unknown:#x} is not one of this call's"))),
    }
}

/// `None` for 0.
pub fn duration(millis: u64) -> Option<Duration> {
    (millis > 0).then(|| Duration::from_millis(millis))
}
