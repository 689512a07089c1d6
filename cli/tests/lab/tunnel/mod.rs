//! What only tunnels do. What they share with bridges is tested beside the bridges.

mod access;
mod ecn;
mod isolation;
mod lanes;
mod limits;
mod misbehaviour;
mod paths;
mod peers;
mod programs;
mod rogue;
mod secrecy;
mod tap;
