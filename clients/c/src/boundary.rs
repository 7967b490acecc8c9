//! Reading arguments from C, and making results for it.

use std::{
    ffi::{CStr, CString, OsStr, c_char},
    mem::MaybeUninit,
    os::unix::ffi::OsStrExt,
    ptr, slice,
    time::Duration,
};

use crate::status::{Failure, Result, TROVE_LEDGER_OTHER};

/// More than any struct of options will have, so that a `size` that was never set is noticed.
const MAX_OPTIONS_BYTES: usize = 4096;

#[inline]
pub fn required<T>(name: &str, argument: Option<T>) -> Result<T> {
    argument.ok_or_else(|| Failure::invalid(&format!("{name} is NULL")))
}

/// A place for a result. It holds zero or NULL from now on, so that it does after a failure.
#[inline]
pub fn result<'a, T: Default>(
    name: &str,
    place: Option<&'a mut MaybeUninit<T>>,
) -> Result<&'a mut T> {
    required(name, optional_result(place))
}

#[inline]
pub fn optional_result<T: Default>(place: Option<&mut MaybeUninit<T>>) -> Option<&mut T> {
    place.map(|place| place.write(T::default()))
}

/// Stores what `make` gives, if the caller wants it.
pub fn store<T: Default>(
    place: Option<&mut MaybeUninit<T>>,
    make: impl FnOnce() -> Result<T>,
) -> Result {
    let (place, value) = (optional_result(place), make()?);
    if let Some(place) = place {
        *place = value;
    }
    Ok(())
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
            Err(Failure::invalid(&format!("{count} is no length for {name}")))
        }
        _ => required(
            name,
            (!pointer.is_null()).then(|| unsafe { slice::from_raw_parts(pointer, count) }),
        ),
    }
}

/// A struct that begins with its own size, as any release's header declares it. Fields that the
/// caller does not know are zero, and those that this library does not know must be.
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

/// One line, with no control character.
pub fn c_text(text: &str) -> CString {
    CString::new(text.replace(char::is_control, " ")).unwrap_or_default()
}

pub fn millis(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}

/// `None` for 0.
pub fn duration(millis: u64) -> Option<Duration> {
    (millis > 0).then(|| Duration::from_millis(millis))
}

/// Memory from `malloc` that is filled from the front, so that one `free` releases a result and all
/// that it points to.
pub struct Block {
    next: *mut u8,
    left: usize,
}

impl Block {
    const ALIGN: usize = 8;

    /// What `count` items take, with a zero after them, which ends a string.
    pub fn room<T>(count: usize) -> usize {
        (count * size_of::<T>() + 1).next_multiple_of(Self::ALIGN)
    }

    /// The first items that are added are what the caller frees.
    pub fn new(bytes: usize) -> Result<Self> {
        let next = unsafe { libc::calloc(1, bytes) }.cast::<u8>();
        if next.is_null() {
            let message = format!("there is no memory for a result of {bytes} bytes");
            return Err(Failure::new(TROVE_LEDGER_OTHER, &message).in_doubt(true));
        }
        Ok(Self { next, left: bytes })
    }

    /// Room for items that are written later, since they point to what follows them.
    pub fn reserve<'a, T>(&mut self, count: usize) -> &'a mut [MaybeUninit<T>] {
        const { assert!(align_of::<T>() <= Self::ALIGN) };
        let (start, bytes) = (self.next, Self::room::<T>(count));
        self.left = self.left.checked_sub(bytes).expect("the block was sized for this");
        unsafe {
            self.next = start.add(bytes);
            slice::from_raw_parts_mut(start.cast(), count)
        }
    }

    pub fn add<T>(&mut self, items: impl ExactSizeIterator<Item = T>) -> *mut T {
        let places = self.reserve(items.len());
        for (place, item) in places.iter_mut().zip(items) {
            place.write(item);
        }
        places.as_mut_ptr().cast()
    }

    /// NULL for none.
    pub fn add_name(&mut self, name: Option<&str>) -> *const c_char {
        name.map_or(ptr::null(), |name| self.add(name.bytes()).cast())
    }

    pub fn room_for_name(name: Option<&str>) -> usize {
        name.map_or(0, |name| Self::room::<u8>(name.len()))
    }

    /// A result that points to nothing.
    pub fn of<T>(items: impl ExactSizeIterator<Item = T>) -> Result<*mut T> {
        Ok(Self::new(Self::room::<T>(items.len()))?.add(items))
    }
}

/// The places for an array and its length.
pub struct ArrayResult<'a, T>(&'a mut *mut T, &'a mut usize);

impl<'a, T> ArrayResult<'a, T> {
    pub fn new(
        name: &str,
        items: Option<&'a mut MaybeUninit<*mut T>>,
        count: Option<&'a mut MaybeUninit<usize>>,
    ) -> Result<Self> {
        let (items, count) = (result(name, items), result("count", count));
        Ok(Self(items?, count?))
    }

    pub fn fill<S: Into<T>>(self, items: Vec<S>) -> Result {
        let count = items.len();
        self.set(Block::of(items.into_iter().map(Into::into))?, count)
    }

    pub fn set(self, items: *mut T, count: usize) -> Result {
        (*self.0, *self.1) = (items, count);
        Ok(())
    }
}
