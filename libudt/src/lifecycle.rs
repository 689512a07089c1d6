//! The calls from `socket` to `close`.

use std::ffi::c_int;
use std::os::fd::{BorrowedFd, FromRawFd, OwnedFd};

use libc::{SOCK_DGRAM, SOCK_STREAM, sockaddr};
use longhaul_control::socket::ErrorCode::*;
use longhaul_control::socket::{Kind, Status};
use socket2::{SockRef, Type};

use crate::address::Family;
use crate::failure::{Failure, Result, answer, required};
use crate::table;

/// The value of `UDTSTATUS` for a descriptor that stands for nothing.
const NONEXIST: c_int = 9;

#[unsafe(export_name = "_ZN3UDT6socketEiii")]
extern "C" fn socket(family: c_int, kind: c_int, _protocol: c_int) -> c_int {
    answer(|| match kind {
        SOCK_STREAM => table::open(Family::new(family)?, Kind::Stream),
        SOCK_DGRAM => table::open(Family::new(family)?, Kind::Messages),
        _ => Err(InvalidParameter.into()),
    })
}

#[unsafe(export_name = "_ZN3UDT4bindEiPK8sockaddri")]
unsafe extern "C" fn bind(socket: c_int, name: *const sockaddr, length: c_int) -> c_int {
    binding(|| {
        let entry = table::find(socket)?;
        // SAFETY: the program vouches for its pointers.
        Ok(entry.socket.bind(unsafe { entry.family.read(name, length) }?)?)
    })
}

#[unsafe(export_name = "_ZN3UDT5bind2Eii")]
unsafe extern "C" fn bind2(socket: c_int, udp: c_int) -> c_int {
    binding(|| {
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

fn binding(bind: impl FnOnce() -> Result<()>) -> c_int {
    answer(|| bind().map(|()| 0).map_err(|failure| failure.recoded(AlreadyBound, InvalidOperation)))
}

/// # Safety
/// The descriptor stays open for as long as the result is used.
pub(crate) unsafe fn system_socket<'a>(descriptor: c_int) -> Result<BorrowedFd<'a>> {
    // SAFETY: it is not -1, and the caller vouches for the rest.
    required((descriptor >= 0).then(|| unsafe { BorrowedFd::borrow_raw(descriptor) }))
}

#[unsafe(export_name = "_ZN3UDT6listenEii")]
extern "C" fn listen(socket: c_int, backlog: c_int) -> c_int {
    answer(|| match table::find(socket)?.socket.listen(backlog.try_into().unwrap_or(0)) {
        Ok(()) => Ok(0),
        Err(error) => Err(Failure::from(error).recoded(AlreadyConnected, NotBound)),
    })
}

#[unsafe(export_name = "_ZN3UDT6acceptEiP8sockaddrPi")]
unsafe extern "C" fn accept(socket: c_int, name: *mut sockaddr, length: *mut c_int) -> c_int {
    answer(|| {
        required((name.is_null() || !length.is_null()).then_some(()))?;
        let listener = table::find(socket)?;
        let accepted = listener.socket.accept();
        let accepted =
            accepted.map_err(|error| Failure::from(error).recoded(RendezvousCannotListen, NotListening))?;
        if !name.is_null() {
            // SAFETY: the program vouches for its pointers.
            unsafe { listener.family.write(accepted.peer_addr()?, name, length) }?;
        }
        Ok(table::insert(accepted, listener.family))
    })
}

#[unsafe(export_name = "_ZN3UDT7connectEiPK8sockaddri")]
unsafe extern "C" fn connect(socket: c_int, name: *const sockaddr, length: c_int) -> c_int {
    answer(|| {
        let entry = table::find(socket)?;
        // SAFETY: the program vouches for its pointers.
        entry.socket.connect(unsafe { entry.family.read(name, length) }?)?;
        Ok(0)
    })
}

#[unsafe(export_name = "_ZN3UDT5closeEi")]
extern "C" fn close(socket: c_int) -> c_int {
    answer(|| table::close(socket).map(|()| 0))
}

#[unsafe(export_name = "_ZN3UDT11getpeernameEiP8sockaddrPi")]
unsafe extern "C" fn getpeername(socket: c_int, name: *mut sockaddr, length: *mut c_int) -> c_int {
    answer(|| {
        let entry = table::find(socket).map_err(|failure| failure.recoded(InvalidSocket, NotConnected))?;
        if entry.socket.status() != Status::Connected {
            return Err(NotConnected.into());
        }
        // SAFETY: the program vouches for its pointers.
        unsafe { entry.family.write(entry.socket.peer_addr()?, name, length) }.map(|()| 0)
    })
}

#[unsafe(export_name = "_ZN3UDT11getsocknameEiP8sockaddrPi")]
unsafe extern "C" fn getsockname(socket: c_int, name: *mut sockaddr, length: *mut c_int) -> c_int {
    answer(|| {
        let entry = table::find(socket)?;
        let address = entry
            .socket
            .local_addr()
            .map_err(|error| Failure::from(error).recoded(NotBound, NotConnected))?;
        // SAFETY: the program vouches for its pointers.
        unsafe { entry.family.write(address, name, length) }.map(|()| 0)
    })
}

#[unsafe(export_name = "_ZN3UDT12getsockstateEi")]
extern "C" fn getsockstate(socket: c_int) -> c_int {
    answer(|| Ok(table::find(socket).map_or(NONEXIST, |entry| entry.socket.status() as c_int)))
}
