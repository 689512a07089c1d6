//! Log events for each frame of a packet, by which one stream can be followed through loss and recovery.

use tracing::{Level, debug, trace};

use super::protection::PacketProtection;
use crate::log::is_enabled;
use crate::tunnel::wire::{PacketNumber, frames};
use crate::{Buffer, Packet};

/// Logs what has happened to a packet that goes its usual way, at trace level.
#[inline(always)]
pub(super) fn payload(what: &'static str, number: PacketNumber, payload: &[u8]) {
    if is_enabled(Level::TRACE) {
        trace_frames(what, number, payload);
    }
}

/// Logs a step in the recovery of one of our own packets, at debug level. Nothing records which frames a packet
/// holds, so a copy of it is opened.
#[inline(always)]
pub(super) fn sealed<B: Buffer>(
    what: &'static str,
    number: PacketNumber,
    datagram: &Packet<B>,
    protection: &PacketProtection,
) {
    if is_enabled(Level::DEBUG) {
        debug_frames(what, number, datagram, protection);
    }
}

#[cold]
#[inline(never)]
fn trace_frames(what: &'static str, number: PacketNumber, payload: &[u8]) {
    for (header, body) in frames(payload).flatten() {
        let (stream, offset) = (header.stream.0, header.offset.0);
        trace!(stream, kind = ?header.kind, offset, len = body.len(), packet = number.0, "frame {what}");
    }
}

#[cold]
#[inline(never)]
fn debug_frames<B: Buffer>(
    what: &'static str,
    number: PacketNumber,
    datagram: &Packet<B>,
    protection: &PacketProtection,
) {
    // The level may be on for other modules only.
    if !tracing::enabled!(Level::DEBUG) {
        return;
    }
    for (header, body) in frames(&protection.unseal::<B>(number, datagram)).flatten() {
        let (stream, offset) = (header.stream.0, header.offset.0);
        debug!(stream, kind = ?header.kind, offset, len = body.len(), packet = number.0, "frame {what}");
    }
}
