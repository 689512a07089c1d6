//! What each request does, and which sockets serve it.

use std::sync::Arc;

use http::StatusCode;
use longhaul_datapath::Datapath;

use super::backend::{Backend, unavailable, unknown_peer};
use super::connection::Connection;
use super::documents::Peer;
use super::metrics;
use super::request::Request;
use super::response::Response;

const PLAIN_TEXT: &str = "text/plain; charset=utf-8";

/// What a listener is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// Everything.
    Administration,
    Streams,
    Monitoring,
}

enum Route {
    Status,
    Peers,
    Peer(String),
    Reload,
    Metrics,
    Health,
    Ready,
}

impl Route {
    fn find(request: &Request, role: Role) -> Result<Self, Response> {
        let segments = request.segments();
        let segments: Vec<&str> = segments.iter().map(AsRef::as_ref).collect();
        let (route, methods, needed) = match segments[..] {
            ["v1", "status"] => (Self::Status, "GET, HEAD", Role::Administration),
            ["v1", "peers"] => (Self::Peers, "GET, HEAD", Role::Administration),
            ["v1", "peers", name] => (Self::Peer(name.into()), "GET, HEAD", Role::Administration),
            ["v1", "reload"] => (Self::Reload, "POST", Role::Administration),
            ["metrics"] => (Self::Metrics, "GET, HEAD", Role::Monitoring),
            ["health"] => (Self::Health, "GET, HEAD", Role::Monitoring),
            ["ready"] => (Self::Ready, "GET, HEAD", Role::Monitoring),
            _ => return Err(Response::problem(StatusCode::NOT_FOUND, "there is no such route")),
        };
        if role != needed && role != Role::Administration {
            let why = "this listener does not serve that request; send it to `api_socket`";
            Err(Response::problem(StatusCode::FORBIDDEN, why))
        } else if !methods.split(", ").any(|method| method == request.method) {
            let why = format!("this route takes only {methods}");
            Err(Response::problem(StatusCode::METHOD_NOT_ALLOWED, why).allowing(methods))
        } else {
            Ok(route)
        }
    }
}

/// Serves a connection's one request.
pub(super) async fn serve(connection: Connection, role: Role, backend: Arc<Backend>) {
    let request = match connection.request().await {
        Ok(request) => request,
        Err(refusal) => return connection.answer(refusal).await,
    };
    let (Ok(response) | Err(response)) = respond(&request, role, &backend).await;
    connection.answer(if request.method == "HEAD" { response.without_body() } else { response }).await;
}

async fn respond(request: &Request, role: Role, backend: &Backend) -> Result<Response, Response> {
    Ok(match Route::find(request, role)? {
        Route::Status => Response::json(&backend.status().await?),
        Route::Peers => Response::json(&backend.peers().await?),
        Route::Peer(name) => Response::json(named(&backend.peers().await?, &name)?),
        Route::Reload => Response::json(&backend.reload().await?),
        Route::Metrics => metrics::render(&backend.status().await?, &backend.datapath()?.totals()),
        Route::Health => {
            backend.ask(Datapath::settle).await.map(|()| Response::ok(PLAIN_TEXT, "healthy\n"))?
        }
        Route::Ready => ready(&request.parameters("peer")?, backend).await?,
    })
}

/// Ready means that new flows are taken, and that each of `needed` is up.
async fn ready(needed: &[String], backend: &Backend) -> Result<Response, Response> {
    backend.ensure_not_draining()?;
    let peers = backend.peers().await?;
    for name in needed {
        let peer = named(&peers, name)?;
        if !peer.is_up() {
            return Err(unavailable(format!("peer {:?} is {}", peer.name, peer.state)));
        }
    }
    Ok(Response::ok(PLAIN_TEXT, "ready\n"))
}

fn named<'a>(peers: &'a [Peer], name: &str) -> Result<&'a Peer, Response> {
    peers.iter().find(|peer| peer.name.eq_ignore_ascii_case(name)).ok_or_else(|| unknown_peer(name))
}
