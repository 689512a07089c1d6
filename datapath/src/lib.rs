//! Pinned workers that move bytes between TCP sockets and UDT packets.
//!
//! Each worker is one thread that owns its frames, its sockets, its reactor and its flows. The control plane
//! holds a [`Datapath`], which sends the workers commands and reads their counters.
//!
//! The modules are listed from the bottom up, and each imports only those before it.
//!
//! This crate serves Longhaul's own control plane; it is not a stable interface.

// The system.
mod sys;

mod buffer;

// Plain data that the control plane gives and gets.
mod request;

mod status;

mod counters;

mod settings;

mod error;

// What runs in a worker.
mod net;

pub mod socket;

mod command;

mod flow;

mod transport;

mod worker;

// What runs beside the workers.
mod topology;

mod plan;

mod monitor;

mod balancer;

mod handle;

mod socket_host;

pub mod probe;

pub use counters::{Count, Totals};
pub use error::Error;
pub use handle::{Datapath, listen_tcp};
pub use request::{
    Answer, Application, Cap, Classes, Filter, Policy, Reply, Request, Resolver, ServiceAnswer, Services,
    Target,
};
pub use settings::{Bridge, DeviceReport, Keepalive, Mode, Peer, Preference, Report, Settings};
pub use socket_host::SocketHost;
pub use status::{ClassStatus, FlowDirection, FlowState, FlowStatus, PeerStatus, Traffic};
pub use sys::reactor::ReactorKind;
