//! Whole connections on a virtual clock.

mod app;
mod congestion;
mod cubic;
mod lanes;
mod link;
mod recovery;
mod security;
mod streams;
mod udt;
mod upkeep;
mod world;
