//! A datapath that serves an application's sockets and nothing else.

use std::time::Duration;

use crate::command::Command;
use crate::error::Error;
use crate::handle::Datapath;
use crate::settings::{Preference, Report, Settings};
use crate::socket::{Endpoint, SocketCommand};
use crate::sys::mailbox::{Address, mailbox};

/// Too little to be shared among workers, so there is one. Half of it is frames, which over UDP are resident only
/// once they have been used.
const MEMORY: usize = 128 << 20;

/// One worker for sockets. Dropping it resets those that remain.
pub struct SocketHost {
    datapath: Datapath,
    worker: Address<SocketCommand>,
}

impl SocketHost {
    /// Starts the worker: on XDP if an interface is named, and pinned if a core is.
    pub fn start(xdp_interface: Option<String>, core: Option<usize>) -> Result<Self, Error> {
        let datapath = Datapath::start(&Settings {
            preference: if xdp_interface.is_some() { Preference::Xdp } else { Preference::Udp },
            interface: xdp_interface,
            cores: Vec::from_iter(core),
            memory: Some(MEMORY),
            ..Settings::default()
        })?;
        let (worker, commands) = mailbox().map_err(Error::Resources)?;
        datapath.first_worker().post(Command::ServeSockets(worker.clone(), commands));
        pollster::block_on(datapath.attach_xdp(Duration::ZERO))?;
        Ok(Self { datapath, worker })
    }

    /// How packets reach the network, and why.
    pub fn report(&self) -> Report {
        self.datapath.report()
    }

    /// A new socket. It must be closed, and the host must outlive that call.
    pub fn endpoint(&self) -> Endpoint {
        Endpoint::new(self.worker.clone())
    }

    /// The sockets that have been closed and are still sending.
    pub fn lingering(&self) -> Vec<Endpoint> {
        let (reply, answer) = oneshot::channel();
        self.worker.post(SocketCommand::ListLingering(reply));
        answer.recv().unwrap_or_default()
    }
}
