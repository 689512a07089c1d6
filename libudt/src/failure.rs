//! How a call fails: it returns -1, and leaves a code and a message as its thread's last error.

use std::ffi::c_int;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Mutex, MutexGuard, PoisonError};

use longhaul_socket::{Error, ErrorCode};

use crate::shim::{self, Exception};

const UNKNOWN: c_int = -1;

pub(crate) type Result<T> = std::result::Result<T, Failure>;

/// An error, with the code that libudt gives in its place.
pub(crate) struct Failure {
    code: ErrorCode,
    error: Error,
    /// What the drop-in has to add to the message.
    reason: Option<&'static str>,
}

impl Failure {
    pub(crate) fn because(code: ErrorCode, reason: &'static str) -> Self {
        Self { reason: Some(reason), ..code.into() }
    }

    /// Programs know libudt's codes, even where they are not its manual's.
    pub(crate) fn remap(self, manual_code: ErrorCode, libudt_code: ErrorCode) -> Self {
        if self.code == manual_code { Self { code: libudt_code, ..self } } else { self }
    }
}

impl<E: Into<Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        let error = error.into();
        Self { code: error.code(), error, reason: None }
    }
}

/// Runs the body of an exported function. No panic gets past it.
pub(crate) fn ffi_call<T: From<i8>>(call: impl FnOnce() -> Result<T>) -> T {
    use ErrorCode::{ReceiveWouldBlock, SendWouldBlock, TimedOut};
    match catch_unwind(AssertUnwindSafe(call)) {
        Ok(Ok(value)) => return value,
        // Event loops meet these all the time and never read the message, so it is left for later.
        Ok(Err(Failure { code: code @ (SendWouldBlock | ReceiveWouldBlock | TimedOut), .. })) => {
            shim::longhaul_udt_set_error(code as c_int);
        }
        Ok(Err(Failure { code, error, reason: Some(reason) })) => {
            record(code as c_int, &format!("{error}: {reason}"))
        }
        Ok(Err(Failure { code, error, reason: None })) => record(code as c_int, &error.to_string()),
        Err(_) => record(UNKNOWN, "Longhaul's libudt has met a bug; standard error has the details"),
    }
    T::from(-1)
}

fn record(code: c_int, message: &str) {
    // SAFETY: the exception is this thread's own, and the text is copied.
    unsafe {
        shim::longhaul_udt_set_message(shim::longhaul_udt_set_error(code), message.as_ptr(), message.len())
    }
}

/// A caught panic must not fail every later call, and leaves no table half changed.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The target of a pointer that must not be null.
pub(crate) fn required<T>(target: Option<T>) -> Result<T> {
    Ok(target.ok_or(ErrorCode::InvalidParameter)?)
}

/// Gives a message to an exception that has none.
#[unsafe(no_mangle)]
unsafe extern "C" fn longhaul_udt_describe(exception: *mut Exception, code: c_int, errno: c_int) {
    let message = match ErrorCode::from_repr(code) {
        None if code == 0 => "no error".to_owned(),
        None => format!("unknown error {code}"),
        Some(code) if errno > 0 => format!("{code}: {}", io::Error::from_raw_os_error(errno)),
        Some(code) => code.to_string(),
    };
    // SAFETY: the shim passes the exception whose method is running, and the text is copied.
    unsafe { shim::longhaul_udt_set_message(exception, message.as_ptr(), message.len()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    unsafe extern "C" {
        #[link_name = "_ZN3UDT17getlasterror_codeEv"]
        safe fn last_code() -> c_int;
    }

    #[test]
    fn a_panic_becomes_an_error() {
        assert_eq!(ffi_call::<c_int>(|| panic!("on purpose")), -1);
        assert_eq!(last_code(), UNKNOWN);
    }
}
