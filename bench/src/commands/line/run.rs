//! `longhaul-bench run`

use std::io::{self, Write};
use std::net::TcpStream;
use std::num::NonZeroU64;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use hdrhistogram::Histogram;

use super::DEFAULT_PORT;
use super::dialogue::{Dialogue, Offer, Plan, Sample};
use super::engine::{Engine, Host};
use super::report::{Figures, Latency, Report, Samples, Side};

const DIALLING: Duration = Duration::from_secs(5);
/// Microseconds.
const LONGEST_CALL: u64 = 600_000_000;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The machine where `longhaul-bench serve` runs
    host: String,
    /// Its port
    #[arg(long, default_value_t = DEFAULT_PORT)]
    port: u16,
    /// How many streams to send at once; a stream uses one worker
    #[arg(long, short = 'P', default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    streams: u16,
    /// Have the server send
    #[arg(long, short = 'R')]
    reverse: bool,
    /// The most to send, in bits per second on the link, as in 500M or 2.5G
    #[arg(long, value_parser = parse_rate)]
    rate: Option<NonZeroU64>,
    /// How long to measure
    #[arg(long, short = 't', default_value_t = 10, value_parser = clap::value_parser!(u16).range(1..=28_800))]
    seconds: u16,
    /// Seconds to run before that, which the total leaves out
    #[arg(long, default_value_t = 0, value_parser = clap::value_parser!(u16).range(0..=600))]
    omit: u16,
    /// Send bare datagrams, to find the link's ceiling. They do not yield to other traffic; set --rate on a shared link
    #[arg(long, conflicts_with = "streams")]
    raw: bool,
    /// Print one JSON document at the end, and nothing else
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    here: Host,
}

fn parse_rate(text: &str) -> Result<NonZeroU64, &'static str> {
    let text = text.to_ascii_lowercase();
    let text = text.trim_end_matches("/s").trim_end_matches("bit");
    let scaled = [('k', 1e3), ('m', 1e6), ('g', 1e9)]
        .into_iter()
        .find_map(|(unit, scale)| Some((text.strip_suffix(unit)?, scale)));
    let (number, scale) = scaled.unwrap_or((text, 1.0));
    let rate = number.trim().parse::<f64>().ok().and_then(|number| NonZeroU64::new((number * scale) as u64));
    rate.ok_or("give bits per second above zero, as in 500M or 2.5G")
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let Options { host, port, streams, reverse, raw, .. } = options;
    let (seconds, bits_per_second) = (options.seconds + options.omit, options.rate);
    let plan = Plan { raw: *raw, reverse: *reverse, streams: *streams, seconds, bits_per_second };
    let stream = TcpStream::connect((host.as_str(), *port)).with_context(|| {
        format!("cannot reach {host} on TCP port {port}; start `longhaul-bench serve` there")
    })?;
    let (mut local, remote) = (stream.local_addr()?, stream.peer_addr()?);
    local.set_port(0);
    let (mut dialogue, engine) = (Dialogue::new(stream)?, Engine::start(&options.here, plan, local, remote)?);
    dialogue.say(&(plan, engine.offer()))?;
    let server = dialogue.hear::<Result<Offer, String>>()?;
    let server = server.map_err(|why| anyhow!("the server cannot take part: {}", why.escape_debug()))?;
    engine.meet(&server, true)?;

    let microseconds = Arc::new(Mutex::new(Histogram::new_with_max(LONGEST_CALL, 3)?));
    if !plan.raw {
        await_lanes(&engine, server.workers.max(engine.offer().workers))
            .with_context(|| format!("no tunnel comes up; check that UDP port {} is open", server.port))?;
        engine.open_streams(microseconds.clone());
    }
    let mut sides =
        [engine.offer(), server].map(|offer| Side { datapath: offer.mode, workers: offer.workers });
    sides.rotate_left(plan.reverse.into());
    let [sender, receiver] = sides;
    let mut out: Box<dyn Write> = if options.json { Box::new(io::sink()) } else { Box::new(io::stdout()) };
    writeln!(out, "sender: {sender}; receiver: {receiver}\n\nsecond{}", Figures::HEADING)?;

    let latencies = || microseconds.lock().expect("nothing panics while it holds the lock");
    let mut samples = vec![take_samples(&engine, &mut dialogue, plan)?];
    let start = Instant::now();
    for second in 1..=seconds {
        thread::sleep((start + Duration::from_secs(second.into())).saturating_duration_since(Instant::now()));
        samples.push(take_samples(&engine, &mut dialogue, plan)?);
        let figures = Figures::between(samples[samples.len() - 2], samples[samples.len() - 1]);
        writeln!(out, "{second:>6}{figures}{}", if second <= options.omit { "  omitted" } else { "" })?;
        if second == options.omit {
            latencies().reset();
        }
    }
    let samples = &samples[options.omit.into()..];
    let report = Report {
        raw: plan.raw,
        streams: plan.streams,
        sender,
        receiver,
        intervals: samples.windows(2).map(|pair| Figures::between(pair[0], pair[1])).collect(),
        total: Figures::between(samples[0], samples[samples.len() - 1]),
        latency_microseconds: Latency::of(&latencies()),
    };
    // The answer comes once the server is ready for another test.
    dialogue.say(&false)?;
    dialogue.hear::<()>()?;

    writeln!(out, " total{}", report.total)?;
    report.latency_microseconds.iter().try_for_each(|latency| writeln!(out, "\n{latency}"))?;
    if options.json {
        writeln!(io::stdout(), "{}", serde_json::to_string_pretty(&report)?)?;
    }
    ensure!(report.total.bits_per_second > 0.0, "nothing has arrived; check that UDP can pass");
    Ok(())
}

/// Streams go to the lanes that are up when they open, so this waits for all, and settles for one.
fn await_lanes(engine: &Engine, lanes: usize) -> Option<()> {
    let give_up = Instant::now() + DIALLING;
    while engine.lanes_up() < lanes && Instant::now() < give_up {
        thread::sleep(Duration::from_millis(10));
    }
    (engine.lanes_up() > 0).then_some(())
}

fn take_samples(engine: &Engine, dialogue: &mut Dialogue, plan: Plan) -> Result<Samples> {
    let ours = engine.sample()?;
    dialogue.say(&true)?;
    let mut samples: [Sample; 2] = [ours, dialogue.hear()?];
    for Sample { wrong_bytes, broken_streams, .. } in samples {
        ensure!(wrong_bytes == 0, "{wrong_bytes} bytes have arrived wrong");
        ensure!(broken_streams == 0, "{broken_streams} streams have broken");
    }
    samples.rotate_left(plan.reverse.into());
    Ok(samples)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_are_read_as_people_write_them() {
        let rates = ["500M", "2.5g", "1 Gbit/s", "64000", "0", "fast", "-1M"]
            .map(|text| parse_rate(text).map_or(0, u64::from));
        assert_eq!(rates, [500_000_000, 2_500_000_000, 1_000_000_000, 64_000, 0, 0, 0]);
    }
}
