//! Whole connections on a virtual clock.

mod app;
mod link;
mod udt;
