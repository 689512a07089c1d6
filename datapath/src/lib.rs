//! Pinned workers that move bytes between TCP sockets and UDT packets.
//!
//! Each worker is one thread that owns its frames, its ports, its io_uring and its flows. The control plane
//! holds a [`Datapath`], which talks to the workers by messages and reads their counters.
//!
//! This crate serves Longhaul's own control plane; it is not a stable interface.

mod application;
mod counters;
mod dispatcher;
mod error;
mod frame;
mod handle;
mod ip;
mod mailbox;
mod netlink;
mod port;
mod reactor;
mod request;
mod select;
mod settings;
pub mod socket;
mod staffing;
mod status;
pub mod survey;
mod sys;
mod target;
mod tcp;
mod watcher;
mod worker;

pub use application::Application;
pub use counters::{Count, Totals};
pub use error::Error;
pub use handle::{Datapath, listen_tcp};
pub use request::{FlowDirection, FlowState, FlowStatus, Reply, Request};
pub use settings::{Bridge, Mode, Peer, Preference, Report, Settings};
pub use status::{PeerStatus, Traffic};
pub use target::{Answer, Filter, Policy, Resolver, ServiceAnswer, Services, Target};
pub use tcp::Cap;
