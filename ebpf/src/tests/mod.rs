//! Tests against the running kernel, each in a network namespace of its own.

mod attachment;
mod verdicts;

use std::io::{self, Write};
use std::{env, thread};

use nix::sched::{CloneFlags, unshare};

/// Runs `test` in a new network namespace. Without the privilege it is skipped aloud, or fails in CI.
fn in_namespace(test: impl FnOnce() + Send) {
    let name = thread::current().name().unwrap_or("test").to_owned();
    let enter_and_run = || match unshare(CloneFlags::CLONE_NEWNET) {
        Ok(()) => test(),
        Err(error) if env::var("CI").is_ok_and(|ci| ci == "true") => panic!("{name} needs root: {error}"),
        // Unlike `eprintln!`, this escapes the harness's capture.
        Err(error) => writeln!(io::stderr(), "SKIPPED {name}: needs root ({error})").unwrap(),
    };
    thread::scope(|scope| scope.spawn(enter_and_run).join().unwrap());
}
