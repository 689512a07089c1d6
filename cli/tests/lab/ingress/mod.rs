//! Forwards and proxies, and how they change while a gateway runs.

mod balancing;
mod failover;
mod forwards;
mod proxies;
mod reload;
mod support;
mod transparent;
