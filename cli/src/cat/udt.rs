//! Streams of plain UDT4, with no gateway.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};

use anyhow::{Context, anyhow};
use longhaul_control::internal::config::HostPort;
use longhaul_control::socket::{Kind, Setting, Socket, Status};

use super::relay::Stream;

/// The first connection to arrive at `address`.
pub(super) fn accept(address: &str) -> anyhow::Result<Socket> {
    let address = address.parse().map_err(|_| {
        anyhow!("{address:?} is no address to listen on; write it like udt://0.0.0.0:9100 or udt://[::]:9100")
    })?;
    let listener = Socket::new(Kind::Stream)?;
    bind(&listener, address)?;
    listener.listen(1)?;
    Ok(listener.accept()?)
}

/// Connects to a listener or, from the local address `rendezvous`, to a peer that does the same.
pub(super) fn connect(address: &str, rendezvous: Option<SocketAddr>) -> anyhow::Result<Socket> {
    let name: HostPort = address.parse().with_context(|| format!("{address:?}"))?;
    let remotes = name.to_string().to_socket_addrs().with_context(|| format!("cannot look up {name}"))?;
    let mut failure = anyhow!("it has no address of the IP version that --rendezvous gives");
    for remote in remotes.filter(|remote| rendezvous.is_none_or(|local| can_reach(local, *remote))) {
        let socket = Socket::new(Kind::Stream)?;
        if let Some(local) = rendezvous {
            socket.set(Setting::Rendezvous(true))?;
            bind(&socket, local)?;
        }
        match socket.connect(remote) {
            Ok(()) => return Ok(socket),
            Err(error) => failure = error.into(),
        }
    }
    Err(failure.context(format!("cannot connect to {name}")))
}

/// The IPv6 wildcard serves IPv4 as well.
fn can_reach(local: SocketAddr, remote: SocketAddr) -> bool {
    local.is_ipv4() == remote.is_ipv4() || (local.is_ipv6() && local.ip().is_unspecified())
}

fn bind(socket: &Socket, address: SocketAddr) -> anyhow::Result<()> {
    let remedy = "choose a free port at an address of this machine";
    socket.bind(address).map_err(|error| anyhow!("cannot bind {address}: {error}; {remedy}"))
}

impl Stream for Socket {
    fn finish(&self) -> io::Result<()> {
        Ok(Socket::finish(self)?)
    }

    fn check(&self) -> io::Result<()> {
        // On a broken connection, `finish` says whether all that was sent has arrived.
        if self.status() == Status::Broken { Stream::finish(self) } else { Ok(()) }
    }

    fn close_after_delivery(&self) -> io::Result<()> {
        // Closing waits too, but gives up silently.
        self.wait_delivered()?;
        Ok(self.close()?)
    }
}
