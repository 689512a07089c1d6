//! Says in the datapath's terms what the configuration asks for.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use longhaul_datapath::{self as datapath, Datapath, Filter, Preference, Settings, Target};
use longhaul_proto::congestion::{Algorithm, Choice, Rate};
use longhaul_proto::tunnel;

use crate::config::{self, Config, Congestion, Direction, Host, HostPort, Sending};

/// Its resolver knows no names.
pub(crate) fn settings(config: &Config) -> Settings {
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
        keepalive: gateway.keepalive,
        ..Settings::default()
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

pub(super) fn peer(peer: &config::Peer) -> datapath::Peer {
    datapath::Peer {
        name: peer.name.clone(),
        addresses: peer.addresses.iter().map(target).collect(),
        policy: Arc::new(AllowPolicy(peer.allow.clone())),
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

struct AllowPolicy(config::AllowList);

impl datapath::Policy for AllowPolicy {
    fn permits(&self, target: SocketAddr) -> bool {
        self.0.permits(target)
    }

    fn permits_lookup(&self, name: &str) -> bool {
        self.0.permits_lookup(name)
    }

    fn permits_service(&self, name: &str) -> bool {
        self.0.permits_service(name)
    }
}

pub(super) fn open_bridge(datapath: &Datapath, bridge: &config::Bridge) -> Result<(), datapath::Error> {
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
            let sources = bridge.sources.clone();
            let allow: Filter = Arc::new(move |source: SocketAddr| sources.admit(source.ip()));
            datapath.bridge_udt_to_tcp(&settings, &allow)
        }
    }
}
