//! `getsockopt` and `setsockopt`.
//!
//! Like libudt, they go by the option's type and never read the length: the SDK's own examples pass wrong ones.

use std::ffi::{c_int, c_void};
use std::num::NonZeroU64;
use std::ptr::{self, NonNull};
use std::time::Duration;

use libc::linger;
use longhaul_socket::{ErrorCode, Setting, Socket, Status};

use crate::arguments::milliseconds;
use crate::controller;
use crate::failure::{Result, ffi_call, required};
use crate::shim::int;
use crate::table::{self, Entry};

const UDT_MSS: c_int = 0;
const UDT_SNDSYN: c_int = 1;
const UDT_RCVSYN: c_int = 2;
const UDT_CC: c_int = 3;
const UDT_FC: c_int = 4;
const UDT_SNDBUF: c_int = 5;
const UDT_RCVBUF: c_int = 6;
const UDT_LINGER: c_int = 7;
const UDP_SNDBUF: c_int = 8;
const UDP_RCVBUF: c_int = 9;
const UDT_RENDEZVOUS: c_int = 12;
const UDT_SNDTIMEO: c_int = 13;
const UDT_RCVTIMEO: c_int = 14;
const UDT_REUSEADDR: c_int = 15;
const UDT_MAXBW: c_int = 16;
const UDT_STATE: c_int = 17;
const UDT_EVENT: c_int = 18;
const UDT_SNDDATA: c_int = 19;
const UDT_RCVDATA: c_int = 20;

const MAX_MSS: u32 = 1 << 16;
/// What the IP, UDP and UDT headers take of the MSS.
const HEADERS: u32 = 44;

#[unsafe(export_name = "_ZN3UDT10setsockoptEii6UDTOptPKvi")]
unsafe extern "C" fn setsockopt(
    socket: c_int,
    _level: c_int,
    option: c_int,
    value: *mut c_void,
    _length: c_int,
) -> c_int {
    ffi_call(|| {
        let entry = table::find_any(socket)?;
        if entry.socket.status() == Status::Broken {
            return Err(ErrorCode::ConnectionLost.into());
        }
        // SAFETY: the program vouches for its pointers.
        entry.socket.set(unsafe { setting(option, required(NonNull::new(value))?) }?)?;
        Ok(0)
    })
}

/// # Safety
/// `value` points to the type that the manual gives for `option`.
unsafe fn setting(option: c_int, value: NonNull<c_void>) -> Result<Setting> {
    // SAFETY: each option reads its own type.
    unsafe {
        let flag = || value.cast::<u8>().read() != 0;
        let number = || value.cast::<c_int>().read_unaligned();
        // The socket treats zero as it should a negative size.
        let size = || u32::try_from(number()).unwrap_or(0);
        Ok(match option {
            UDT_MSS => Setting::Mss(size().min(MAX_MSS)),
            UDT_SNDSYN => Setting::BlockingSend(flag()),
            UDT_RCVSYN => Setting::BlockingReceive(flag()),
            UDT_CC => Setting::Congestion(controller::congestion(value.cast())?),
            UDT_FC => Setting::FlightLimit(size()),
            UDT_SNDBUF => Setting::SendBuffer(size() as usize),
            UDT_RCVBUF => Setting::ReceiveBuffer(size() as usize),
            UDT_LINGER => Setting::Linger(linger_time(value.cast().read_unaligned())),
            UDP_SNDBUF => Setting::UdpSendBuffer(size() as usize),
            UDP_RCVBUF => Setting::UdpReceiveBuffer(size() as usize),
            UDT_RENDEZVOUS => Setting::Rendezvous(flag()),
            UDT_SNDTIMEO => Setting::SendTimeout(milliseconds(number())),
            UDT_RCVTIMEO => Setting::ReceiveTimeout(milliseconds(number())),
            UDT_REUSEADDR => Setting::ReuseAddress(flag()),
            UDT_MAXBW => Setting::MaxBandwidth(bandwidth(value.cast().read_unaligned())),
            _ => return Err(ErrorCode::InvalidOperation.into()),
        })
    }
}

fn linger_time(linger: linger) -> Duration {
    Duration::from_secs(if linger.l_onoff == 0 { 0 } else { linger.l_linger.try_into().unwrap_or(0) })
}

fn bandwidth(bytes_per_second: i64) -> Option<NonZeroU64> {
    NonZeroU64::new(bytes_per_second.try_into().ok()?)
}

enum Value {
    Flag(bool),
    Int(c_int),
    Long(i64),
    Linger(linger),
    Pointer(*mut c_void),
}

#[unsafe(export_name = "_ZN3UDT10getsockoptEii6UDTOptPvPi")]
unsafe extern "C" fn getsockopt(
    socket: c_int,
    _level: c_int,
    option: c_int,
    target: *mut c_void,
    length: *mut c_int,
) -> c_int {
    /// # Safety
    /// `target` has room for a `T`.
    unsafe fn store<T>(target: NonNull<c_void>, value: T) -> c_int {
        // SAFETY: the caller vouches for the room.
        unsafe { target.cast().write_unaligned(value) };
        int(size_of::<T>())
    }

    ffi_call(|| {
        let value = value(&*table::find_any(socket)?, option)?;
        let (target, length) = (required(NonNull::new(target))?, required(NonNull::new(length))?);
        // SAFETY: the program vouches for its pointers, and each option writes its own type.
        unsafe {
            length.write(match value {
                Value::Flag(value) => store(target, value),
                Value::Int(value) => store(target, value),
                Value::Long(value) => store(target, value),
                Value::Linger(value) => store(target, value),
                Value::Pointer(value) => store(target, value),
            });
        }
        Ok(0)
    })
}

fn value(entry: &Entry, option: c_int) -> Result<Value> {
    let (socket, options) = (&entry.socket, entry.socket.options());
    let timeout = |limit: Option<Duration>| Value::Int(limit.map_or(-1, |limit| int(limit.as_millis())));
    // libudt counts packets here, though its manual speaks of a size.
    let packets = |bytes: usize| Value::Int(int(bytes.div_ceil((options.mss - HEADERS) as usize)));
    Ok(match option {
        UDT_MSS => Value::Int(int(agreed_mss(socket).unwrap_or(options.mss))),
        UDT_SNDSYN => Value::Flag(options.blocking_send),
        UDT_RCVSYN => Value::Flag(options.blocking_receive),
        UDT_CC if entry.status() == Status::Init => return Err(ErrorCode::NotBound.into()),
        UDT_CC => Value::Pointer(entry.controller().map_or(ptr::null_mut(), |ccc| ccc.cast())),
        UDT_FC => Value::Int(int(options.flight_limit)),
        UDT_SNDBUF => Value::Int(int(options.send_buffer())),
        UDT_RCVBUF => Value::Int(int(options.receive_buffer())),
        UDT_LINGER => {
            let seconds = int(options.linger.as_secs());
            Value::Linger(linger { l_onoff: (seconds > 0).into(), l_linger: seconds })
        }
        UDP_SNDBUF => Value::Int(int(options.udp_send_buffer)),
        UDP_RCVBUF => Value::Int(int(options.udp_receive_buffer)),
        UDT_RENDEZVOUS => Value::Flag(options.rendezvous),
        UDT_SNDTIMEO => timeout(options.send_timeout),
        UDT_RCVTIMEO => timeout(options.receive_timeout),
        UDT_REUSEADDR => Value::Flag(options.reuse_address),
        UDT_MAXBW => Value::Long(options.max_bandwidth.map_or(-1, |limit| limit.get().cast_signed())),
        UDT_STATE => Value::Int(entry.status() as c_int),
        UDT_EVENT => Value::Int(socket.events().bits().cast_signed()),
        UDT_SNDDATA => packets(socket.unacknowledged()),
        UDT_RCVDATA => packets(socket.unread()),
        _ => return Err(ErrorCode::InvalidOperation.into()),
    })
}

fn agreed_mss(socket: &Socket) -> Option<u32> {
    Some(socket.statistics().ok()?.gauges.mss)
}
