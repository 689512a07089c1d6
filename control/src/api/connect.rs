//! `CONNECT`: turns a client's connection into a stream to a peer.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use longhaul_proto::Failure;
use longhaul_proto::tunnel::Class;

use super::backend::Backend;
use super::connection::Connection;
use crate::Invalid;
use crate::config::{Host, HostPort, Target, class};
use crate::http1::{ESTABLISHED, Request, Response};

const PEER_HEADER: &str = "Longhaul-Peer";
/// Tables are numbered from 1, and the groups of API streams lie above them all.
const API_GROUPS: u32 = 1 << 31;

/// Where a client wants to go.
pub(super) struct Destination {
    peers: Vec<String>,
    target: Target,
    class: Class,
}

/// Streams with the same name share their weight, as the flows of a table do.
fn read_class(request: &Request) -> Result<Class, Response> {
    let name = header(request, "Longhaul-Name", class::name)?;
    let hash = |name| BuildHasherDefault::<DefaultHasher>::new().hash_one(name) as u32;
    Ok(Class {
        group: name.as_ref().map_or(0, |name| API_GROUPS | hash(name)),
        name,
        priority: header(request, "Longhaul-Priority", class::priority)?.unwrap_or_default(),
        weight: header(request, "Longhaul-Weight", class::weight)?,
    })
}

fn header<T>(
    request: &Request,
    name: &str,
    parse: fn(&str) -> Result<T, Invalid>,
) -> Result<Option<T>, Response> {
    match request.headers(name).collect::<Vec<_>>()[..] {
        [] => Ok(None),
        [text] => {
            parse(text).map(Some).map_err(|why| Response::bad_request(format!("{name} {text:?}: {why}")))
        }
        _ => Err(Response::bad_request(format!("`{name}` is given twice; send it once"))),
    }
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
        Ok(Self { peers: backend.canonical_peer_names(&names).await?, target, class: read_class(request)? })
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
            class: self.class.clone(),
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
