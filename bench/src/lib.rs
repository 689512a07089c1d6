//! Longhaul's lab: two sites, the wire between them, and the programs that run there.
//!
//! Tests and benchmarks share it. Whatever it makes belongs to a value and goes when that value is
//! dropped or the process dies, so any number of labs can run side by side.
//!
//! This crate is not a stable interface.

mod emulator;
mod gateway;
pub mod gridftp;
mod lab;
pub mod libudt;
pub mod load;

pub use emulator::{
    CoDel, Conditions, Counters, DelaySteps, Direction, EcnFault, Emulator, Loss, Policer, Rate, Reordering,
    Trace,
};
pub use gateway::{
    BridgePair, Config, Datapath, DatapathStatus, Footprint, Gateway, Key, PEER_NAME, PeerStatus, Route,
    Session, Status, TunnelEnd, TunnelPair, TunnelPlan,
};
pub use lab::{
    Family, INTERFACE, Lab, LabBuilder, Nic, PATIENCE, Process, Protocol, Scratch, Site, UdpCounters,
    skips_test, wait_until,
};
pub use nix::sys::signal::Signal;
