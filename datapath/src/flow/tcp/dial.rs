//! Connecting to a TCP target, one address after another.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use longhaul_proto::Instant;
use socket2::Socket;

use super::Leg;
use crate::flow::{Runtime, Token};

/// Per address. It spans three lost SYNs.
const TIMEOUT: Duration = Duration::from_secs(10);

/// A connection attempt under way.
pub(crate) struct Dial {
    leg: Leg,
    deadline: Instant,
    untried: std::vec::IntoIter<SocketAddr>,
}

pub(crate) enum Progress {
    Pending(Dial),
    Connected(Leg),
    /// Every address has failed; this is the last one's error.
    Failed(io::Error),
}

fn connect(address: SocketAddr) -> io::Result<Socket> {
    let socket = super::socket(address)?;
    match socket.connect(&address.into()) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
        _ => Ok(socket),
    }
}

impl Dial {
    pub(crate) fn start(addresses: Vec<SocketAddr>, token: Token, runtime: &mut Runtime) -> Progress {
        Self::try_next(addresses.into_iter(), io::ErrorKind::AddrNotAvailable.into(), token, runtime)
    }

    fn try_next(
        mut untried: std::vec::IntoIter<SocketAddr>,
        mut error: io::Error,
        token: Token,
        runtime: &mut Runtime,
    ) -> Progress {
        while let Some(address) = untried.next() {
            match connect(address) {
                Ok(socket) => {
                    let mut leg = Leg::new(socket, token, runtime);
                    leg.dialled = Some(address);
                    return Progress::Pending(Self { leg, deadline: runtime.now + TIMEOUT, untried });
                }
                Err(next) => error = next,
            }
        }
        Progress::Failed(error)
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.deadline
    }

    pub(crate) fn leg_mut(&mut self) -> &mut Leg {
        &mut self.leg
    }

    /// Forgets the addresses that fail `test`. Returns whether the one being tried passes it.
    pub(crate) fn retain(&mut self, test: impl Fn(SocketAddr) -> bool) -> bool {
        self.untried = self.untried.by_ref().filter(|&address| test(address)).collect::<Vec<_>>().into_iter();
        self.leg.dialled.is_some_and(test)
    }

    pub(crate) fn cancel(self, runtime: &mut Runtime) {
        self.leg.close(runtime);
    }

    pub(crate) fn advance(self, token: Token, runtime: &mut Runtime) -> Progress {
        let error = match self.leg.connection() {
            Ok(true) => return Progress::Connected(self.leg),
            Ok(false) if runtime.now < self.deadline => return Progress::Pending(self),
            Ok(false) => io::ErrorKind::TimedOut.into(),
            Err(error) => error,
        };
        self.leg.close(runtime);
        Self::try_next(self.untried, error, token, runtime)
    }
}
