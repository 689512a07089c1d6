//! The XDP program that steers UDT packets into AF_XDP sockets, and its loader.
//!
//! The program, `steer.c`, redirects a frame to the socket of its receive queue when it holds a whole UDP
//! datagram, with no IP options or extension headers, for one of the addresses given to
//! [`Steering::set_addresses`]. Of those, `screen.h` drops what no worker would have a use for. Every
//! other frame goes on to the kernel unchanged.
//!
//! It needs Linux 5.18, CAP_BPF and CAP_NET_ADMIN.
//!
//! This crate is not a stable interface.

mod error;
mod link;
mod meters;
mod sessions;
mod steering;
#[cfg(test)]
mod tests;

pub use error::Error;
pub use link::AttachMode;
pub use meters::{CounterMap, Counters, Lengths};
pub use sessions::Sessions;
pub use steering::{Service, Steering};
