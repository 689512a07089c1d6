//! Holds the link emulator against tools that know nothing about it.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use longhaul_bench::load::{iperf3, ping};
use longhaul_bench::{Conditions, Direction, Family, Lab, Rate, Route};
use nix::time::ClockId;

/// A full frame of 1514 bytes holds this much TCP payload, with IPv4 and timestamps.
const TCP_PAYLOAD_SHARE: f64 = 1448.0 / 1514.0;
const LOSS_PINGS: usize = 5000;

/// One setting, and what was measured under it.
struct Check {
    quantity: &'static str,
    set: f64,
    measured: f64,
    tolerance: f64,
    remark: String,
}

pub(crate) fn run() -> Result<()> {
    let delays = [2, 20, 100, 300].into_iter().map(check_delay);
    let rates = [10, 100, 500, 1000].into_iter().map(check_rate);
    let losses = [1.0, 5.0, 20.0].into_iter().map(check_loss);

    println!("{:<16}{:>8}{:>10}", "", "set", "measured");
    let mut misses = 0;
    for check in delays.chain(rates).chain(losses) {
        let Check { quantity, set, measured, tolerance, remark } = check?;
        let agrees = (measured - set).abs() <= tolerance;
        misses += usize::from(!agrees);
        println!("{quantity:<16}{set:>8}{measured:>10.2}  {:<5}{remark}", if agrees { "ok" } else { "OFF" });
    }
    ensure!(misses == 0, "{misses} measurements are off; if the machine is busy, try again when it is idle");
    Ok(())
}

fn check_delay(milliseconds: u32) -> Result<Check> {
    let delay = Duration::from_millis(milliseconds.into()) / 2;
    let lab = Lab::builder().link(Conditions { delay, ..Conditions::default() }).build()?;
    let pings = ping(&lab.a, lab.b.ip(Family::V4), 100, Duration::from_millis(20))?;
    Ok(Check {
        quantity: "round trip, ms",
        set: milliseconds.into(),
        measured: pings.median().as_secs_f64() * 1e3,
        // From 100 ms up, ping prints whole milliseconds.
        tolerance: 1.0,
        remark: "median of 100 pings".into(),
    })
}

fn check_rate(megabits: u32) -> Result<Check> {
    let path = Conditions::wan(Rate::mbit(megabits.into()), Duration::from_millis(10));
    let lab = Lab::builder().link(Conditions { queue: Duration::from_millis(30), ..path }).build()?;
    let server = SocketAddr::new(lab.b.ip(Family::V4), 5201);
    let direct = Route { entrance: server, crossing: server, target: server };

    // While iperf3 runs, the emulator is all that is busy in this process.
    let cpu_time = || ClockId::CLOCK_PROCESS_CPUTIME_ID.now().map(Duration::from);
    let (start, cpu_before) = (Instant::now(), cpu_time()?);
    let goodput = iperf3(&lab.a, &lab.b, &direct, "--congestion cubic --omit 1 --time 4")?;
    let load = (cpu_time()? - cpu_before).div_duration_f64(start.elapsed());
    let mishandled = lab.link().counters(Direction::AToB).mishandled;
    Ok(Check {
        quantity: "rate, Mbit/s",
        set: megabits.into(),
        measured: goodput / TCP_PAYLOAD_SHARE,
        tolerance: f64::from(megabits) * 0.03,
        remark: format!("iperf3; emulator at {:.0}% of a core, {mishandled} frames mishandled", load * 100.0),
    })
}

fn check_loss(percent: f64) -> Result<Check> {
    let (share, count) = (percent / 100.0, LOSS_PINGS as f64);
    let lab = Lab::builder().link(Conditions::default()).build()?;
    lab.link().change_one(Direction::AToB, |link| *link = link.with_loss(share));
    let answered =
        ping(&lab.a, lab.b.ip(Family::V4), LOSS_PINGS, Duration::from_millis(1))?.round_trips.len();
    let standard_error = (share * (1.0 - share) / count).sqrt();
    Ok(Check {
        quantity: "loss, %",
        set: percent,
        measured: (1.0 - answered as f64 / count) * 100.0,
        tolerance: 3.0 * standard_error * 100.0,
        remark: format!("{LOSS_PINGS} pings"),
    })
}
