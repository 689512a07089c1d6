//! Longhaul's control plane: configuration, keys, peers and the local API.

pub mod api;
mod clients;
pub mod config;
mod entrances;
pub mod gateway;
mod invalid;
pub mod keys;
mod resolver;
pub mod socket;
#[doc(hidden)]
pub mod survey;
mod text;

pub use gateway::{Gateway, StartError};
pub use invalid::Invalid;
