//! The plain UDT4 stream connection, wire compatible with libudt 4.11.
//!
//! A [`Dialer`] or a [`Request`] settles the terms, and a [`Connection`] carries the stream.

mod arrivals;
mod closing;
mod connection;
mod dialer;
mod listener;
mod liveness;
mod loss_reports;
mod outcomes;
mod receiver;
mod sender;
mod terms;

pub use connection::Connection;
pub use dialer::Dialer;
pub use listener::{Request, screen};
pub use terms::{Config, Terms};
