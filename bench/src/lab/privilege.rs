//! What happens to tests when there are no privileges to build a lab.

use std::io::{self, Write};
use std::{env, thread};

use super::Lab;

/// Ends the calling test, visibly, unless it may build a [`Lab`](crate::Lab). With `CI=true` in the
/// environment it fails the test instead, so that a green run always means a complete one.
#[macro_export]
macro_rules! require_root {
    () => {
        if $crate::skips_test() {
            return;
        }
    };
}

#[doc(hidden)]
pub fn skips_test() -> bool {
    if Lab::is_permitted() {
        return false;
    }
    let in_ci = env::var_os("CI").is_some_and(|value| value == "true");
    assert!(!in_ci, "this test needs root to make network namespaces, and CI=true forbids skipping it");
    let test = thread::current();
    // The test harness captures `eprintln!`, but not this.
    let _ = writeln!(io::stderr(), "SKIPPED, needs root: {}", test.name().unwrap_or("a test"));
    true
}
