//! The engine that a process's sockets run on.

use std::io;
use std::sync::{Arc, Mutex};

use longhaul_datapath::socket::Readiness;
use longhaul_datapath::{self as datapath, Mode, SocketHost};

use crate::wait::{lock, wait_for};
use crate::{Congestion, Error, ErrorCode, Result};

/// One worker thread, with its packet buffers and UDP ports. Clones share it.
///
/// [`Socket::new`](crate::Socket::new) uses [`Stack::global`]. Build another for XDP, or to use another core. It stops once it
/// and all its sockets are dropped, which resets those that still linger.
#[derive(Clone)]
pub struct Stack {
    pub(crate) host: Arc<SocketHost>,
    /// What its sockets start with.
    pub(crate) congestion: Congestion,
}

/// The settings of a [`Stack`].
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct StackBuilder {
    xdp_interface: Option<String>,
    core: Option<usize>,
}

impl StackBuilder {
    /// Moves packets through AF_XDP on `interface`, or fails to start. This takes the gateway's capabilities,
    /// and no other XDP program may be attached there.
    pub fn xdp(self, interface: impl Into<String>) -> Self {
        Self { xdp_interface: Some(interface.into()), ..self }
    }

    /// Pins the worker to a core.
    pub fn core(self, core: usize) -> Self {
        Self { core: Some(core), ..self }
    }

    /// Starts the worker. It fails if `LONGHAUL_UDT_CONGESTION` names no [`Congestion`].
    pub fn start(self) -> Result<Stack> {
        let congestion = Congestion::from_environment()?;
        let host = SocketHost::start(self.xdp_interface, self.core).map_err(|error| {
            let code = match &error {
                datapath::Error::Interface(_) | datapath::Error::Pin(_) => ErrorCode::InvalidParameter,
                datapath::Error::Resources(cause) => match cause.kind() {
                    io::ErrorKind::OutOfMemory => ErrorCode::NoMemory,
                    io::ErrorKind::WouldBlock => ErrorCode::Thread,
                    _ => ErrorCode::Resource,
                },
                _ => ErrorCode::Resource,
            };
            Error::caused(code, io::Error::other(error))
        })?;
        Ok(Stack { host: Arc::new(host), congestion })
    }
}

impl Stack {
    /// Settings for an unpinned worker on the kernel's UDP sockets.
    pub fn builder() -> StackBuilder {
        StackBuilder::default()
    }

    /// The process's own stack, with the default settings. It starts at the first call and never stops.
    pub fn global() -> Result<Self> {
        static GLOBAL: Mutex<Option<Stack>> = Mutex::new(None);
        match &mut *lock(&GLOBAL) {
            Some(stack) => Ok(stack.clone()),
            vacant => Ok(vacant.insert(Self::builder().start()?).clone()),
        }
    }

    /// Whether packets go through AF_XDP.
    pub fn uses_xdp(&self) -> bool {
        self.host.report().mode != Mode::Udp
    }

    /// Waits for the sockets that linger in the background. Exiting earlier would lose their data.
    pub fn wait_for_lingering(&self) {
        for endpoint in self.host.lingering() {
            wait_for(&endpoint, Readiness::SETTLED, None);
        }
    }
}

impl std::fmt::Debug for Stack {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Stack").field(&self.host.report()).finish()
    }
}
