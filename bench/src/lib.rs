//! Longhaul's lab, WAN emulator and benchmarks.
