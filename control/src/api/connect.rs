//! `CONNECT`: turns a client's connection into a stream to a peer.

use http::StatusCode;
use longhaul_proto::Failure;

use super::backend::Backend;
use super::connection::Connection;
use super::request::Request;
use super::response::Response;
use crate::config::Target;

const PEER_HEADER: &str = "Longhaul-Peer";
const ESTABLISHED: &[u8] = b"HTTP/1.1 200 OK\r\n\r\n";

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
        Ok(Self { peers: backend.spell_peers(&names).await?, target })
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
        let (status, remedy) = match (failure, &self.target) {
            (Failure::NotAllowed, _) => (StatusCode::FORBIDDEN, "add it to `allow` on the far gateway"),
            (Failure::Refused, Target::Host(_)) => {
                (StatusCode::BAD_GATEWAY, "check that something listens there")
            }
            (Failure::Refused, Target::Service(_)) => {
                (StatusCode::BAD_GATEWAY, "check that a program there accepts streams under that name")
            }
            (Failure::Reset | Failure::Truncated, _) => (StatusCode::BAD_GATEWAY, "see both gateways' logs"),
            (Failure::Overloaded, _) => (StatusCode::SERVICE_UNAVAILABLE, "try again later"),
            (Failure::Unanswered | Failure::TimedOut, _) => {
                (StatusCode::SERVICE_UNAVAILABLE, "see `longhaul status`")
            }
        };
        let (target, peers) = (&self.target, self.peers.join(" or "));
        Response::problem(status, format!("cannot reach {target} through {peers}: {failure}; {remedy}"))
    }
}
