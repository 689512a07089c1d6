//! The handle on raw packet I/O, which measures what the protocol is up against.

use std::net::SocketAddr;

use longhaul_proto::congestion::Rate;

use super::Datapath;
use crate::Error;
use crate::ip::Service;
use crate::worker::{self, Raw};

impl Datapath {
    /// Counts and drops the datagrams that arrive at `listen`.
    pub fn open_raw(&self, listen: SocketAddr) -> Result<(), Error> {
        for (worker, socket) in self.workers.iter().zip(self.bind_for_each_worker(listen, Service::Plain)?) {
            worker.post(worker::job(move |worker| {
                worker.carriers.raw = Some(Raw::new(socket.address()));
                worker.context.add_socket(socket);
            }));
        }
        Ok(())
    }

    /// After [`open_raw`](Self::open_raw), sends full datagrams from a port of each worker's until the datapath
    /// stops. There is no congestion control: without a `rate`, it takes all that the interface accepts.
    pub fn flood(&self, mut from: SocketAddr, to: SocketAddr, rate: Option<Rate>) -> Result<(), Error> {
        from.set_port(0);
        for worker in self.workers.iter() {
            let (socket, (report, outcome)) =
                (self.bind_udp(from, Service::Plain, false)?, crossbeam_channel::bounded(1));
            worker.post(worker::job(move |worker| {
                let from = socket.address();
                worker.context.add_socket(socket);
                let start = |raw: &mut Raw| raw.start(from, to, rate, &mut worker.context);
                _ = report.send(worker.carriers.raw.as_mut().map_or(Ok(()), start));
            }));
            outcome.recv().unwrap_or(Ok(())).map_err(Error::Resources)?;
        }
        Ok(())
    }
}
