//! Which requests there are, and which listeners serve each.

use http::StatusCode;

use crate::config::ServiceName;
use crate::http1::{Request, Response};

/// What a listener is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// Everything.
    Administration,
    Streams,
    Monitoring,
}

pub(super) enum Route {
    Status,
    Peers,
    Peer(String),
    Flows,
    Flow(u64),
    CloseFlow(u64),
    Reload,
    Metrics,
    Health,
    Ready,
    Connect,
    Accept(ServiceName),
}

impl Route {
    pub(super) fn find(request: &Request, role: Role) -> Result<Self, Response> {
        let (route, methods) = Self::at(request)?;
        if role != route.role() && role != Role::Administration {
            let why = "this listener does not serve that request; send it to `api_socket`";
            Err(Response::problem(StatusCode::FORBIDDEN, why))
        } else if !methods.split(", ").any(|method| method == request.method) {
            let why = format!("this route takes only {methods}");
            Err(Response::problem(StatusCode::METHOD_NOT_ALLOWED, why).with_header("Allow", methods))
        } else {
            Ok(route)
        }
    }

    /// The route at a request's target, and the methods that the target takes.
    fn at(request: &Request) -> Result<(Self, &'static str), Response> {
        const READ: &str = "GET, HEAD";
        let segments = request.segments();
        let segments: Vec<&str> = segments.iter().map(AsRef::as_ref).collect();
        Ok(match segments[..] {
            _ if request.method == "CONNECT" => (Self::Connect, "CONNECT"),
            ["v1", "status"] => (Self::Status, READ),
            ["v1", "peers"] => (Self::Peers, READ),
            ["v1", "peers", name] => (Self::Peer(name.into()), READ),
            ["v1", "flows"] => (Self::Flows, READ),
            ["v1", "flows", id] => {
                let id = id.parse().map_err(|_| Response::bad_request("a flow's ID is a number"))?;
                let route = if request.method == "DELETE" { Self::CloseFlow(id) } else { Self::Flow(id) };
                (route, "GET, HEAD, DELETE")
            }
            ["v1", "reload"] => (Self::Reload, "POST"),
            ["v1", "services", name, "accept"] => {
                let name = name.strip_prefix('@').unwrap_or(name).parse::<ServiceName>();
                (Self::Accept(name.map_err(|why| Response::bad_request(why.to_string()))?), "POST")
            }
            ["metrics"] => (Self::Metrics, READ),
            ["health"] => (Self::Health, READ),
            ["ready"] => (Self::Ready, READ),
            _ => return Err(Response::problem(StatusCode::NOT_FOUND, "there is no such route")),
        })
    }

    fn role(&self) -> Role {
        match self {
            Self::Metrics | Self::Health | Self::Ready => Role::Monitoring,
            Self::Connect | Self::Accept(_) => Role::Streams,
            _ => Role::Administration,
        }
    }
}
