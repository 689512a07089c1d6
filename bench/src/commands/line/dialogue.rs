//! What `run` and `serve` say to each other: lines of JSON over TCP.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::num::NonZeroU64;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const PATIENCE: Duration = Duration::from_secs(20);
const MAX_LINE: u64 = 16 * 1024;

/// The test that a client wants.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Plan {
    pub(super) raw: bool,
    pub(super) reverse: bool,
    pub(super) streams: u16,
    pub(super) seconds: u16,
    pub(super) bits_per_second: Option<NonZeroU64>,
}

/// One side's part in a test.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Offer {
    pub(super) public_key: [u8; 32],
    pub(super) port: u16,
    pub(super) mode: String,
    pub(super) workers: usize,
}

/// One side's totals since it started, by its own clock.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Sample {
    pub(super) seconds: f64,
    pub(super) cpu_seconds: f64,
    /// Received and found right; in raw mode, received.
    pub(super) bytes: u64,
    pub(super) wrong_bytes: u64,
    pub(super) broken_streams: u64,
    pub(super) packets_received: u64,
    pub(super) packets_retransmitted: u64,
}

pub(super) struct Dialogue(BufReader<TcpStream>);

impl Dialogue {
    pub(super) fn new(stream: TcpStream) -> Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self(BufReader::new(stream)))
    }

    pub(super) fn say(&mut self, message: &impl Serialize) -> Result<()> {
        let line = serde_json::to_string(message)? + "\n";
        self.0.get_mut().write_all(line.as_bytes()).context("the other side has gone")
    }

    pub(super) fn hear<T: DeserializeOwned>(&mut self) -> Result<T> {
        let mut line = Vec::new();
        let read = self.0.by_ref().take(MAX_LINE).read_until(b'\n', &mut line);
        ensure!(
            read.context("the other side does not answer; is it busy with another test?")? > 0,
            "the other side has gone"
        );
        serde_json::from_slice(&line)
            .ok()
            .context("the other side is not longhaul-bench, or not of this version")
    }
}
