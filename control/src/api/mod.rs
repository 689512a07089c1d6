//! The local API, as described in `docs/api.md`. The public types are its JSON documents.

mod backend;
mod connect;
mod connection;
mod documents;
#[cfg(test)]
mod frozen;
mod handlers;
mod listener;
mod metrics;
mod routes;
mod server;
mod services;
mod slots;

pub(crate) use self::backend::Daemon;
pub use self::documents::{Class, ClassUse, Flow, Peer, Reload, Session, Status};
pub(crate) use self::server::Server;
pub(crate) use self::services::Services;
