//! `longhaul-bench serve`

use std::net::{IpAddr, Ipv6Addr, SocketAddr, TcpListener, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::DEFAULT_PORT;
use super::dialogue::{Dialogue, Offer, Plan};
use super::engine::{Engine, Host};

/// How long a test may outlast its plan.
const GRACE: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The address to listen on. Whoever can reach it can run tests
    #[arg(long, default_value_t = Ipv6Addr::UNSPECIFIED.into())]
    bind: IpAddr,
    /// The port, for both TCP and UDP
    #[arg(long, default_value_t = DEFAULT_PORT)]
    port: u16,
    /// Exit after one test
    #[arg(long)]
    one_off: bool,
    #[command(flatten)]
    host: Host,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let address = SocketAddr::new(options.bind, options.port);
    let listener = TcpListener::bind(address)
        .with_context(|| format!("cannot listen on {address}; choose another --bind or --port"))?;
    eprintln!("waiting on {}", listener.local_addr()?);
    loop {
        let (stream, client) = listener.accept()?;
        let outcome = serve(stream, &options.host).with_context(|| format!("the test from {client} failed"));
        match outcome {
            _ if options.one_off => return outcome,
            Ok(()) => eprintln!("the test from {client} is over"),
            Err(error) => eprintln!("{error:#}"),
        }
    }
}

fn serve(stream: TcpStream, host: &Host) -> Result<()> {
    let [local, remote] = [stream.local_addr()?, stream.peer_addr()?].map(|mut address| {
        address.set_ip(address.ip().to_canonical());
        address
    });
    let mut dialogue = Dialogue::new(stream)?;
    let (plan, client): (Plan, Offer) = dialogue.hear()?;
    let engine = Engine::start(host, plan, local, remote)
        .and_then(|engine| engine.meet(&client, false).map(|()| engine));
    dialogue.say(&engine.as_ref().map(Engine::offer).map_err(|error| format!("{error:#}")))?;
    let (engine, end) = (engine?, Instant::now() + Duration::from_secs(plan.seconds.into()) + GRACE);
    // Each `true` asks for a sample.
    while dialogue.hear()? {
        ensure!(Instant::now() < end, "it went on for longer than it had announced");
        dialogue.say(&engine.sample()?)?;
    }
    drop(engine);
    dialogue.say(&())
}
