//! Making results for C: out-parameters, strings, and memory that the caller frees.

use std::{
    ffi::{CString, c_char},
    mem::MaybeUninit,
    ptr, slice,
    time::Duration,
};

use crate::{
    arguments::required,
    status::{Failure, Result, TROVE_LEDGER_OTHER},
};

/// Sets an out-parameter to zero or NULL at once, so that a failure never leaves it uninitialised.
#[inline]
pub fn result<'a, T: Default>(
    name: &str,
    place: Option<&'a mut MaybeUninit<T>>,
) -> Result<&'a mut T> {
    required(name, zeroed(place))
}

#[inline]
fn zeroed<T: Default>(place: Option<&mut MaybeUninit<T>>) -> Option<&mut T> {
    place.map(|place| place.write(T::default()))
}

/// Runs `make`, and stores its value in an out-parameter that may be NULL.
pub fn store<T: Default>(
    place: Option<&mut MaybeUninit<T>>,
    make: impl FnOnce() -> Result<T>,
) -> Result {
    let (place, value) = (zeroed(place), make()?);
    if let Some(place) = place {
        *place = value;
    }
    Ok(())
}

/// One line, with no control character.
pub fn c_text(text: &str) -> CString {
    CString::new(text.replace(char::is_control, " ")).unwrap_or_default()
}

pub fn millis(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}

/// Memory from `malloc` that is filled from the front, so that one `free` releases a result and all
/// that it points to.
pub struct Block {
    next: *mut u8,
    left: usize,
}

impl Block {
    const ALIGN: usize = 8;

    /// The bytes that `count` items take, with a zero byte after them in case they are a string.
    pub fn room<T>(count: usize) -> usize {
        (count * size_of::<T>() + 1).next_multiple_of(Self::ALIGN)
    }

    /// The caller frees the block through its pointer to the first items that are added.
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

/// The two out-parameters for an array and its length.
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
