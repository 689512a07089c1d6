//! One program on both libraries: they differ in what differences.txt lists, and in nothing else.

use std::sync::LazyLock;

use longhaul_bench::libudt::{Library, Program};
use longhaul_bench::{PATIENCE, Process, Site};

use crate::support::{OURS, STOCK, source};

const DIFFERENCES: &str = include_str!("differences.txt");

static DIFFERENTIAL: LazyLock<Program> =
    LazyLock::new(|| Program::compile(&source("differential/main.cpp")).unwrap());

fn start(part: &str, library: &Library) -> Process {
    DIFFERENTIAL.spawn_on(library, &Site::HOST, [part]).unwrap()
}

/// The lines under `[part]`.
fn listed(part: &str) -> Vec<&'static str> {
    let heading = format!("[{part}]");
    let section = DIFFERENCES.lines().skip_while(|line| *line != heading).skip(1);
    section.take_while(|line| !line.is_empty()).filter(|line| !line.starts_with('#')).collect()
}

fn compare(part: &str) {
    let [stock, ours] = [start(part, &STOCK), start(part, &OURS)].map(|run| run.finish(PATIENCE).unwrap());
    assert!(!stock.is_empty() && stock.lines().count() == ours.lines().count(), "{stock}\n{ours}");
    let mut found = Vec::new();
    for (stock, ours) in stock.lines().zip(ours.lines()).filter(|(stock, ours)| stock != ours) {
        let (case, _) = stock.split_once(": ").unwrap();
        found.push(format!("{stock} -> {}", ours.strip_prefix(&format!("{case}: ")).unwrap_or(ours)));
    }
    assert!(found == listed(part), "the differences are now:\n[{part}]\n{}", found.join("\n"));
}

macro_rules! parts {
    ($($part:ident),*) => {$(
        #[test]
        fn $part() {
            compare(stringify!($part));
        }
    )*};
}
parts!(errors, lifecycle, options, setup, failures, streams, messages, files, epoll, select, forks);

/// For the parts on which stock crashes or hangs, so that there is nothing to compare with.
fn check_alone(part: &str) {
    let log = start(part, &OURS).finish(PATIENCE).unwrap();
    assert!(log.lines().eq(listed(part)), "{log}");
}

#[test]
fn hazards() {
    check_alone("hazards");
}

#[test]
fn a_child_fails_on_sockets_that_its_parent_has_bound() {
    check_alone("bound_before_fork");
}

#[test]
fn the_environment_chooses_the_controller_of_a_program_that_sets_none() {
    let mut run = start("environment", &OURS);
    assert!(run.wait(PATIENCE).unwrap().success(), "{}", run.stderr());
    assert!(run.stdout().lines().eq(listed("environment")), "{}", run.stdout());
    assert!(run.stderr().contains(r#"LONGHAUL_UDT_CONGESTION must be "model" or "udt", not "cubic""#));
}
