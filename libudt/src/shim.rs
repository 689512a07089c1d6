//! What the C++ side defines. `shim/rust.h` declares the same.

use std::ffi::{c_int, c_void};
use std::slice;

macro_rules! opaque {
    ($($name:ident),*) => {$(
        #[repr(C)]
        pub(crate) struct $name([u8; 0]);
    )*};
}
opaque!(Ccc, CccFactory, Exception, Fstream);

/// The sockets that a wait is to look at.
#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Sockets {
    first: *const c_int,
    count: usize,
}

impl Sockets {
    pub(crate) fn as_slice(&self) -> &[c_int] {
        // SAFETY: only the shim makes these, from a vector that outlives the call.
        if self.count == 0 { &[] } else { unsafe { slice::from_raw_parts(self.first, self.count) } }
    }
}

/// Where a wait is to put the sockets that it finds.
#[repr(C)]
pub(crate) struct Sink {
    container: *mut c_void,
    add: Option<unsafe extern "C" fn(*mut c_void, c_int)>,
}

impl Sink {
    pub(crate) fn is_wanted(&self) -> bool {
        !self.container.is_null()
    }

    /// Returns how many sockets it has taken: none if the program has not asked.
    pub(crate) fn add(&self, socket: c_int) -> c_int {
        let Some(add) = self.add.filter(|_| self.is_wanted()) else { return 0 };
        // SAFETY: only the shim makes these, from a container that outlives the call and its own function.
        unsafe { add(self.container, socket) };
        1
    }
}

/// What the connection tells a controller before a callback.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Conditions {
    pub(crate) bandwidth: c_int,
    pub(crate) receive_rate: c_int,
    pub(crate) rtt: c_int,
    pub(crate) last_sent: u32,
}

/// What a controller has decided.
#[repr(C)]
pub(crate) struct Decisions {
    pub(crate) period: f64,
    pub(crate) window: f64,
    pub(crate) ack_period: c_int,
    pub(crate) ack_interval: c_int,
    pub(crate) rto: c_int,
}

/// The makings of a `CPacket`.
#[repr(C)]
pub(crate) struct Packet {
    pub(crate) header: [u32; 4],
    pub(crate) body: *const u8,
    pub(crate) length: usize,
}

unsafe extern "C" {
    /// Makes `code` the calling thread's last error, which it returns.
    pub(crate) safe fn longhaul_udt_set_error(code: c_int) -> *mut Exception;
    pub(crate) fn longhaul_udt_set_message(exception: *mut Exception, text: *const u8, length: usize);

    pub(crate) fn longhaul_udt_file_seek(file: *mut Fstream, offset: i64) -> bool;
    pub(crate) fn longhaul_udt_file_read(file: *mut Fstream, buffer: *mut u8, size: isize) -> isize;
    pub(crate) fn longhaul_udt_file_write(file: *mut Fstream, bytes: *const u8, size: isize) -> bool;

    pub(crate) fn longhaul_udt_factory_clone(factory: *mut CccFactory) -> *mut CccFactory;
    pub(crate) fn longhaul_udt_factory_delete(factory: *mut CccFactory);
    pub(crate) fn longhaul_udt_ccc_create(factory: *mut CccFactory) -> *mut Ccc;
    pub(crate) fn longhaul_udt_ccc_delete(ccc: *mut Ccc);
    pub(crate) fn longhaul_udt_ccc_inform(ccc: *mut Ccc, conditions: &Conditions);
    pub(crate) fn longhaul_udt_ccc_decisions(ccc: *const Ccc) -> Decisions;
    pub(crate) fn longhaul_udt_ccc_init(ccc: *mut Ccc, socket: c_int, mss: c_int, max_window: c_int);
    pub(crate) fn longhaul_udt_ccc_close(ccc: *mut Ccc);
    pub(crate) fn longhaul_udt_ccc_on_ack(ccc: *mut Ccc, next_expected: u32);
    pub(crate) fn longhaul_udt_ccc_on_loss(ccc: *mut Ccc, list: *const u32, length: c_int);
    pub(crate) fn longhaul_udt_ccc_on_timeout(ccc: *mut Ccc);
    pub(crate) fn longhaul_udt_ccc_on_sent(ccc: *mut Ccc, packet: &Packet);
    pub(crate) fn longhaul_udt_ccc_on_received(ccc: *mut Ccc, packet: &Packet);
    pub(crate) fn longhaul_udt_ccc_on_custom(ccc: *mut Ccc, packet: &Packet);
}

/// A number as a C `int`, or the largest one.
pub(crate) fn int(number: impl TryInto<c_int>) -> c_int {
    number.try_into().unwrap_or(c_int::MAX)
}
