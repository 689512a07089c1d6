//! What only tunnels do. What they share with bridges is tested beside the bridges.

mod access;
mod lanes;
mod limits;
mod paths;
mod peers;
mod programs;
mod secrecy;
mod tap;
