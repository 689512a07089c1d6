//! The three messages that a SOCKS5 client sends.

#![cfg_attr(fuzzing, no_main)]

#[allow(dead_code, reason = "only the parsers take input")]
#[path = "../../control/src/ingress/socks5/wire.rs"]
mod wire;

use std::fmt::Debug;

use wire::{MAX_LEN, Parsed};

longhaul_fuzz::target!(run);

fn run(bytes: &[u8]) {
    check(wire::parse_greeting, bytes);
    check(wire::parse_login, bytes);
    check(wire::parse_connect, bytes);
}

/// However TCP cuts the bytes up, the verdict is the same, and it comes within `MAX_LEN` of them.
fn check<T: Debug + PartialEq>(parse: fn(&[u8]) -> Parsed<T>, bytes: &[u8]) {
    let verdict = parse(bytes);
    let Some(decided_at) = (0..=bytes.len()).find(|&len| parse(&bytes[..len]) != Ok(None)) else {
        return assert!(bytes.len() < MAX_LEN);
    };
    assert!(decided_at <= MAX_LEN);
    assert_eq!(parse(&bytes[..decided_at]), verdict);
    if let Ok(Some((_, len))) = verdict {
        assert_eq!(len, decided_at);
    }
}
