//! Two gateways, a WAN between them, and a file that crosses it.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use longhaul_bench::load::{Digest, MIB, Payload, download};
use longhaul_bench::{Conditions, Datapath, Family, Lab, Rate, Route, Scratch, Site, TunnelPlan};

use super::{gateway_binary, on_separate_cores};

const MEGABITS_PER_SECOND: u64 = 500;
const ROUND_TRIP: Duration = Duration::from_millis(100);
const LOSS_PERCENT: f64 = 1.0;
const SAMPLE_BYTES: u64 = 256 * MIB;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The file to move [default: a new one of 256 MiB]
    file: Option<PathBuf>,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let scratch = Scratch::new()?;
    let sample = scratch.path("sample");
    if options.file.is_none() {
        io::copy(&mut Payload::new(SAMPLE_BYTES), &mut File::create(&sample)?)?;
    }
    let file = options.file.as_ref().unwrap_or(&sample);

    if Lab::is_permitted() {
        let conditions =
            Conditions::wan(Rate::mbit(MEGABITS_PER_SECOND), ROUND_TRIP).with_loss(LOSS_PERCENT / 100.0);
        let lab = Lab::builder().link(conditions).build()?;
        println!(
            "Path      an emulated WAN of {MEGABITS_PER_SECOND} Mbit/s, {ROUND_TRIP:?} round trip, {LOSS_PERCENT}% loss"
        );
        transfer(file, &lab.a, &lab.b, &Route::to(&lab.b, Family::V4), Datapath::Xdp)
    } else {
        println!("Without root there is no emulated WAN and no AF_XDP, so this runs on loopback over UDP.");
        println!("For the full demo: sudo {} demo\n", std::env::current_exe()?.display());
        println!("Path      loopback");
        transfer(file, &Site::HOST, &Site::HOST, &Route::on_host()?, Datapath::Udp)
    }
}

fn transfer(file: &Path, client: &Site, server: &Site, route: &Route, datapath: Datapath) -> Result<()> {
    let open = || File::open(file).with_context(|| format!("cannot open {}", file.display()));
    let sent = Digest::of(open()?).with_context(|| format!("cannot read {}", file.display()))?;

    let [near, far] = on_separate_cores(datapath)?;
    let gateways = TunnelPlan::new(&gateway_binary()?, route, (client, near), (server, far))?.start()?;
    let used = gateways.near.status()?.datapath;
    println!("Route     curl -TCP-> gateway -encrypted UDT tunnel-> gateway -TCP-> web server");
    println!("Datapath  {} ({})", used.mode, used.reason);
    println!("Sending   {:.1} MiB, SHA-256 {sent}", sent.length as f64 / MIB as f64);

    let received = download(client, server, route, open()?, sent.length)?;
    ensure!(received.digest == sent, "the file was damaged: sent {sent:?}, received {:?}", received.digest);
    let seconds = received.time.as_secs_f64();
    let rate = sent.length as f64 * 8.0 / 1e6 / seconds;
    println!("Received  in {seconds:.1} s at {rate:.0} Mbit/s; the hash matches");
    Ok(())
}
