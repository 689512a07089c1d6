//! What floods, scale and time do to a gateway.

mod flood;
mod peers;
mod scale;
mod soak;

use std::net::SocketAddr;
use std::num::NonZeroUsize;

use anyhow::Result;
use longhaul_bench::Datapath;

use super::raise_descriptor_limit;
use super::spread::{Round, print_rounds};

#[derive(clap::Subcommand)]
pub(crate) enum Trial {
    /// A tunnel's goodput and memory while its port is flooded
    Flood(flood::Options),
    /// Memory for up to 10,000 idle flows, and processor time for up to 2,000 new ones a second
    Flows(Repeated),
    /// Memory and processor time for up to 100 peers
    Peers(Repeated),
    /// Flows that come and go, and what the gateways hold afterwards
    Soak(soak::Options),
    /// The far end of `flows`, which has too many descriptors for one process
    #[command(hide = true)]
    Echo { listen: SocketAddr },
}

#[derive(clap::Args)]
pub(crate) struct Repeated {
    /// How often
    #[arg(long, default_value = "3")]
    rounds: NonZeroUsize,
}

impl Repeated {
    fn on_both_datapaths(&self, measure: impl Fn(Datapath) -> Result<Round>) -> Result<()> {
        for datapath in [Datapath::Xdp, Datapath::Udp] {
            println!("{datapath}: medians and ranges of {} rounds", self.rounds);
            print_rounds(self.rounds, || measure(datapath))?;
        }
        Ok(())
    }
}

pub(crate) fn run(trial: &Trial) -> Result<()> {
    raise_descriptor_limit()?;
    match trial {
        Trial::Flood(options) => {
            options.repeated.on_both_datapaths(|datapath| flood::round(options, datapath))
        }
        Trial::Flows(repeated) => repeated.on_both_datapaths(scale::round),
        Trial::Peers(repeated) => repeated.on_both_datapaths(peers::round),
        Trial::Soak(options) => soak::run(options),
        Trial::Echo { listen } => scale::echo(*listen),
    }
}
