//! The calls from `startup` and `socket` to `close` and `cleanup`.

use std::ffi::c_int;
use std::os::fd::{FromRawFd, OwnedFd};

use libc::{SOCK_DGRAM, SOCK_STREAM, sockaddr};
use longhaul_socket::ErrorCode::*;
use longhaul_socket::Kind;
use socket2::{SockRef, Type};

use crate::address::Family;
use crate::arguments::system_socket;
use crate::failure::{Failure, Result, ffi_call, required};
use crate::table::Entry;
use crate::{epoll, table};

/// The value of `UDTSTATUS` for a descriptor that stands for nothing.
const NONEXIST: c_int = 9;

#[unsafe(export_name = "_ZN3UDT7startupEv")]
extern "C" fn startup() -> c_int {
    ffi_call(|| {
        table::add_user();
        Ok(0)
    })
}

/// The call that matches the first `startup` closes every socket, waits for their data and ends the worker.
#[unsafe(export_name = "_ZN3UDT7cleanupEv")]
extern "C" fn cleanup() -> c_int {
    ffi_call(|| {
        let Some(table) = table::remove_user() else { return Ok(0) };
        for (descriptor, entry) in table.sockets {
            close_entry(descriptor, &entry)?;
        }
        if let Some(stack) = table.stack {
            stack.wait_for_lingering();
        }
        Ok(0)
    })
}

#[unsafe(export_name = "_ZN3UDT6socketEiii")]
extern "C" fn socket(family: c_int, kind: c_int, _protocol: c_int) -> c_int {
    ffi_call(|| match kind {
        SOCK_STREAM => table::open(Family::new(family)?, Kind::Stream),
        SOCK_DGRAM => table::open(Family::new(family)?, Kind::Messages),
        _ => Err(InvalidParameter.into()),
    })
}

#[unsafe(export_name = "_ZN3UDT4bindEiPK8sockaddri")]
unsafe extern "C" fn bind(socket: c_int, name: *const sockaddr, length: c_int) -> c_int {
    bind_call(|| {
        let entry = table::find(socket)?;
        // SAFETY: the program vouches for its pointers.
        Ok(entry.socket.bind(unsafe { entry.family.read(name, length) }?)?)
    })
}

#[unsafe(export_name = "_ZN3UDT5bind2Eii")]
unsafe extern "C" fn bind2(socket: c_int, udp: c_int) -> c_int {
    bind_call(|| {
        let entry = table::find(socket)?;
        // SAFETY: the program vouches for its descriptor. One that is not open only fails the next step.
        let borrowed = unsafe { system_socket(udp) }?;
        required(SockRef::from(&borrowed).r#type().ok().filter(|&kind| kind == Type::DGRAM))?;
        // The engine gets a copy, so that a failure leaves the program its descriptor.
        entry.socket.bind_udp(borrowed.try_clone_to_owned().map_err(|_| Resource)?.into())?;
        // SAFETY: by the manual, a successful call gives the descriptor to the library.
        entry.adopted.get_or_init(|| unsafe { OwnedFd::from_raw_fd(udp) });
        Ok(())
    })
}

fn bind_call(bind: impl FnOnce() -> Result<()>) -> c_int {
    ffi_call(|| bind().map(|()| 0).map_err(|failure| failure.remap(AlreadyBound, InvalidOperation)))
}

#[unsafe(export_name = "_ZN3UDT6listenEii")]
extern "C" fn listen(socket: c_int, backlog: c_int) -> c_int {
    ffi_call(|| match table::find(socket)?.socket.listen(backlog.try_into().unwrap_or(0)) {
        Ok(()) => Ok(0),
        Err(error) => Err(Failure::from(error).remap(AlreadyConnected, NotBound)),
    })
}

#[unsafe(export_name = "_ZN3UDT6acceptEiP8sockaddrPi")]
unsafe extern "C" fn accept(socket: c_int, name: *mut sockaddr, length: *mut c_int) -> c_int {
    ffi_call(|| {
        required((name.is_null() || !length.is_null()).then_some(()))?;
        let listener = table::find(socket)?;
        let accepted = listener.socket.accept();
        let accepted =
            accepted.map_err(|error| Failure::from(error).remap(RendezvousCannotListen, NotListening))?;
        if !name.is_null() {
            // SAFETY: the program vouches for its pointers.
            unsafe { listener.family.write(accepted.peer_addr()?, name, length) }?;
        }
        Ok(table::insert(accepted, listener.family))
    })
}

#[unsafe(export_name = "_ZN3UDT7connectEiPK8sockaddri")]
unsafe extern "C" fn connect(socket: c_int, name: *const sockaddr, length: c_int) -> c_int {
    ffi_call(|| {
        let entry = table::find(socket)?;
        // SAFETY: the program vouches for its pointers.
        entry.socket.connect(unsafe { entry.family.read(name, length) }?)?;
        Ok(0)
    })
}

#[unsafe(export_name = "_ZN3UDT5closeEi")]
extern "C" fn close(socket: c_int) -> c_int {
    ffi_call(|| {
        if let Some(entry) = table::remove(socket)? {
            close_entry(socket, &entry)?;
        }
        Ok(0)
    })
}

fn close_entry(descriptor: c_int, entry: &Entry) -> Result<()> {
    epoll::forget(descriptor, &entry.socket);
    Ok(entry.socket.close()?)
}

#[unsafe(export_name = "_ZN3UDT11getpeernameEiP8sockaddrPi")]
unsafe extern "C" fn getpeername(socket: c_int, name: *mut sockaddr, length: *mut c_int) -> c_int {
    ffi_call(|| {
        let entry = table::find_any(socket).map_err(|failure| failure.remap(InvalidSocket, NotConnected))?;
        let address = entry.addresses().peer.ok_or(NotConnected)?;
        // SAFETY: the program vouches for its pointers.
        unsafe { entry.family.write(address, name, length) }.map(|()| 0)
    })
}

#[unsafe(export_name = "_ZN3UDT11getsocknameEiP8sockaddrPi")]
unsafe extern "C" fn getsockname(socket: c_int, name: *mut sockaddr, length: *mut c_int) -> c_int {
    ffi_call(|| {
        let entry = table::find_any(socket)?;
        let address = entry.addresses().local.ok_or(NotConnected)?;
        // SAFETY: the program vouches for its pointers.
        unsafe { entry.family.write(address, name, length) }.map(|()| 0)
    })
}

#[unsafe(export_name = "_ZN3UDT12getsockstateEi")]
extern "C" fn getsockstate(socket: c_int) -> c_int {
    ffi_call(|| Ok(table::find_any(socket).map_or(NONEXIST, |entry| entry.status() as c_int)))
}
