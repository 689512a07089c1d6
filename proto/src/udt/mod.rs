//! The plain UDT4 connection, wire compatible with libudt 4.11.
//!
//! A [`Dialer`], a [`Request`] or a [`Rendezvous`] negotiates the parameters, and a [`Connection`] carries a stream
//! or messages.

mod arrival_rate;
mod assembly;
mod attempt;
mod ccc;
mod closing;
mod connection;
mod dialer;
mod listener;
mod liveness;
mod loss_reports;
mod message_ttl;
mod negotiation;
mod outcomes;
mod receiver;
mod rendezvous;
mod sender;
mod timeouts;

pub use ccc::{
    AnyController, Ccc, Counts, CustomMessage, DataPacket, Event, Gauges, LossList, Statistics, Timers,
};
pub use connection::Connection;
pub use dialer::Dialer;
pub use listener::{Request, screen};
pub use message_ttl::Delivery;
pub use negotiation::{Config, Kind, Negotiated};
pub use rendezvous::{Rendezvous, is_rendezvous};
