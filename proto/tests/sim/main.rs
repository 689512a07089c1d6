//! Whole connections on a virtual clock.

mod app;
mod buffer;
mod congestion;
mod cubic;
mod extensions;
mod faults;
mod lanes;
mod link;
mod logging;
mod mock;
mod recovery;
mod rogue;
mod security;
mod streams;
mod udt;
mod upkeep;
mod world;
