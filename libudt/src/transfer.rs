//! Sending and receiving, of streams and of messages.

use std::ffi::c_int;

use longhaul_socket::{Delivery, ErrorCode, Socket};

use crate::arguments::{borrow, borrow_mut, milliseconds};
use crate::failure::{Result, ffi_call};
use crate::shim::int;
use crate::table;

#[unsafe(export_name = "_ZN3UDT4sendEiPKcii")]
unsafe extern "C" fn send(socket: c_int, bytes: *const u8, length: c_int, _flags: c_int) -> c_int {
    // SAFETY: the program vouches for its pointers.
    ffi_call(|| Ok(int(table::find(socket)?.socket.send(unsafe { borrow(bytes, length) }?)?)))
}

#[unsafe(export_name = "_ZN3UDT7sendmsgEiPKciib")]
unsafe extern "C" fn sendmsg(
    socket: c_int,
    bytes: *const u8,
    length: c_int,
    ttl: c_int,
    in_order: bool,
) -> c_int {
    ffi_call(|| {
        let entry = table::find(socket)?;
        // SAFETY: the program vouches for its pointers.
        let message = unsafe { borrow(bytes, length) }?;
        entry.socket.send_message(message, Delivery { ttl: milliseconds(ttl), in_order })?;
        Ok(int(message.len()))
    })
}

#[unsafe(export_name = "_ZN3UDT4recvEiPcii")]
unsafe extern "C" fn recv(socket: c_int, buffer: *mut u8, length: c_int, _flags: c_int) -> c_int {
    // SAFETY: the program vouches for its pointers.
    ffi_call(|| receive(socket, unsafe { borrow_mut(buffer, length) }?, Socket::recv))
}

#[unsafe(export_name = "_ZN3UDT7recvmsgEiPci")]
unsafe extern "C" fn recvmsg(socket: c_int, buffer: *mut u8, length: c_int) -> c_int {
    // SAFETY: the program vouches for its pointers.
    ffi_call(|| receive(socket, unsafe { borrow_mut(buffer, length) }?, Socket::recv_message))
}

fn receive(
    socket: c_int,
    buffer: &mut [u8],
    take: fn(&Socket, &mut [u8]) -> longhaul_socket::Result<usize>,
) -> Result<c_int> {
    match take(&table::find(socket)?.socket, buffer)? {
        // libudt has no end of file, and its programs would take 0 for a reason to try again.
        0 if !buffer.is_empty() => Err(ErrorCode::ConnectionLost.into()),
        length => Ok(int(length)),
    }
}
