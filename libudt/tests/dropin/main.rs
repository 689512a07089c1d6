//! Programs built against the installed libudt, run on the drop-in.

mod abi;
mod controllers;
mod differential;
mod examples;
mod gridftp;
mod support;
