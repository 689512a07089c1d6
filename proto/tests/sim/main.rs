//! Whole connections on a virtual clock.

mod app;
mod buffer;
mod classes;
mod congestion;
mod cubic;
mod ecn;
mod extensions;
mod faults;
mod isolation;
mod lanes;
mod link;
mod liveness;
mod logging;
mod mock;
mod recovery;
mod rogue;
mod security;
mod streams;
mod udt;
mod upkeep;
mod world;
