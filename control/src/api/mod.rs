//! The local API, as described in `docs/api.md`. The public types are its JSON documents.

mod backend;
mod connection;
mod documents;
mod listener;
mod metrics;
mod request;
mod response;
mod routes;
mod server;

pub use self::documents::{DatapathStatus, Peer, Problem, Reload, Session, Status};
pub(crate) use self::server::Server;
