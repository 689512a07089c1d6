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
        let services = api::Services::new();
        open_tunnels(&datapath, config, &services)?;
        datapath.settle();

        let running = Arc::new(Mutex::new(config.clone()));

        // The socket comes last, so that its presence means that the gateway is ready.
        let api = api::Server::start(config, &datapath, Reloader(Arc::downgrade(&running)), services)?;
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
            config::Datapath::XdpZeroCopy => Preference::XdpZeroCopy,
            config::Datapath::XdpCopy => Preference::XdpCopy,
            config::Datapath::XdpGeneric => Preference::XdpGeneric,
            config::Datapath::Udp => Preference::Udp,
        },
        interface: gateway.interface.clone(),
        local_addresses: listening.map(|address| address.ip()).collect(),
        remote_addresses: dialled.filter_map(literal_address).collect(),
        cores: gateway.cores.clone().unwrap_or_default(),
        memory: gateway.memory.map(|bytes| usize::try_from(bytes).unwrap_or(usize::MAX)),
        busy_poll: gateway.busy_poll,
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
    datapath::Peer {
        name: peer.name.clone(),
        addresses: peer.addresses.iter().map(target).collect(),
        policy: Arc::new(Allowed(peer.allow.clone())),
        congestion: congestion(peer.sending),
        config: tunnel::Config {
            public_key: *peer.public_key.as_bytes(),
            dials: !peer.addresses.is_empty(),
            outage_timeout: peer.outage_timeout,
            rekey_interval: peer.rekey_interval,
            rekey_volume: peer.rekey_volume,
        },
    }
}

fn open_tunnels(
    datapath: &Arc<Datapath>,
    config: &Config,
    services: &api::Services,
) -> Result<(), datapath::Error> {
    let Some((listen, key)) = config.gateway.listen.zip(config.gateway.private_key.as_ref()) else {
        return Ok(());
    };
    datapath.open_tunnels(listen, key.expose(), Some(Arc::new(services.clone())))?;
    config.peers.iter().for_each(|settings| datapath.set_peer(peer(settings)));
    for forward in &config.forwards {
        let cap = forward.carriage.max_rate.map(|rate| datapath::Cap::new(Rate(rate)));
        for (listen, to) in &forward.ports {
            let listener = tokio::net::TcpListener::from_std(datapath::listen_tcp(*listen, false)?.into());
            let (listener, datapath) =
                (listener.map_err(datapath::Error::Resources)?, Arc::downgrade(datapath));
            let (peers, target, cap) =
                (Arc::<[String]>::from(&forward.carriage.peers[..]), to.to_string(), cap.clone());
            tokio::spawn(async move {
                while let (Ok((stream, source)), Some(datapath)) =
                    (listener.accept().await, datapath.upgrade())
                {
                    let (peers, target, cap, source) =
                        (peers.clone(), target.clone(), cap.clone(), Some(source));
                    let request = datapath::Request { peers, target, cap, source, ..Default::default() };
                    if let Ok(stream) = stream.into_std() {
                        datapath.carry(stream.into(), request);
                    }
                }
            });
        }
    }
    Ok(())
}

struct Allowed(config::AllowList);

impl datapath::Policy for Allowed {
    fn permits(&self, target: SocketAddr) -> bool {
        self.0.permits(target)
    }

    fn permits_service(&self, name: &str) -> bool {
        self.0.permits_service(name)
    }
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
