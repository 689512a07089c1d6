//! `longhaul cat`

mod relay;
mod udt;

use std::io;
use std::net::{Ipv6Addr, Shutdown, SocketAddr};
use std::os::unix::net::UnixStream;

use anyhow::{Context, bail};
use longhaul_control::internal::config::Target;

use self::relay::{Stream, relay};
use crate::client::Client;

const EXAMPLES: &str = "\
Examples:
  longhaul cat --peer b 10.1.0.5:22          through the gateway, to a host at site b
  longhaul cat --peer b @backup              to a program there that accepts under a name
  longhaul cat --listen @backup              accept one stream under that name
  longhaul cat udt://192.0.2.1:9100          plain UDT4: no gateway, and no encryption
  longhaul cat --listen udt://0.0.0.0:9100
  longhaul cat --rendezvous 0.0.0.0:9100 udt://192.0.2.1:9100";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Arguments {
    /// HOST:PORT or @NAME through the gateway, or udt://HOST:PORT without it
    address: String,
    /// The peer to go through. Of several, the first that is up
    #[arg(long, short, value_name = "NAME", group = "way")]
    peer: Vec<String>,
    /// Accept one stream at the address
    #[arg(long, short, group = "way")]
    listen: bool,
    /// Meet a UDT peer that does the same, from this local address
    #[arg(long, value_name = "IP:PORT", group = "way")]
    rendezvous: Option<SocketAddr>,
    #[command(flatten)]
    class: ClassOptions,
    #[command(flatten)]
    client: Client,
}

#[derive(clap::Args)]
#[group(requires = "peer", multiple = true, conflicts_with_all = ["listen", "rendezvous"])]
struct ClassOptions {
    /// The stream's name in listings and logs. Streams with one name share their weight
    #[arg(long)]
    name: Option<String>,
    /// high, normal or low
    #[arg(long)]
    priority: Option<String>,
    /// As how many flows it counts within its priority
    #[arg(long, value_name = "NUMBER")]
    weight: Option<String>,
}

impl ClassOptions {
    fn headers(&self) -> impl Iterator<Item = (&str, &str)> {
        [
            ("Longhaul-Name", &self.name),
            ("Longhaul-Priority", &self.priority),
            ("Longhaul-Weight", &self.weight),
        ]
        .into_iter()
        .filter_map(|(header, value)| Some((header, value.as_deref()?)))
    }
}

pub(crate) fn execute(arguments: &Arguments) -> anyhow::Result<()> {
    match arguments.address.split_once("://") {
        Some((scheme, address)) if scheme.eq_ignore_ascii_case("udt") => relay(match arguments {
            Arguments { peer, .. } if !peer.is_empty() => {
                bail!("plain UDT has no --peer; leave out that, or udt://")
            }
            Arguments { listen: true, .. } => udt::accept(address)?,
            Arguments { rendezvous, .. } => udt::connect(address, *rendezvous)?,
        }),
        _ => relay(through_gateway(arguments)?),
    }
}

fn through_gateway(
    Arguments { address, peer, listen, rendezvous, class, client }: &Arguments,
) -> anyhow::Result<UnixStream> {
    let target: Target = bracketed(address).parse().with_context(|| format!("{address:?}"))?;
    match target {
        _ if rendezvous.is_some() => bail!("only plain UDT has a rendezvous; write udt://HOST:PORT"),
        Target::Service(_) if *listen => client.accept(&target.to_string()),
        _ if *listen => bail!("--listen takes @NAME, or udt://IP:PORT"),
        _ if peer.is_empty() => {
            bail!("no peer is named; add --peer NAME, or write udt://HOST:PORT for plain UDT")
        }
        _ => {
            let peers = peer.iter().map(|name| ("Longhaul-Peer", name.as_str()));
            client.connect(&target.to_string(), peers.chain(class.headers()))
        }
    }
}

/// ssh's `%h:%p` gives an IPv6 address without its brackets.
fn bracketed(address: &str) -> String {
    match address.rsplit_once(':') {
        Some((host, port)) if host.parse::<Ipv6Addr>().is_ok() => format!("[{host}]:{port}"),
        _ => address.to_owned(),
    }
}

impl Stream for UnixStream {
    fn finish(&self) -> io::Result<()> {
        self.shutdown(Shutdown::Write)
    }

    fn check(&self) -> io::Result<()> {
        self.take_error()?.map_or(Ok(()), Err)
    }
}
