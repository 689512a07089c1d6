//! A program's subclasses of `CCC`: how long their objects live, and what they can ask of their connection.

mod subclass;

use std::collections::HashMap;
use std::ffi::c_int;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::NonNull;
use std::slice;
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, Weak};

use longhaul_socket::{Congestion, Control, CustomMessage, ErrorCode};

use self::subclass::Subclass;
use crate::failure::{Result, lock};
use crate::shim::{self, Ccc, CccFactory, Packet};

/// The upper half of the first word of a user-defined packet.
const USER_DEFINED: u32 = 0xFFFF << 16;

/// By their sockets' descriptors. A controller is made before `accept` has returned its socket.
static INSTANCES: LazyLock<Mutex<HashMap<c_int, Weak<Instance>>>> = LazyLock::new(Mutex::default);

/// Our copy of the program's factory.
struct Factory(NonNull<CccFactory>);

// SAFETY: libudt too uses and deletes factories on its own threads.
unsafe impl Send for Factory {}

impl Drop for Factory {
    fn drop(&mut self) {
        // SAFETY: the copy is ours alone.
        unsafe { shim::longhaul_udt_factory_delete(self.0.as_ptr()) }
    }
}

/// # Safety
/// `factory` points to a `CCCVirtualFactory`.
pub(crate) unsafe fn congestion(factory: NonNull<CccFactory>) -> Result<Congestion> {
    // SAFETY: the caller vouches for it.
    let copy = NonNull::new(unsafe { shim::longhaul_udt_factory_clone(factory.as_ptr()) });
    let factory = Mutex::new(Factory(copy.ok_or(ErrorCode::NoMemory)?));
    Ok(Congestion::custom(move |control| {
        // SAFETY: the copy is alive, and the lock keeps other threads out.
        let ccc = unsafe { shim::longhaul_udt_ccc_create(lock(&factory).0.as_ptr()) };
        let instance = Arc::new(Instance { ccc, control });
        lock(&INSTANCES).insert(instance.socket(), Arc::downgrade(&instance));
        Subclass::new(instance)
    }))
}

/// One connection's `CCC` object.
pub(crate) struct Instance {
    pub(crate) ccc: *mut Ccc,
    control: Control,
}

// SAFETY: only the worker calls the object's callbacks. Other threads pass its address on, or delete it last.
unsafe impl Send for Instance {}
// SAFETY: as above.
unsafe impl Sync for Instance {}

impl Instance {
    pub(crate) fn of(socket: c_int) -> Option<Arc<Self>> {
        lock(&INSTANCES).get(&socket)?.upgrade()
    }

    fn socket(&self) -> c_int {
        self.control.socket_id().cast_signed()
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        lock(&INSTANCES).remove(&self.socket());
        // SAFETY: this was its last user.
        unsafe { shim::longhaul_udt_ccc_delete(self.ccc) }
    }
}

/// The list of controllers, locked for a fork.
pub(crate) struct Frozen(MutexGuard<'static, HashMap<c_int, Weak<Instance>>>);

pub(crate) fn freeze() -> Frozen {
    Frozen(lock(&INSTANCES))
}

impl Frozen {
    /// Their connections stay with the parent.
    pub(crate) fn thaw_in_child(mut self) {
        self.0.clear();
    }
}

/// Converts a control packet's body between the wire's byte order and the host's, in either direction.
fn swap_words(body: &[u8]) -> Vec<u8> {
    let (words, rest) = body.as_chunks();
    words
        .iter()
        .flat_map(|&word| u32::from_be_bytes(word).to_ne_bytes())
        .chain(rest.iter().copied())
        .collect()
}

/// For `CCC`'s own methods, which have no way to fail. Before `init` they do nothing.
pub(crate) fn with_control(socket: c_int, act: impl FnOnce(&Control)) {
    _ = catch_unwind(AssertUnwindSafe(|| Instance::of(socket).map(|instance| act(&instance.control))));
}

#[unsafe(no_mangle)]
unsafe extern "C" fn longhaul_udt_send_custom(socket: c_int, packet: &Packet) {
    let [kind, info, ..] = packet.header;
    // Any other packet would be a forgery of the protocol's own.
    if kind & USER_DEFINED != USER_DEFINED || packet.length > u16::MAX.into() {
        return;
    }
    with_control(socket, |control| {
        let body = if packet.body.is_null() {
            &[]
        } else {
            // SAFETY: the program vouches for its packet.
            unsafe { slice::from_raw_parts(packet.body, packet.length) }
        };
        // By the manual, such a message may be lost.
        _ = control.send_custom_message(&CustomMessage {
            subtype: kind as u16,
            info,
            body: &swap_words(body),
        });
    });
}
