//! The socket library on loopback, without privileges.

mod asynchronous;
mod congestion;
mod files;
mod lifecycle;
mod messages;
mod options;
mod readiness;
mod streams;
mod support;
