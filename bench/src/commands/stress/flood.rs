//! One busy flow into a gateway whose tunnel port is flooded, against the same flow in peace.

use std::thread;
use std::time::Duration;

use anyhow::Result;
use clap::ValueEnum;
use longhaul_bench::load::{Flood, FlowSet, Junk};
use longhaul_bench::{Datapath, Family, Lab, Route, TunnelPlan};

use super::Repeated;
use crate::commands::spread::Round;
use crate::commands::{gateway_binary, on_separate_cores};

const WARM_UP: Duration = Duration::from_secs(1);
const PERIOD: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(flatten)]
    pub(super) repeated: Repeated,
    /// Datagrams a second
    #[arg(long, default_value_t = 200_000, value_parser = clap::value_parser!(u32).range(1..))]
    packets: u32,
    /// The tunnel's `max_rate`. On a small machine, it must leave the flood processor time
    #[arg(long, default_value = "500Mbit/s")]
    max_rate: String,
}

pub(super) fn round(options: &Options, datapath: Datapath) -> Result<Round> {
    let lab = Lab::builder().build()?;
    let route = Route::to(&lab.b, Family::V4);
    // The sender uses the kernel, where a forger can overhear it.
    let ([near, _], [_, far]) = (on_separate_cores(Datapath::Udp)?, on_separate_cores(datapath)?);
    let mut plan = TunnelPlan::new(&gateway_binary()?, &route, (&lab.a, near), (&lab.b, far))?;
    plan.add_peer_line(&format!("max_rate = {:?}", options.max_rate));
    let pair = plan.start()?;
    let flow_set = FlowSet::open(&lab.a, &lab.b, &route, 1)?;

    let in_peace = flow_set.goodput(WARM_UP, PERIOD)?;
    let mut round = vec![("in peace: Mbit/s".into(), in_peace)];
    for &junk in Junk::value_variants() {
        let (flood, resident) = (Flood::prepare(&lab, &route, junk)?, pair.far.process.resident_memory()?);
        let (goodput, flooded) = thread::scope(|scope| {
            let flooding = scope.spawn(|| flood.run(options.packets, WARM_UP + PERIOD));
            anyhow::Ok((
                flow_set.goodput(WARM_UP, PERIOD)?,
                flooding.join().expect("the flood does not panic")?,
            ))
        })?;
        let thousands_a_second = |count| count as f64 / 1e3 / (WARM_UP + PERIOD).as_secs_f64();
        let figures = [
            ("thousand packets/s", thousands_a_second(flooded.sent)),
            ("goodput, % of that in peace", 100.0 * goodput / in_peace),
            ("growth of memory, MB", (pair.far.process.resident_memory()? as f64 - resident as f64) / 1e6),
            ("thousand replies/s", thousands_a_second(flooded.replies)),
            ("longest reply / request", flooded.amplification),
        ];
        round.extend(figures.map(|(label, figure)| (format!("{junk:?}: {label}"), figure)));
    }
    Ok(round)
}
