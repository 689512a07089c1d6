//! Two gateways whose bridges carry TCP from one site to another.

use std::net::SocketAddr;
use std::path::Path;

use anyhow::Result;

use super::{Config, Gateway};
use crate::lab::{Family, Site};

/// The three addresses that a flow passes on its way from a near site to a far one.
#[derive(Clone, Copy, Debug)]
pub struct Route {
    /// Where a TCP client connects, at the near site.
    pub entrance: SocketAddr,
    /// Where the far site listens for UDT.
    pub crossing: SocketAddr,
    /// Where the TCP server listens, at the far site.
    pub target: SocketAddr,
}

impl Route {
    /// A route to `far` on fixed ports, which in a lab of one's own are always free.
    pub fn to(far: &Site, family: Family) -> Self {
        Self {
            entrance: family.loopback(7000),
            crossing: SocketAddr::new(far.ip(family), 9100),
            target: family.loopback(7001),
        }
    }

    /// A route within [`Site::HOST`], on ports that are free at the moment.
    pub fn on_host() -> Result<Self> {
        let any = Family::V4.loopback(0);
        let (entrance, target) = (Site::HOST.listen(any)?, Site::HOST.listen(any)?);
        Ok(Self {
            entrance: entrance.local_addr()?,
            crossing: Site::HOST.bind_udp(any)?.local_addr()?,
            target: target.local_addr()?,
        })
    }

    /// The same route on other ports, a different set for each `number`. Zero leaves it as it is.
    #[must_use]
    pub fn shifted(self, number: u16) -> Self {
        let shift = |address: SocketAddr| SocketAddr::new(address.ip(), address.port() + 10 * number);
        Self { entrance: shift(self.entrance), crossing: shift(self.crossing), target: shift(self.target) }
    }

    pub(super) fn family(&self) -> Family {
        if self.crossing.is_ipv4() { Family::V4 } else { Family::V6 }
    }

    /// Adds the near site's bridge to `config`.
    pub fn near_bridge(&self, config: Config) -> Config {
        config.tcp_to_udt(self.entrance, self.crossing)
    }

    /// Adds the far site's bridge to `config`.
    pub fn far_bridge(&self, config: Config) -> Config {
        config.udt_to_tcp(self.crossing, self.target)
    }
}

/// The gateways at the two ends of a [`Route`].
pub struct BridgePair {
    /// Accepts TCP at the entrance.
    pub near: Gateway,
    /// Dials the target.
    pub far: Gateway,
}

impl BridgePair {
    /// Starts both, each with its bridge added to the given configuration.
    pub fn start(binary: &Path, route: &Route, near: (&Site, Config), far: (&Site, Config)) -> Result<Self> {
        Ok(Self {
            far: Gateway::start(binary, far.0, &route.far_bridge(far.1))?,
            near: Gateway::start(binary, near.0, &route.near_bridge(near.1))?,
        })
    }
}
