//! UDT4 sockets for Rust programs, and the control plane of the Longhaul gateway.
//!
//! [`socket`] is this crate's whole stable interface, and shows no type of the engine's. The hidden
//! module `internal` serves the `longhaul` binary alone, and may change in any release.

mod api;
mod clients;
mod config;
mod gateway;
mod http1;
mod ingress;
#[doc(hidden)]
pub mod internal;
mod invalid;
mod keys;
mod resolver;
mod text;

use invalid::Invalid;
#[doc(inline)]
pub use longhaul_socket as socket;
