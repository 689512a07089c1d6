//! Debian's GridFTP across a long, lossy path, on the installed libudt and on the drop-in.

use std::num::NonZeroUsize;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use longhaul_bench::gridftp::{End, GridFtp};
use longhaul_bench::libudt::Library;
use longhaul_bench::{Conditions, Lab, Rate};

use super::spread::Spread;

const LINK_MBIT: u64 = 500;
const ROUND_TRIP: Duration = Duration::from_millis(100);
/// A transfer is given up once it is slower than 1 Mbit/s.
const SET_UP_LIMIT: Duration = Duration::from_secs(60);
const LIMIT_PER_MEGABYTE: Duration = Duration::from_secs(8);

#[derive(clap::Args)]
pub(crate) struct Options {
    /// How often to measure each pairing. Each round has its own pattern of loss
    #[arg(long, default_value = "3")]
    rounds: NonZeroUsize,
    /// The size of the file
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    megabytes: u32,
    /// The percentage of packets that are lost, in each direction
    #[arg(long, default_value_t = 1.0)]
    loss: f64,
    /// What to measure
    #[arg(long, value_delimiter = ',', default_value = "drop-in,to-stock,stock")]
    pairings: Vec<Pairing>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Pairing {
    /// The drop-in at both ends
    DropIn,
    /// The drop-in sends, and the installed libudt receives
    ToStock,
    /// The installed libudt sends, and the drop-in receives
    FromStock,
    /// The drop-in at both ends, with UDT's native controller
    Native,
    /// The installed libudt at both ends
    Stock,
}

impl Pairing {
    fn name(self) -> String {
        self.to_possible_value().expect("none is hidden").get_name().to_owned()
    }

    /// The sender and the receiver.
    fn ends(self, drop_in: &Library) -> (End<'_>, End<'_>) {
        let ours = End { library: drop_in, environment: &[] };
        let native = End { library: drop_in, environment: &[("LONGHAUL_UDT_CONGESTION", "udt")] };
        let stock = End { library: &Library::Stock, environment: &[] };
        match self {
            Self::DropIn => (ours, ours),
            Self::ToStock => (ours, stock),
            Self::FromStock => (stock, ours),
            Self::Native => (native, native),
            Self::Stock => (stock, stock),
        }
    }
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let Options { rounds, megabytes, loss, pairings } = options;
    ensure!((0.0..=20.0).contains(loss), "--loss is a percentage from 0 to 20, and {loss} is not");
    let (drop_in, gridftp) = (Library::drop_in()?, GridFtp::new(u64::from(*megabytes) * 1_000_000)?);
    let path = Conditions::wan(Rate::mbit(LINK_MBIT), ROUND_TRIP).with_loss(loss / 100.0);
    let limit = SET_UP_LIMIT + LIMIT_PER_MEGABYTE * *megabytes;
    println!(
        "globus-url-copy -udt uploads {megabytes} MB at {LINK_MBIT} Mbit/s, {ROUND_TRIP:?} and {loss}% loss"
    );
    println!("Rates are in Mbit/s over the whole command, which includes logging in\n");
    println!("{:<8}{}", "round", String::from_iter(pairings.iter().map(|one| format!("{:>12}", one.name()))));

    let mut table = Vec::new();
    for round in 1..=rounds.get() {
        let mut rates = Vec::new();
        for pairing in pairings {
            let lab = Lab::builder().link(path).seed(round as u64).build()?;
            let (client, server) = pairing.ends(&drop_in);
            let elapsed = gridftp.upload(&lab, client, server, limit)?;
            rates.push(f64::from(*megabytes) * 8.0 / elapsed.as_secs_f64());
        }
        println!("{round:<8}{}", String::from_iter(rates.iter().map(|rate| format!("{rate:>12.1}"))));
        table.push(rates);
    }

    println!("\nMedians and ranges; ratios are taken within each round\n");
    let stock = pairings.iter().position(|&pairing| pairing == Pairing::Stock);
    for (column, pairing) in pairings.iter().enumerate() {
        print!("{:<12}{:.1} Mbit/s", pairing.name(), Spread::of(table.iter().map(|rates| rates[column])));
        if let Some(stock) = stock.filter(|&stock| stock != column) {
            print!(", {:.1} times stock", Spread::of(table.iter().map(|rates| rates[column] / rates[stock])));
        }
        println!();
    }
    println!("\nThe target for the drop-in is 5 times stock, with 200 MB at 1% loss");
    Ok(())
}
