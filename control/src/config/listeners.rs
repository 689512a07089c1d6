//! Finds listeners that could not both be bound.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};

use super::address;
use crate::Invalid;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Transport {
    Tcp,
    Udp,
}

/// The addresses claimed so far on each port.
#[derive(Default)]
pub(super) struct Listeners(HashMap<(Transport, u16), Vec<IpAddr>>);

impl Listeners {
    /// Parses a listening address, and refuses it if an earlier one is in its way.
    pub(super) fn claim(&mut self, transport: Transport, text: &str) -> Result<SocketAddr, Invalid> {
        self.reserve(transport, address::parse_listen(text)?)
    }

    pub(super) fn reserve(
        &mut self,
        transport: Transport,
        listen: SocketAddr,
    ) -> Result<SocketAddr, Invalid> {
        let claimed = self.0.entry((transport, listen.port())).or_default();
        if let Some(&other) = claimed.iter().find(|&&ip| collide(SocketAddr::new(ip, listen.port()), listen))
        {
            let cause = format!("collides with the listener on {}", SocketAddr::new(other, listen.port()));
            return Err(Invalid::new(cause, "give one of them another port"));
        }
        claimed.push(listen.ip());
        Ok(listen)
    }
}

/// Whether the kernel would refuse to listen on both.
pub(crate) fn collide(one: SocketAddr, other: SocketAddr) -> bool {
    one.port() == other.port() && (covers(one.ip(), other.ip()) || covers(other.ip(), one.ip()))
}

/// The IPv6 wildcard takes IPv4 as well.
fn covers(wide: IpAddr, narrow: IpAddr) -> bool {
    wide == narrow || (wide.is_unspecified() && (wide.is_ipv6() || narrow.is_ipv4()))
}
