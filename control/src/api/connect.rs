//! `CONNECT`: turns a client's connection into a stream to a peer.

use longhaul_proto::Failure;

use super::backend::Backend;
use super::connection::Connection;
use crate::config::{Host, HostPort, Target};
use crate::http1::{ESTABLISHED, Request, Response};

const PEER_HEADER: &str = "Longhaul-Peer";

/// Where a client wants to go.
pub(super) struct Destination {
    peers: Vec<String>,
    target: Target,
}

impl Destination {
    pub(super) async fn read(request: &Request, backend: &Backend) -> Result<Self, Response> {
        let target = request.target.parse();
        let target = target.map_err(|why| Response::bad_request(format!("{:?}: {why}", request.target)))?;
        let names: Vec<_> = request.headers(PEER_HEADER).collect();
        if names.is_empty() {
            return Err(Response::bad_request(format!(
                "no peer is named; add the header `{PEER_HEADER}: NAME`"
            )));
        }
        Ok(Self { peers: backend.canonical_peer_names(&names).await?, target })
    }

    /// Hands the connection to a worker, which answers once the far side has connected or failed.
    pub(super) async fn connect(self, connection: Connection, backend: &Backend) {
        let datapath = match backend.datapath() {
            Ok(datapath) => datapath,
            Err(refusal) => return connection.answer(refusal).await,
        };
        let request = longhaul_datapath::Request {
            peers: self.peers.as_slice().into(),
            target: self.target.to_string(),
            source: None,
            label: "api".into(),
            cap: None,
            preamble: Vec::new(),
            reply: Some(Box::new(move |outcome| match outcome {
                Ok(()) => ESTABLISHED.into(),
                Err(failure) => self.refusal(failure).into_bytes(),
            })),
        };
        datapath.carry(connection.into_socket(), request);
    }

    fn refusal(&self, failure: Failure) -> Response {
        let remedy = match (failure, &self.target) {
            (Failure::NotAllowed, _) => {
                "add it to `allow` on the far gateway, and see that no `deny` names it"
            }
            (Failure::Refused, Target::Host(HostPort { host: Host::Name(_), .. })) => {
                "check that the name resolves there to an allowed address, and that something listens"
            }
            (Failure::Refused, Target::Host(_)) => "check that something listens there",
            (Failure::Refused, Target::Service(_)) => {
                "check that a program there accepts streams under that name"
            }
            (Failure::Reset | Failure::Truncated, _) => "see both gateways' logs",
            (Failure::Overloaded, _) => "try again later",
            (Failure::Unanswered | Failure::TimedOut, _) => "see `longhaul status`",
        };
        let (target, peers) = (&self.target, self.peers.join(" or "));
        Response::not_established(
            failure,
            format!("cannot reach {target} through {peers}: {failure}; {remedy}"),
        )
    }
}
