//! Turns a call's C arguments into Rust values.

use std::ffi::c_int;
use std::os::fd::BorrowedFd;
use std::slice;
use std::time::Duration;

use crate::failure::{Result, required};

/// A time limit. A negative one is none.
pub(crate) fn milliseconds(limit: impl Into<i64>) -> Option<Duration> {
    limit.into().try_into().ok().map(Duration::from_millis)
}

/// # Safety
/// The descriptor stays open for as long as the result is used.
pub(crate) unsafe fn system_socket<'a>(descriptor: c_int) -> Result<BorrowedFd<'a>> {
    // SAFETY: it is not -1, and the caller vouches for the rest.
    required((descriptor >= 0).then(|| unsafe { BorrowedFd::borrow_raw(descriptor) }))
}

/// # Safety
/// `bytes` is null or points to `length` bytes. A negative length counts as none.
pub(crate) unsafe fn borrow<'a>(bytes: *const u8, length: c_int) -> Result<&'a [u8]> {
    let Ok(length @ 1..) = usize::try_from(length) else { return Ok(&[]) };
    // SAFETY: it is not null, and the caller vouches for the rest.
    required((!bytes.is_null()).then(|| unsafe { slice::from_raw_parts(bytes, length) }))
}

/// # Safety
/// As for [`borrow`], and nothing else uses the bytes meanwhile.
pub(crate) unsafe fn borrow_mut<'a>(bytes: *mut u8, length: c_int) -> Result<&'a mut [u8]> {
    let Ok(length @ 1..) = usize::try_from(length) else { return Ok(&mut []) };
    // SAFETY: it is not null, and the caller vouches for the rest.
    required((!bytes.is_null()).then(|| unsafe { slice::from_raw_parts_mut(bytes, length) }))
}
