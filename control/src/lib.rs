//! Longhaul's control plane: configuration, keys, peers and the local API.

pub mod config;
mod invalid;
pub mod keys;
mod text;

pub use invalid::Invalid;
