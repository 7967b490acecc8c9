//! Preparing the process to live within its resource limits, and to say which one it has met.

use crate::store::shortage::memory_is_limited;

/// Must be called before any thread is started.
#[allow(unsafe_code)]
pub fn prepare() {
    // A write beyond `ulimit -f` then fails with an error, where the signal kills without a word.
    // SAFETY: no handler is installed, so no code runs in the signal's context.
    unsafe {
        libc::signal(libc::SIGXFSZ, libc::SIG_IGN);
    }
    // glibc reserves 64 MiB for each thread's arena, and what is freed in one stays reserved.
    if memory_is_limited() {
        #[cfg(all(target_os = "linux", target_env = "gnu"))]
        // SAFETY: `mallopt` takes two integers, and there is no other thread.
        unsafe {
            libc::mallopt(libc::M_ARENA_MAX, 1);
        }
    }
}

/// Makes glibc give large buffers back to the system when they are freed.
///
/// By default it raises this threshold as it goes, and then keeps sled's 1 MiB buffers and those of
/// large requests for good: 37 MB rather than 17 MB of heap at a million extents.
#[allow(unsafe_code)]
pub fn return_large_buffers() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: `mallopt` takes two integers, and no other thread has been started yet.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 128 << 10);
    }
}
