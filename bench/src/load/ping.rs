//! Round trips by ping.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::lab::Site;

/// The outcome of a series of pings.
#[derive(Clone, Debug)]
pub struct PingResults {
    /// The round trip of each request that was answered, shortest first.
    pub round_trips: Vec<Duration>,
}

impl PingResults {
    /// The median round trip.
    pub fn median(&self) -> Duration {
        self.round_trips[self.round_trips.len() / 2]
    }
}

/// Sends `count` requests, one every `interval`. Fails if none is answered.
pub fn ping(from: &Site, to: IpAddr, count: usize, interval: Duration) -> Result<PingResults> {
    let output = from.run(&format!("ping -n -c {count} -i {} {to}", interval.as_secs_f64()))?;
    let mut round_trips = Vec::new();
    // Lines about duplicate and corrupt replies have a remark after the unit.
    for (_, time) in output.lines().filter_map(|line| line.strip_suffix(" ms")?.split_once("time=")) {
        let milliseconds: f64 = time.parse().with_context(|| format!("ping reported a time of {time}"))?;
        round_trips.push(Duration::from_secs_f64(milliseconds / 1e3));
    }
    round_trips.sort();
    Ok(PingResults { round_trips })
}
