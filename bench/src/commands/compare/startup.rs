//! How soon a contender is at full speed, when it is fresh and when it has carried traffic.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use longhaul_bench::load::{Bulk, Service, fetch, fetches};

use super::figure::Figure::*;
use super::figure::Figures;
use super::workload::{Bottleneck, milliseconds};

const WARM_FETCHES: Duration = Duration::from_secs(2);
const FULL_PERCENT: f64 = 90.0;
const SAMPLES_PER_ROUND_TRIP: u32 = 8;
/// The figure of a contender that never fills the link.
const MOST_ROUND_TRIPS: u32 = 40;
/// Longer than TCP's retransmission timeout, after which it forgets its window.
const IDLE: Duration = Duration::from_secs(2);

pub(super) fn first_fetch(bottleneck: &Bottleneck, service: &Service, length: u64) -> Result<Figures> {
    let cold = fetch(service, length)?;
    bottleneck.warm_up(service)?;
    let warm = milliseconds(&fetches(service, length, WARM_FETCHES)?, 50.0);
    Ok([(ColdMs, cold.as_secs_f64() * 1e3), (WarmMs, warm)].into())
}

pub(super) fn ramp(bottleneck: &Bottleneck, service: &Service) -> Result<Figures> {
    let cold = round_trips_to_fill(bottleneck, service)?;
    bottleneck.await_quiet()?;
    sleep(IDLE);
    Ok([(ColdRoundTrips, cold), (IdleRoundTrips, round_trips_to_fill(bottleneck, service)?)].into())
}

/// From a new flow's `connect` to the end of the first round trip in which the link is full. It watches the link
/// and not the reader, to whom a repaired loss brings several round trips' worth at once.
fn round_trips_to_fill(bottleneck: &Bottleneck, service: &Service) -> Result<f64> {
    let (start, round_trip) = (Instant::now(), bottleneck.path.round_trip);
    let mut samples = vec![bottleneck.sample(&[])];
    let flow = Bulk::start(service)?;
    let round_trips = loop {
        sleep(round_trip / SAMPLES_PER_ROUND_TRIP);
        let sample = bottleneck.sample(&[]);
        let elapsed = (sample.time - start).div_duration_f64(round_trip);
        let before = samples.iter().rfind(|before| sample.time - before.time >= round_trip);
        let percent = before.map(|before| bottleneck.path.percent(sample.throughput_since(before)));
        if percent >= Some(FULL_PERCENT) || elapsed >= MOST_ROUND_TRIPS.into() {
            break elapsed.min(MOST_ROUND_TRIPS.into());
        }
        samples.push(sample);
    };
    flow.stop()?;
    Ok(round_trips)
}
