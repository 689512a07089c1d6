//! What the fuzz targets share, and the mock [`peer`] that the lab tests use as well.
//!
//! This crate is not a stable interface.

pub mod host;
pub mod peer;
mod script;

pub use script::Script;

/// Makes a program of a function that takes one input. Built without cargo-fuzz, it runs the files that it is given.
#[macro_export]
macro_rules! target {
    ($run:ident) => {
        #[cfg(fuzzing)]
        libfuzzer_sys::fuzz_target!(|input: &[u8]| $run(input));

        #[cfg(not(fuzzing))]
        fn main() -> std::io::Result<()> {
            std::env::args_os().skip(1).try_for_each(|file| std::fs::read(file).map(|input| $run(&input)))
        }
    };
}
