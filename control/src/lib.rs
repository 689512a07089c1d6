//! UDT4 sockets for Rust programs, and the control plane of the Longhaul gateway.
//!
//! [`socket`] is this crate's whole stable interface, and shows no type of Longhaul's other crates. The hidden
//! module `internal` serves the `longhaul` binary alone, and may change in any release.

mod api;
mod clients;
mod config;
mod entrances;
mod gateway;
mod http1;
#[doc(hidden)]
pub mod internal;
mod invalid;
mod keys;
mod resolver;
pub mod socket;
mod text;

use invalid::Invalid;
