//! `sendfile` and `recvfile`, on the program's `std::fstream`.

use std::ffi::c_int;
use std::io::{self, Read, Seek, SeekFrom, Write};

use longhaul_socket::{ErrorCode, Socket};

use crate::failure::{Failure, Result, ffi_call, required};
use crate::shim::{self, Fstream};
use crate::table;

/// A stream that the program has lent for the length of a call.
struct Stream(*mut Fstream);

/// A stream does not say why.
fn failed() -> io::Error {
    io::Error::other("the fstream is not open, or has failed")
}

impl Seek for Stream {
    fn seek(&mut self, position: SeekFrom) -> io::Result<u64> {
        let SeekFrom::Start(offset) = position else { return Err(io::ErrorKind::Unsupported.into()) };
        // SAFETY: the stream is alive.
        unsafe { shim::longhaul_udt_file_seek(self.0, offset.cast_signed()) }
            .then_some(offset)
            .ok_or_else(failed)
    }
}

impl Read for Stream {
    /// libudt takes a file that ends too soon for a failure.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        // SAFETY: the stream is alive, and the buffer has that size.
        match unsafe { shim::longhaul_udt_file_read(self.0, buffer.as_mut_ptr(), buffer.len().cast_signed()) }
        {
            0 if !buffer.is_empty() => Err(io::ErrorKind::UnexpectedEof.into()),
            length => length.try_into().map_err(|_| failed()),
        }
    }
}

impl Write for Stream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // SAFETY: the stream is alive, and the slice has that size.
        let written =
            unsafe { shim::longhaul_udt_file_write(self.0, bytes.as_ptr(), bytes.len().cast_signed()) };
        written.then_some(bytes.len()).ok_or_else(failed)
    }

    /// The shim flushes every write.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn longhaul_udt_sendfile(
    socket: c_int,
    file: *mut Fstream,
    offset: Option<&mut i64>,
    size: i64,
) -> i64 {
    transfer(socket, offset, size, |socket, offset, size| {
        Ok(socket.send_file(&mut Stream(file), offset, size)?)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn longhaul_udt_recvfile(
    socket: c_int,
    file: *mut Fstream,
    offset: Option<&mut i64>,
    size: i64,
) -> i64 {
    transfer(socket, offset, size, |socket, offset, size| {
        Ok(socket.recv_file(&mut Stream(file), offset, size)?)
    })
}

fn transfer(
    socket: c_int,
    offset: Option<&mut i64>,
    size: i64,
    copy: impl FnOnce(&Socket, &mut u64, u64) -> Result<u64>,
) -> i64 {
    ffi_call(|| {
        let (entry, offset) = (table::find(socket)?, required(offset)?);
        // A negative offset comes back as it was, to fail in `seek`.
        let mut position = offset.cast_unsigned();
        let copied = copy(&entry.socket, &mut position, size.try_into().unwrap_or(0));
        *offset = position.cast_signed();
        // libudt has one code for whatever goes wrong with a file.
        let others = [ErrorCode::ReadOffset, ErrorCode::Read, ErrorCode::WriteOffset];
        let recode = |failure| {
            others.into_iter().fold(failure, |failure: Failure, code| failure.remap(code, ErrorCode::Write))
        };
        copied.map(u64::cast_signed).map_err(recode)
    })
}
