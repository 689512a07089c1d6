//! Whole connections on a virtual clock.

mod app;
mod bbr;
mod bottleneck;
mod buffer;
mod classes;
mod congestion;
mod cubic;
mod dumbbell;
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
mod trace;
mod udt;
mod upkeep;
mod world;
