//! The `[[bridge]]` table.

use std::net::SocketAddr;
use std::time::Duration;

use super::listeners::{Listeners, Transport};
use super::{ConfigError, Congestion, HostPort, Sending, Sources, Table, address, units};
use crate::Invalid;

/// Which side of a bridge listens.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    /// Accepts TCP and dials UDT.
    TcpToUdt,
    /// Accepts UDT and dials TCP.
    UdtToTcp,
}

/// A listener that joins each TCP flow to one plain, unencrypted UDT4 connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bridge {
    /// Which side listens.
    pub(crate) direction: Direction,
    /// Where connections are accepted.
    pub(crate) listen: SocketAddr,
    /// What is dialled for each of them.
    pub(crate) to: HostPort,
    /// Where UDT connections may come from.
    pub(crate) sources: Sources,
    /// How long a reply may take after the TCP side has finished sending, as UDT4 has no half-close.
    pub(crate) close_delay: Duration,
    /// How long the UDT peer may stay silent before the flow is reset.
    pub(crate) peer_timeout: Duration,
    /// The largest IP packet to send, where the route's MTU is not to decide.
    pub(crate) mtu: Option<u16>,
    /// How fast each connection sends.
    pub(crate) sending: Sending,
}

impl Bridge {
    pub(super) const KEYS: &[&str] =
        &["listen", "to", "sources", "close_delay", "peer_timeout", "mtu", "congestion", "rate", "max_rate"];

    pub(super) fn read(table: &Table<'_>, listeners: &mut Listeners) -> Result<Self, ConfigError> {
        let (accepts, listen) = table.required("listen", "tcp://127.0.0.1:7000", |text| {
            let (transport, address) = split_scheme(text)?;
            Ok((transport, listeners.claim(transport, address)?))
        })?;
        let (direction, example) = match accepts {
            Transport::Tcp => (Direction::TcpToUdt, "udt://198.51.100.1:9100"),
            Transport::Udp => (Direction::UdtToTcp, "tcp://127.0.0.1:7000"),
        };
        let to = table.required("to", example, |text| match split_scheme(text)? {
            (dials, _) if dials == accepts => {
                Err(Invalid::new("both ends have the same scheme", "make one tcp:// and the other udt://"))
            }
            (_, address) => address.parse(),
        })?;
        Ok(Self {
            direction,
            listen,
            to,
            sources: read_sources(table, direction)?,
            close_delay: table
                .optional("close_delay", units::duration(Duration::ZERO))?
                .unwrap_or(Duration::from_secs(5)),
            peer_timeout: table
                .optional("peer_timeout", units::duration(Duration::from_secs(1)))?
                .unwrap_or(Duration::from_secs(30)),
            mtu: table.optional("mtu", units::integer(576..=9000))?,
            sending: Sending::read(table, Congestion::Udt)?,
        })
    }
}

fn split_scheme(text: &str) -> Result<(Transport, &str), Invalid> {
    address::split_scheme(text, &[("tcp", Transport::Tcp), ("udt", Transport::Udp)])
}

fn read_sources(table: &Table<'_>, direction: Direction) -> Result<Sources, ConfigError> {
    let sources = Sources::read(table)?;
    if sources.is_listed() && direction == Direction::TcpToUdt {
        let problem = Invalid::new(
            "`sources` applies only to a bridge that listens on udt://",
            "remove it, and restrict TCP clients by the listening address or a firewall",
        );
        return Err(table.error("sources", &problem));
    }
    Ok(sources)
}
