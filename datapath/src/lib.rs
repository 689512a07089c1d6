//! Pinned workers that move bytes between TCP sockets and UDT packets.
//!
//! Each worker is one thread that owns its frames, its ports, its io_uring and its flows. The control plane
//! holds a [`Datapath`], which talks to the workers by messages and reads their counters.
//!
//! This crate serves Longhaul's own control plane; it is not a stable interface.

mod counters;
mod error;
mod frame;
mod handle;
mod ip;
mod mailbox;
mod netlink;
mod port;
mod reactor;
mod routes;
mod select;
mod settings;
mod sys;
mod target;
mod tcp;
mod worker;

pub use counters::{Count, Totals};
pub use error::Error;
pub use handle::Datapath;
pub use settings::{Bridge, Forward, Mode, Peer, PeerStatus, Preference, Report, Settings};
pub use target::{Answer, Filter, Resolver, Target};
