//! Recognises a client that is one of the gateway's own dials, so that a flow's count of tunnels survives the turn
//! from a target back into a listener. A forwarding loop would otherwise run until both sites had no descriptors.

use std::hash::BuildHasher;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rustc_hash::FxBuildHasher;

use crate::request::{End, PendingFlow};

/// A flow that has crossed this many tunnels is taken to be going round.
pub(crate) const MAX_HOPS: u8 = 8;

/// By source port, the last connection that was dialled from it: a hash of its ends, and in the lowest byte its
/// flow's hops. All workers share it. Another worker may look a moment too early, and then the count starts afresh.
#[derive(Clone)]
pub(crate) struct Hairpins(Arc<Vec<AtomicU64>>);

impl Default for Hairpins {
    fn default() -> Self {
        Self(Arc::new((0..=u16::MAX).map(|_| AtomicU64::new(0)).collect()))
    }
}

/// The target's address is left out, since the kernel may change it, as it does 0.0.0.0.
fn fingerprint(source: SocketAddr, target_port: u16) -> u64 {
    FxBuildHasher.hash_one((source.ip().to_canonical(), source.port(), target_port)) << u8::BITS
}

impl Hairpins {
    /// A flow that has crossed `hops` tunnels is connecting from `source`.
    pub(super) fn record(&self, source: SocketAddr, target_port: u16, hops: u8) {
        self.0[usize::from(source.port())].store(fingerprint(source, target_port) | u64::from(hops), Relaxed);
    }

    /// How many tunnels a new flow has crossed already. It says so once.
    pub(crate) fn take_hops(&self, flow: &PendingFlow) -> u8 {
        let (End::Socket(socket), Some(source)) = (&flow.end, flow.request.source) else { return 0 };
        let slot = &self.0[usize::from(source.port())];
        let entry = slot.load(Relaxed);
        let is_ours =
            |listener: SocketAddr| entry >> u8::BITS << u8::BITS == fingerprint(source, listener.port());
        if entry == 0 || !socket.local_addr().is_ok_and(|address| address.as_socket().is_some_and(is_ours)) {
            return 0;
        }
        slot.store(0, Relaxed);
        entry as u8
    }
}
