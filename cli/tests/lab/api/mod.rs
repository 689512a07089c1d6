//! The local API, and the commands that use it.

mod access;
mod cat;
mod classes;
mod commands;
mod examples;
mod monitoring;
mod services;
mod streams;

use std::fs;
use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use longhaul_bench::{Config, Datapath, Gateway, PATIENCE, Process, Site};
use serde_json::Value;

use crate::support::{Pair, bare_lab, binary, start_gateway};

/// A gateway with nothing but its API, which needs no privileges.
fn lone_gateway(lines: &str) -> Gateway {
    start_gateway(&Site::HOST, &Config::new(Datapath::Udp).gateway(lines))
}

/// A tunnel whose far gateway also allows the service `@echo`.
fn tunnel() -> Pair {
    Pair::tunnel(bare_lab(), Datapath::Udp, |plan| plan.far.allow.push("@echo".into()))
}

fn in_docs(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs").join(name)
}

fn read_docs(name: &str) -> String {
    fs::read_to_string(in_docs(name)).unwrap()
}

/// A command of the binary, pointed at `gateway`. The words of `line` are split at spaces.
fn command(gateway: &Gateway, line: &str) -> Command {
    let mut command = Site::HOST.command(binary());
    command.args(line.split(' ')).arg("--socket").arg(gateway.api_socket());
    command
}

#[track_caller]
fn output_of(command: Command) -> String {
    Process::spawn(command).unwrap().finish(PATIENCE).unwrap()
}

/// What a command that must fail says.
#[track_caller]
fn stderr_of_failure(command: Command) -> String {
    let mut process = Process::spawn(command).unwrap();
    assert_eq!(process.wait(PATIENCE).unwrap().code(), Some(1), "{}", process.stderr());
    process.stderr()
}

fn flows(gateway: &Gateway) -> Vec<Value> {
    serde_json::from_str(&gateway.get("/v1/flows").unwrap()).unwrap()
}

fn send(socket: &Path, bytes: &str) -> UnixStream {
    let mut client = UnixStream::connect(socket).unwrap();
    client.set_read_timeout(Some(PATIENCE)).unwrap();
    client.set_write_timeout(Some(PATIENCE)).unwrap();
    client.write_all(bytes.as_bytes()).unwrap();
    client
}

fn connect_request(peer: &str, target: impl std::fmt::Display) -> String {
    format!("CONNECT {target} HTTP/1.1\r\nLonghaul-Peer: {peer}\r\n\r\n")
}

/// Reads the head of an answer and nothing more, and checks its status.
#[track_caller]
fn expect_head(mut client: impl Read, status: u16) -> String {
    let (mut head, mut byte) = (Vec::new(), [0]);
    while !head.ends_with(b"\r\n\r\n") {
        client.read_exact(&mut byte).expect("an answer should come");
        head.extend(byte);
    }
    let head = String::from_utf8(head).unwrap();
    assert!(head.starts_with(&format!("HTTP/1.1 {status} ")), "expected {status}, not {head}");
    head
}

/// The body of an answer with `status`, after which the connection must end cleanly.
#[track_caller]
fn expect_answer(mut client: impl Read, status: u16) -> String {
    expect_head(&mut client, status);
    io::read_to_string(client).expect("the answer should end cleanly")
}

/// Sends a request that is just a method and a path.
#[track_caller]
fn call(socket: &Path, line: &str, status: u16) -> String {
    expect_answer(send(socket, &format!("{line} HTTP/1.1\r\n\r\n")), status)
}

#[track_caller]
fn assert_cut_off(mut stream: impl Read) {
    let ending = io::copy(&mut stream, &mut io::sink()).map_err(|error| error.kind());
    assert_eq!(ending, Err(io::ErrorKind::ConnectionReset));
}

#[track_caller]
fn assert_contains(text: &str, words: &str) {
    assert!(text.contains(words), "{words:?} is not in:\n{text}");
}
