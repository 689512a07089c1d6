//! What each request does.

use std::cmp::Reverse;
use std::sync::Arc;

use http::StatusCode;
use longhaul_datapath::Datapath;

use super::backend::{Backend, find_peer, unavailable};
use super::connect::Destination;
use super::connection::Connection;
use super::documents::Flow;
use super::metrics;
use super::routes::{Role, Route};
use super::slots::Slot;
use crate::config::ServiceName;
use crate::http1::{Request, Response};

const PLAIN_TEXT: &str = "text/plain; charset=utf-8";

/// What becomes of a connection.
enum Outcome {
    Answer(Response),
    Connect(Destination),
    Accept(ServiceName),
}

/// Serves a connection's one request.
pub(super) async fn serve(connection: Connection, role: Role, backend: Arc<Backend>) {
    let request = match connection.request().await {
        Ok(request) => request,
        Err(refusal) => return connection.answer(refusal).await,
    };
    tracing::debug!(method = request.method, target = request.target, "an API request");
    let (outcome, slot) = match admit(&request, role, &backend).await {
        Ok((route, slot)) => {
            (handle(route, slot.clone(), &request, &backend).await.unwrap_or_else(Outcome::Answer), slot)
        }
        Err(refusal) => (Outcome::Answer(refusal), None),
    };
    match outcome {
        Outcome::Answer(response) if request.method == "HEAD" => {
            connection.answer_in(slot, response.without_body()).await
        }
        Outcome::Answer(response) => connection.answer_in(slot, response).await,
        Outcome::Connect(destination) => destination.connect(connection, &backend).await,
        Outcome::Accept(name) => backend.services.accept(name, connection).await,
    }
}

async fn admit(request: &Request, role: Role, backend: &Backend) -> Result<(Route, Option<Slot>), Response> {
    let route = Route::find(request, role)?;
    let slot = backend.slot_for(&route).await?;
    Ok((route, slot))
}

async fn handle(
    route: Route,
    slot: Option<Slot>,
    request: &Request,
    backend: &Backend,
) -> Result<Outcome, Response> {
    Ok(Outcome::Answer(match route {
        Route::Connect => {
            ensure_stream_may_begin(request, backend)?;
            return Destination::read(request, backend).await.map(Outcome::Connect);
        }
        Route::Accept(name) => {
            return ensure_stream_may_begin(request, backend).map(|()| Outcome::Accept(name));
        }
        Route::Status => Response::json(&backend.status().await?),
        Route::Peers => Response::json(&backend.peers().await?),
        Route::Peer(name) => Response::json(find_peer(&backend.peers().await?, &name)?),
        Route::Flows => flows(&request.parameters("peer")?, slot, backend).await?,
        Route::Flow(id) => flow(id, backend).await?,
        Route::CloseFlow(id) => close_flow(id, backend).await?,
        Route::Reload => Response::json(&backend.reload().await?),
        Route::Metrics => metrics::render(&backend.status().await?, &backend.datapath()?.totals()),
        Route::Health => {
            backend.query(Datapath::settle).await.map(|()| Response::ok(PLAIN_TEXT, "healthy\n"))?
        }
        Route::Ready => ready(&request.parameters("peer")?, backend).await?,
    }))
}

fn ensure_stream_may_begin(request: &Request, backend: &Backend) -> Result<(), Response> {
    if request.has_body() {
        return Err(Response::bad_request("a body would be taken for the stream's first bytes; send none"));
    }
    backend.ensure_not_draining()
}

/// The flows of `peers`, or all if none is named, oldest first.
async fn flows(peers: &[String], slot: Option<Slot>, backend: &Backend) -> Result<Response, Response> {
    let peers = backend.canonical_peer_names(peers).await?;
    let is_wanted =
        move |flow: &Flow| peers.is_empty() || flow.peer.as_ref().is_some_and(|peer| peers.contains(peer));
    let mut flows = backend.query(Datapath::flows).await?;
    // There may be tens of thousands, so their JSON is made away from the control plane's thread.
    let list = tokio::task::spawn_blocking(move || {
        // This goes on even if the client is cut off.
        let _slot = slot;
        flows.sort_by_key(|flow| Reverse(flow.age));
        Response::json(&flows.into_iter().map(Flow::new).filter(is_wanted).collect::<Vec<_>>())
    });
    list.await.map_err(|error| unavailable(error.to_string()))
}

async fn flow(id: u64, backend: &Backend) -> Result<Response, Response> {
    let flow = backend.query(Datapath::flows).await?.into_iter().find(|flow| flow.id == id);
    Ok(Response::json(&Flow::new(flow.ok_or_else(|| unknown_flow(id))?)))
}

async fn close_flow(id: u64, backend: &Backend) -> Result<Response, Response> {
    if !backend.query(move |datapath| datapath.close_flow(id)).await? {
        return Err(unknown_flow(id));
    }
    tracing::info!(id, "a flow was closed through the API");
    Ok(Response::empty(StatusCode::NO_CONTENT))
}

fn unknown_flow(id: u64) -> Response {
    Response::problem(
        StatusCode::NOT_FOUND,
        format!("flow {id} is not open; `longhaul flows` lists those that are"),
    )
}

/// Ready means that new flows are taken, and that each of `needed` is up.
async fn ready(needed: &[String], backend: &Backend) -> Result<Response, Response> {
    backend.ensure_not_draining()?;
    let peers = backend.peers().await?;
    for name in needed {
        let peer = find_peer(&peers, name)?;
        if !peer.is_up() {
            return Err(unavailable(format!("peer {:?} is {}", peer.name, peer.state)));
        }
    }
    Ok(Response::ok(PLAIN_TEXT, "ready\n"))
}
