//! Connecting to a TCP target by Happy Eyeballs (RFC 8305): its addresses race, each a little after the last.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use longhaul_proto::{Instant, earliest};
use socket2::Socket;

use super::Leg;
use crate::flow::{Runtime, Token};

/// Per address. It spans three lost SYNs.
const TIMEOUT: Duration = Duration::from_secs(10);
/// The Connection Attempt Delay of RFC 8305, section 5.
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);
/// Each attempt takes a descriptor.
const MAX_ATTEMPTS: usize = 4;
/// When there are that many, the oldest makes room after this time, which spans one lost SYN.
const GIVE_WAY_AFTER: Duration = Duration::from_secs(2);

/// The connection attempts of one flow.
pub(crate) struct Dial {
    /// Oldest first.
    attempts: Vec<Attempt>,
    untried: VecDeque<SocketAddr>,
    next_attempt: Instant,
    last_error: Option<io::Error>,
    /// The tunnels that the flow has crossed.
    hops: u8,
}

struct Attempt {
    leg: Leg,
    began: Instant,
}

/// Alternates the address families, and keeps the resolver's order within each (RFC 8305, section 4).
fn interleave(addresses: Vec<SocketAddr>) -> VecDeque<SocketAddr> {
    let prefers_ipv6 = addresses.first().is_some_and(SocketAddr::is_ipv6);
    let (mut preferred, mut others): (VecDeque<_>, VecDeque<_>) =
        addresses.into_iter().partition(|address| address.is_ipv6() == prefers_ipv6);
    let mut ordered = VecDeque::new();
    while !preferred.is_empty() || !others.is_empty() {
        ordered.extend(preferred.pop_front());
        ordered.extend(others.pop_front());
    }
    ordered
}

fn connect(address: SocketAddr, hops: u8, runtime: &Runtime) -> io::Result<Socket> {
    let socket = super::socket(address, runtime.keepalive)?;
    if let Err(error) = socket.connect(&address.into())
        && error.raw_os_error() != Some(libc::EINPROGRESS)
    {
        return Err(error);
    }
    // Where nothing listens on a local port, the kernel may choose that very port as the source. The socket then
    // connects to itself, and would echo the client's request.
    match socket.local_addr()?.as_socket() {
        Some(source) if source == address => return Err(io::Error::from_raw_os_error(libc::ECONNREFUSED)),
        Some(source) => runtime.hairpins.record(source, address.port(), hops),
        None => {}
    }
    Ok(socket)
}

impl Dial {
    /// Nothing is sent before the first [`advance`](Self::advance).
    pub(crate) fn new(addresses: Vec<SocketAddr>, hops: u8) -> Self {
        Self {
            attempts: Vec::new(),
            untried: interleave(addresses),
            next_attempt: Instant::ZERO,
            last_error: None,
            hops,
        }
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        let timeout = self.attempts.first().map(|oldest| oldest.began + TIMEOUT);
        earliest([timeout, self.next_start()])
    }

    fn next_start(&self) -> Option<Instant> {
        if self.untried.is_empty() {
            None
        } else if self.attempts.len() < MAX_ATTEMPTS {
            Some(self.next_attempt)
        } else {
            Some(self.next_attempt.max(self.attempts[0].began + GIVE_WAY_AFTER))
        }
    }

    /// Gives up the addresses that fail `test`. Returns whether any is left.
    pub(crate) fn retain(&mut self, test: impl Fn(SocketAddr) -> bool, runtime: &mut Runtime) -> bool {
        self.untried.retain(|&address| test(address));
        for attempt in self.attempts.extract_if(.., |attempt| !attempt.leg.dialled.is_some_and(&test)) {
            attempt.leg.close(runtime);
        }
        !self.attempts.is_empty() || !self.untried.is_empty()
    }

    pub(crate) fn cancel(self, runtime: &mut Runtime) {
        for attempt in self.attempts {
            attempt.leg.close(runtime);
        }
    }

    /// The first leg that has connected, or the last error once every address has failed.
    pub(crate) fn advance(&mut self, token: Token, runtime: &mut Runtime) -> io::Result<Option<Leg>> {
        let mut index = 0;
        while let Some(attempt) = self.attempts.get_mut(index) {
            let error = match attempt.leg.poll_connection() {
                Ok(true) => return Ok(Some(self.attempts.remove(index).leg)),
                Ok(false) if runtime.now < attempt.began + TIMEOUT => {
                    index += 1;
                    continue;
                }
                Ok(false) => io::ErrorKind::TimedOut.into(),
                Err(error) => error,
            };
            self.attempts.remove(index).leg.close(runtime);
            self.last_error = Some(error);
            self.next_attempt = runtime.now;
        }
        self.start_next(token, runtime);
        if self.attempts.is_empty() && self.untried.is_empty() {
            return Err(self.last_error.take().unwrap_or(io::ErrorKind::AddrNotAvailable.into()));
        }
        Ok(None)
    }

    fn start_next(&mut self, token: Token, runtime: &mut Runtime) {
        while self.next_start().is_some_and(|start| start <= runtime.now)
            && let Some(address) = self.untried.pop_front()
        {
            match connect(address, self.hops, runtime) {
                Ok(socket) => {
                    if self.attempts.len() == MAX_ATTEMPTS {
                        self.attempts.remove(0).leg.close(runtime);
                    }
                    let mut leg = Leg::new(socket, token, runtime);
                    leg.dialled = Some(address);
                    self.attempts.push(Attempt { leg, began: runtime.now });
                    self.next_attempt = runtime.now + ATTEMPT_DELAY;
                }
                Err(error) => self.last_error = Some(error),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_families_alternate_from_the_first_address_on() {
        let addresses = ["[::1]:1", "[::1]:2", "[::1]:3", "127.0.0.1:4", "127.0.0.1:5", "[::1]:6"];
        let ordered = interleave(addresses.map(|address| address.parse().unwrap()).into());
        assert_eq!(Vec::from_iter(ordered.iter().map(SocketAddr::port)), [1, 4, 2, 5, 3, 6]);
    }
}
