//! The plain UDT4 connection, wire compatible with libudt 4.11.
//!
//! A [`Dialer`], a [`Request`] or a [`Rendezvous`] settles the terms, and a [`Connection`] carries a stream
//! or messages.

mod arrival_rate;
mod assembly;
mod attempt;
mod closing;
mod connection;
mod dialer;
mod listener;
mod liveness;
mod loss_reports;
mod message_ttl;
mod outcomes;
mod receiver;
mod rendezvous;
mod sender;
mod terms;
mod timeouts;

pub use connection::Connection;
pub use dialer::Dialer;
pub use listener::{Request, screen};
pub use message_ttl::Delivery;
pub use rendezvous::{Rendezvous, is_rendezvous};
pub use terms::{Config, Kind, Terms};

pub use crate::congestion::ccc::{Counts, CustomMessage, DataPacket, Gauges, LossList, Statistics};
