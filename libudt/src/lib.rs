//! A drop-in `libudt.so.0` on [`longhaul_socket`]. `docs/libudt.md` is its manual.
//!
//! Calls that take only C types are exported from here, under the names that C++ gives them. The rest, and the
//! classes, go through the shim in `shim/`. Every pointer that a program passes must be null or valid as the
//! UDT manual describes; that is the safety contract of each exported function.

mod address;
mod arguments;
mod controller;
mod epoll;
mod failure;
mod file;
mod fork;
mod lifecycle;
mod options;
mod select;
mod shim;
mod table;
mod trace;
mod transfer;
