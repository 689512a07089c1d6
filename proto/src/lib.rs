//! UDT4 and the Longhaul tunnel as state machines.
