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

/// The addresses claimed so far on each transport.
#[derive(Default)]
pub(super) struct Listeners(HashMap<Transport, ListenAddresses>);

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
        let addresses = self.0.entry(transport).or_default();
        if let Some(other) = addresses.conflict(listen) {
            let cause = format!("collides with the listener on {other}");
            return Err(Invalid::new(cause, "give one of them another port"));
        }
        addresses.add(listen);
        Ok(listen)
    }
}

/// Listening addresses of one transport. They are kept by port, since forwards come in ranges of thousands.
#[derive(Default)]
pub(crate) struct ListenAddresses(HashMap<u16, Vec<IpAddr>>);

impl ListenAddresses {
    fn add(&mut self, listen: SocketAddr) {
        self.0.entry(listen.port()).or_default().push(listen.ip());
    }

    /// One of them beside which the kernel would refuse `listen`.
    pub(crate) fn conflict(&self, listen: SocketAddr) -> Option<SocketAddr> {
        let collides = |&&other: &&IpAddr| covers(other, listen.ip()) || covers(listen.ip(), other);
        let other = self.0.get(&listen.port())?.iter().find(collides)?;
        Some(SocketAddr::new(*other, listen.port()))
    }
}

impl FromIterator<SocketAddr> for ListenAddresses {
    fn from_iter<I: IntoIterator<Item = SocketAddr>>(addresses: I) -> Self {
        let mut all = Self::default();
        for listen in addresses {
            all.add(listen);
        }
        all
    }
}

/// The IPv6 wildcard takes IPv4 as well.
fn covers(wide: IpAddr, narrow: IpAddr) -> bool {
    wide == narrow || (wide.is_unspecified() && (wide.is_ipv6() || narrow.is_ipv4()))
}
