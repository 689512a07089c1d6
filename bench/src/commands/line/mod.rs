//! `serve` and `run`: a tunnel between two real machines, with its data made and checked in the workers.
//!
//! The two agree on a test over TCP, with keys that they make for it, and `run` then asks for a sample each second.

mod applications;
mod dialogue;
mod engine;
mod report;
pub(crate) mod run;
pub(crate) mod serve;

pub(crate) use report::{Figures, Report};

/// For the dialogue over TCP, and for the test over UDP.
const DEFAULT_PORT: u16 = 9700;
