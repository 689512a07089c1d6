//! The engine that a process's sockets run on.

use std::io;
use std::sync::Arc;

use longhaul_datapath::socket::Readiness;
use longhaul_datapath::{self as datapath, Mode, SocketHost};

use crate::process::{Owner, PerProcess};
use crate::wait::{lock, wait_for};
use crate::{Congestion, Error, ErrorCode, Result};

/// One worker thread, with its packet buffers and UDP ports. Clones share it.
///
/// [`Socket::new`](crate::Socket::new) uses [`Stack::global`]. Build another for XDP, or to use another core. It stops once it
/// and all its sockets are dropped, which resets those that still linger.
///
/// A child of `fork` cannot use its parent's stacks or their sockets: calls on those fail with
/// [`ErrorCode::InvalidSocket`].
#[derive(Clone)]
pub struct Stack {
    pub(crate) host: Arc<SocketHost>,
    /// What its sockets start with.
    pub(crate) congestion: Congestion,
    pub(crate) owner: Owner,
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
        Ok(Stack { host: Arc::new(host), congestion, owner: Owner::current() })
    }
}

impl Stack {
    /// Settings for an unpinned worker on the kernel's UDP sockets.
    pub fn builder() -> StackBuilder {
        StackBuilder::default()
    }

    /// The process's own stack, with the default settings. It starts at the first call and never stops. A child
    /// of `fork` gets a new one.
    pub fn global() -> Result<Self> {
        static GLOBAL: PerProcess<Option<Stack>> = PerProcess::new();
        match &mut *lock(GLOBAL.get()) {
            Some(stack) => Ok(stack.clone()),
            vacant => Ok(vacant.insert(Self::builder().start()?).clone()),
        }
    }

    /// Whether packets go through AF_XDP.
    pub fn uses_xdp(&self) -> bool {
        self.owner.is_current() && self.host.report().mode != Mode::Udp
    }

    /// Waits for the sockets that linger in the background. Exiting earlier would lose their data.
    pub fn wait_for_lingering(&self) {
        if !self.owner.is_current() {
            return;
        }
        for endpoint in self.host.lingering() {
            wait_for(&endpoint, Readiness::SETTLED, None);
        }
    }
}

impl Drop for Stack {
    fn drop(&mut self) {
        if !self.owner.is_current() {
            // Stopping the host would wait for the parent's worker.
            std::mem::forget(self.host.clone());
        }
    }
}

impl std::fmt::Debug for Stack {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut tuple = f.debug_tuple("Stack");
        if self.owner.is_current() {
            tuple.field(&self.host.report());
        }
        tuple.finish()
    }
}
