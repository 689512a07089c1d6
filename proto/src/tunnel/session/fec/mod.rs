//! Forward error correction: repair packets over runs of data packets, for when a retransmission would come too late.
//!
//! A run is protected if an application is waiting for it and nothing follows to hide the wait: the packets
//! of sparse streams, and the last round trip's worth before the sender falls idle. On a clean path, none is.

mod decoder;
mod encoder;
mod planner;

pub(super) use decoder::Decoder;
pub(super) use encoder::Encoder;

/// The most data packets in one run.
const MAX_RUN: u64 = 255;
/// How far behind the newest packet a run may start. The receiver keeps somewhat more.
const MAX_REACH: u64 = 1536;
