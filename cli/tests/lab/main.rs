//! The `longhaul` binary from end to end, in the lab.
//!
//! These are one test binary, so that they link once and share the cores. None asserts a speed.

mod api;
mod bad_input;
mod compat;
mod dialling;
mod faults;
mod flows;
mod hosts;
mod ingress;
mod libudt;
mod lifecycle;
mod notify;
mod programs;
mod setup;
mod sockets;
mod stalls;
mod support;
mod tunnel;
mod xdp;
mod zero_copy;
