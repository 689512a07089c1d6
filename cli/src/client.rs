//! A client of a running gateway's local API.

use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use longhaul_control::internal::api::Problem;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;

use crate::service;
use crate::text::printable;

const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_HEAD_LEN: usize = 8 << 10;

#[derive(Clone, clap::Args)]
pub(crate) struct Client {
    /// The gateway's API socket
    #[arg(
        long,
        short,
        value_name = "PATH",
        env = "LONGHAUL_SOCKET",
        default_value = service::API_SOCKET
    )]
    socket: PathBuf,
}

impl Client {
    pub(crate) fn at(socket: PathBuf) -> Self {
        Self { socket }
    }

    /// The body of a successful answer.
    pub(crate) fn call(&self, method: &str, path: &str) -> anyhow::Result<String> {
        let socket = self.exchange(&format!("{method} {path}"), &[], Some(TIMEOUT))?;
        io::read_to_string(socket).map_err(unanswered)
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, path: &str) -> anyhow::Result<T> {
        parse(&self.call("GET", path)?)
    }

    /// A stream to `target`. The `headers` name its peers and its class.
    pub(crate) fn connect<'a>(
        &self,
        target: &str,
        headers: impl Iterator<Item = (&'a str, &'a str)>,
    ) -> anyhow::Result<UnixStream> {
        let headers: Vec<_> = headers.map(|(name, value)| format!("{name}: {value}")).collect();
        ensure!(!headers.iter().any(|line| line.contains(char::is_control)), "a name must be printable");
        self.exchange(&format!("CONNECT {target}"), &headers, None)
    }

    /// The next stream that a peer opens to `service`.
    pub(crate) fn accept(&self, service: &str) -> anyhow::Result<UnixStream> {
        self.exchange(&format!("POST /v1/services/{}/accept", encode(service)), &[], None)
    }

    /// Sends a request, and leaves the socket just after the head of a successful answer.
    fn exchange(
        &self,
        line: &str,
        headers: &[String],
        timeout: Option<Duration>,
    ) -> anyhow::Result<UnixStream> {
        let mut socket = self.dial()?;
        socket.set_read_timeout(timeout)?;
        let headers: String = headers.iter().flat_map(|header| [header, "\r\n"]).collect();
        let request = format!("{line} HTTP/1.1\r\nHost: localhost\r\n{headers}\r\n");
        socket.write_all(request.as_bytes()).map_err(unanswered)?;
        if read_status(&mut socket)? >= 300 {
            let problem: Problem = parse(&io::read_to_string(socket).map_err(unanswered)?)?;
            bail!("{}", printable(&problem.error));
        }
        Ok(socket)
    }

    fn dial(&self) -> anyhow::Result<UnixStream> {
        UnixStream::connect(&self.socket).map_err(|error| {
            let remedy = match error.kind() {
                ErrorKind::PermissionDenied => "run as root, or join the socket's group",
                _ => "start it with `api_socket` set, and name that path with --socket",
            };
            anyhow!("cannot reach a gateway at {}: {error}; {remedy}", self.socket.display())
        })
    }
}

/// Reads byte by byte, since a stream may follow the head.
fn read_status(socket: &mut UnixStream) -> anyhow::Result<u16> {
    let (mut head, mut byte) = (Vec::new(), [0]);
    while !head.ends_with(b"\r\n\r\n") && head.len() < MAX_HEAD_LEN {
        socket.read_exact(&mut byte).map_err(unanswered)?;
        head.extend(byte);
    }
    let status =
        head.strip_prefix(b"HTTP/1.1 ").and_then(|rest| str::from_utf8(rest.get(..3)?).ok()?.parse().ok());
    status.context("the answer is not HTTP; check that --socket names a gateway's `api_socket`")
}

fn unanswered(error: io::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::WouldBlock => anyhow!("the gateway did not answer within {TIMEOUT:?}; see its log"),
        _ => anyhow!("the gateway hung up without an answer ({error}); see its log"),
    }
}

pub(crate) fn parse<T: DeserializeOwned>(body: &str) -> anyhow::Result<T> {
    serde_json::from_str(body).context("cannot understand the gateway; is it of another version?")
}

/// Makes `text` fit into a path or a query.
pub(crate) fn encode(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}
