//! The plain UDT4 connection, wire compatible with libudt 4.11.
//!
//! A [`Dialer`], a [`Request`] or a [`Rendezvous`] settles the terms, and a [`Connection`] carries a stream
//! or messages.

mod arrivals;
mod assembly;
mod attempt;
mod closing;
mod connection;
mod dialer;
mod lifetimes;
mod listener;
mod liveness;
mod loss_reports;
mod outcomes;
mod receiver;
mod rendezvous;
mod sender;
mod statistics;
mod terms;
mod timeouts;
mod views;

pub use connection::Connection;
pub use dialer::Dialer;
pub use lifetimes::Delivery;
pub use listener::{Request, screen};
pub use rendezvous::{Rendezvous, is_rendezvous};
pub use statistics::{Counts, Gauges, Statistics};
pub use terms::{Config, Kind, Terms};
pub use views::{CustomMessage, DataPacket, LossList};
