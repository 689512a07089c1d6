//! Turns a configuration into a running gateway.

mod reload;

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use longhaul_datapath::{self as datapath, Datapath, Filter, Mode, Preference, Settings, Target};
use longhaul_proto::congestion::{Algorithm, Choice, Rate};
use longhaul_proto::tunnel;

pub use self::reload::{Reloaded, Reloader};
use crate::api;
use crate::config::{self, Config, Congestion, Direction, Host, HostPort, Sending};
use crate::resolver::SystemResolver;

const DRAIN_POLL: Duration = Duration::from_millis(20);

/// Why a gateway could not start: one line, with the cause and the remedy.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct StartError(pub(crate) String);

impl From<datapath::Error> for StartError {
    fn from(error: datapath::Error) -> Self {
        Self(error.to_string())
    }
}

/// A running gateway. Dropping it resets the flows that remain.
pub struct Gateway {
    api: api::Server,
    datapath: Arc<Datapath>,
    config: Arc<Mutex<Config>>,
}

impl Gateway {
    /// Starts the workers and opens every listener. It must be called within a tokio runtime.
    pub fn start(config: &Config) -> Result<Self, StartError> {
        let datapath = Arc::new(Datapath::start(&settings(config))?);
        let report = datapath.report();
        if report.mode == Mode::Udp && config.gateway.datapath == config::Datapath::Auto {
            tracing::warn!("datapath is udp, not XDP: {}", report.reason);
        } else {
            tracing::info!("datapath is {}: {}", report.mode, report.reason);
        }
        config.bridges.iter().try_for_each(|bridge| open_bridge(&datapath, bridge))?;
        open_tunnels(&datapath, config)?;
        datapath.settle();

        let running = Arc::new(Mutex::new(config.clone()));

        // The socket comes last, so that its presence means that the gateway is ready.
        let api = api::Server::start(config, &datapath, Reloader(Arc::downgrade(&running)))?;
        Ok(Self { api, datapath, config: running })
    }

    /// A handle by which to reload this gateway.
    pub fn reloader(&self) -> Reloader {
        Reloader(Arc::downgrade(&self.config))
    }

    /// Stops taking new flows, and waits until the old ones have ended or the drain timeout has passed.
    pub async fn drain(&self) {
        let timeout = self.config.lock().expect("a reload does not panic").gateway.drain_timeout;
        self.api.drain();
        self.datapath.drain();
        let drained = async {
            while !self.datapath.is_drained() {
                tokio::time::sleep(DRAIN_POLL).await;
            }
        };
        if tokio::time::timeout(timeout, drained).await.is_err() {
            tracing::warn!(
                flows = self.datapath.totals().flows_open(),
                "the drain timed out; resetting what remains"
            );
        }
    }
}

fn settings(config: &Config) -> Settings {
    let gateway = &config.gateway;
    let bridges = |direction| config.bridges.iter().filter(move |bridge| bridge.direction == direction);
    let listening =
        gateway.listen.into_iter().chain(bridges(Direction::UdtToTcp).map(|bridge| bridge.listen));
    let peers = config.peers.iter().flat_map(|peer| &peer.addresses);
    let dialled = peers.chain(bridges(Direction::TcpToUdt).map(|bridge| &bridge.to));
    Settings {
        preference: match gateway.datapath {
            config::Datapath::Auto => Preference::Auto,
            config::Datapath::Xdp => Preference::Xdp,
            config::Datapath::Udp => Preference::Udp,
        },
        interface: gateway.interface.clone(),
        local_addresses: listening.map(|address| address.ip()).collect(),
        remote_addresses: dialled.filter_map(literal_address).collect(),
        cores: gateway.cores.clone().unwrap_or_default(),
        memory: usize::try_from(gateway.memory).unwrap_or(usize::MAX),
        resolver: Arc::new(SystemResolver::new()),
    }
}

fn literal_address(target: &HostPort) -> Option<IpAddr> {
    match target.host {
        Host::Ip(address) => Some(address),
        Host::Name(_) => None,
    }
}

fn target(address: &HostPort) -> Target {
    address.to_string().as_str().into()
}

fn congestion(sending: Sending) -> Choice {
    let algorithm = match sending.congestion {
        Congestion::Model => Algorithm::Model,
        Congestion::Udt => Algorithm::Native,
        Congestion::Fixed(rate) => Algorithm::Fixed(Rate(rate)),
    };
    Choice { algorithm, cap: sending.max_rate.map(Rate) }
}

fn peer(peer: &config::Peer) -> datapath::Peer {
    let allow = peer.allow.clone();
    datapath::Peer {
        name: peer.name.clone(),
        address: peer.addresses.first().map(target),
        allow: Arc::new(move |target| allow.permits(target)),
        config: tunnel::Config {
            public_key: *peer.public_key.as_bytes(),
            dials: !peer.addresses.is_empty(),
            outage_timeout: peer.outage_timeout,
            rekey_interval: peer.rekey_interval,
            rekey_volume: peer.rekey_volume,
            congestion: congestion(peer.sending),
        },
    }
}

fn open_tunnels(datapath: &Datapath, config: &Config) -> Result<(), datapath::Error> {
    let Some((listen, key)) = config.gateway.listen.zip(config.gateway.private_key.as_ref()) else {
        return Ok(());
    };
    datapath.open_tunnels(listen, key.expose(), config.peers.iter().map(peer).collect())?;
    config.forwards.iter().try_for_each(|forward| {
        let peer = config
            .peers
            .iter()
            .position(|peer| peer.name == forward.carriage.peers[0])
            .expect("the name was validated");
        let cap = forward.carriage.max_rate.map(Rate);
        forward.ports.iter().try_for_each(|(listen, to)| {
            datapath.forward(datapath::Forward { listen: *listen, peer, to: to.to_string(), cap })
        })
    })
}

fn open_bridge(datapath: &Datapath, bridge: &config::Bridge) -> Result<(), datapath::Error> {
    let settings = datapath::Bridge {
        listen: bridge.listen,
        to: target(&bridge.to),
        congestion: congestion(bridge.sending),
        mtu: bridge.mtu.map(Into::into),
        close_delay: bridge.close_delay,
        peer_timeout: bridge.peer_timeout,
    };
    match bridge.direction {
        Direction::TcpToUdt => datapath.bridge_tcp_to_udt(&settings),
        Direction::UdtToTcp => {
            let sources = bridge.allow.clone();
            let allow: Filter = Arc::new(move |source: SocketAddr| sources.admit(source.ip()));
            datapath.bridge_udt_to_tcp(&settings, &allow)
        }
    }
}
