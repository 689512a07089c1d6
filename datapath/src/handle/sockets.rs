//! A datapath that serves an application's sockets and nothing else.

use std::time::Duration;

use super::Datapath;
use crate::socket::Endpoint;
use crate::{Error, Preference, Report, Settings};

/// Too little to be shared among workers, so there is one. Half of it is frames, which over UDP are resident only
/// once they have been used.
const MEMORY: usize = 128 << 20;

/// One worker for sockets. Dropping it resets those that remain.
pub struct Host(Datapath);

impl Host {
    /// Starts the worker: on XDP if an interface is named, and pinned if a core is.
    pub fn start(xdp_interface: Option<String>, core: Option<usize>) -> Result<Self, Error> {
        let settings = Settings {
            preference: if xdp_interface.is_some() { Preference::Xdp } else { Preference::Udp },
            interface: xdp_interface,
            cores: Vec::from_iter(core),
            memory: Some(MEMORY),
            ..Settings::default()
        };
        let datapath = Datapath::start(&settings)?;
        pollster::block_on(datapath.attach_xdp(Duration::ZERO))?;
        Ok(Self(datapath))
    }

    /// Which ports are in use, and why.
    pub fn report(&self) -> Report {
        self.0.report()
    }

    /// A new socket. It must be closed, and the host must outlive that call.
    pub fn endpoint(&self) -> Endpoint {
        Endpoint::new(self.0.workers[0].clone())
    }

    /// The sockets that have been closed and are still sending.
    pub fn lingering(&self) -> Vec<Endpoint> {
        let answers =
            self.0.ask_all(|worker| worker.carriers.sockets.as_ref().map(|sockets| sockets.lingering()));
        answers.into_iter().flatten().flatten().collect()
    }
}
