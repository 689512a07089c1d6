//! Takes packets to the worker that they belong to, when the NIC's hash has brought them to another.
//!
//! Frames belong to one worker, so the bytes are copied; but all of a turn's go in one message.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use longhaul_proto::{Discard, Path};

use super::{Context, job};
use crate::port::{Intake, Received};

/// Bytes that one worker may have on their way to another.
const BACKLOG: usize = 16 << 20;
/// What a packet costs besides its bytes, with its share of a message.
const OVERHEAD: usize = 256;

#[derive(Default)]
struct Bundle {
    bytes: Vec<u8>,
    /// Each packet's path, ECN mark and end in `bytes`.
    packets: Vec<(Path, bool, usize)>,
}

/// By the worker that they are for.
#[derive(Default)]
pub(super) struct Strays(Vec<(Bundle, Arc<AtomicUsize>)>);

impl Strays {
    pub(super) fn push(&mut self, owner: usize, stray: &Received) -> Result<(), Discard> {
        if owner >= self.0.len() {
            self.0.resize_with(owner + 1, Default::default);
        }
        let (bundle, under_way) = &mut self.0[owner];
        if under_way.load(Relaxed) >= BACKLOG {
            return Err(Discard::NoRoom);
        }
        bundle.bytes.extend_from_slice(&stray.datagram);
        bundle.packets.push((stray.path, stray.congested, bundle.bytes.len()));
        Ok(())
    }

    pub(super) fn hand_over(&mut self, context: &Context) {
        for ((bundle, under_way), owner) in self.0.iter_mut().zip(context.workers.iter()) {
            if bundle.packets.is_empty() {
                continue;
            }
            let (Bundle { bytes, packets }, under_way) = (std::mem::take(bundle), under_way.clone());
            let cost = bytes.len() + packets.len() * OVERHEAD;
            under_way.fetch_add(cost, Relaxed);
            owner.post(job(move |worker| {
                under_way.fetch_sub(cost, Relaxed);
                let mut start = 0;
                let copy_in = |(path, congested, end)| {
                    let datagram =
                        worker.context.ports.copy_in(&bytes[std::mem::replace(&mut start, end)..end]);
                    Received { path, congested, datagram }
                };
                let mut intake: Intake = packets.into_iter().map(copy_in).collect();
                worker.dispatch_all(&mut intake.drain(), true);
            }));
        }
    }
}
