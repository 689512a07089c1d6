//! Finds the address for a lane's next attempt to reach its peer.

use std::io;
use std::net::SocketAddr;

use longhaul_proto::tunnel::Endpoint;

use super::Tunneled;
use crate::Target;
use crate::frame::Frame;
use crate::worker::Context;
use crate::worker::tunnels::PortRouter;

impl Tunneled {
    /// The address of the attempt with this number. Successive attempts take them in turn.
    fn address(&self, attempt: usize) -> Option<&Target> {
        self.remote.addresses.get(attempt.checked_rem(self.remote.addresses.len())?)
    }

    pub(super) fn look_up(&mut self, endpoint: &mut Endpoint<Frame>, context: &mut Context) {
        let id = self.id;
        match self.address(self.attempts) {
            Some(Target::Name(name)) => context.resolve(name.clone(), move |worker, addresses| {
                if let Some(tunnels) = &mut worker.carriers.tunnels {
                    tunnels.dial(id, addresses, &mut worker.context);
                }
            }),
            Some(Target::Address(address)) => self.dial(Ok(vec![*address]), endpoint, context),
            None => self.dial(Ok(Vec::new()), endpoint, context),
        }
    }

    /// A name's addresses take turns as well.
    pub(in crate::worker::tunnels) fn dial(
        &mut self,
        addresses: io::Result<Vec<SocketAddr>>,
        endpoint: &mut Endpoint<Frame>,
        context: &mut Context,
    ) {
        let round = self.attempts / self.remote.addresses.len().max(1);
        self.attempts += 1;
        let path = addresses.and_then(|mut addresses| {
            let turn = round % addresses.len().max(1);
            addresses.rotate_left(turn);
            context.ports.find_first_path(self.from, &mut addresses.into_iter())
        });
        let path = path.map(|(path, _)| path).map_err(|error| self.report_trouble(error.to_string())).ok();
        endpoint.dial(context.now, self.id, path, &mut PortRouter::new(&mut context.ports, None));
    }

    pub(super) fn report_trouble(&mut self, trouble: String) {
        if self.speaks() && self.trouble.as_ref() != Some(&trouble) {
            let address = self.address(self.attempts.saturating_sub(1)).map(tracing::field::display);
            tracing::warn!(
                peer = &*self.remote.name,
                address,
                "cannot reach the peer, and will keep trying: {trouble}"
            );
        }
        self.trouble = Some(trouble);
    }
}
