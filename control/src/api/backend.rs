//! The gateway, as requests reach it.

use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use http::StatusCode;
use longhaul_datapath::Datapath;
use tokio::sync::Semaphore;
use tokio::{task, time};

use super::Services;
use super::documents::{ClassUse, DatapathStatus, LOG_LINES_DROPPED, Peer, Reload, Status};
use super::routes::Route;
use super::slots::{Slot, Slots};
use crate::config::{self, Config};
use crate::http1::Response;

/// How long the workers may take to answer.
const WORKER_TIMEOUT: Duration = Duration::from_secs(5);
/// Queries interrupt the workers, and would pile up at one that is stuck.
const MAX_QUERIES: usize = 4;

/// What the API asks of the gateway beside its datapath.
pub(crate) trait Daemon: Send + Sync {
    /// Applies the configuration file again. After an error, which says why, nothing has changed.
    fn reload(&self) -> Pin<Box<dyn Future<Output = Result<Reload, String>> + Send + '_>>;
}

pub(super) struct Backend {
    /// Weak, because a client that lingers must not keep the workers alive.
    datapath: Weak<Datapath>,
    queries: Arc<Semaphore>,
    daemon: Box<dyn Daemon>,
    pub(super) services: Services,
    /// Each kind has its own, so that clients who are stuck on one delay no other.
    flow_lists: Slots,
    peer_lists: Slots,
    metrics_pages: Slots,
    dropped_log_lines: Arc<AtomicU64>,
    started: Instant,
    wants_xdp: bool,
    is_draining: AtomicBool,
}

impl Backend {
    pub(super) fn new(
        config: &Config,
        datapath: &Arc<Datapath>,
        daemon: Box<dyn Daemon>,
        services: Services,
        dropped_log_lines: Arc<AtomicU64>,
    ) -> Self {
        Self {
            datapath: Arc::downgrade(datapath),
            queries: Arc::new(Semaphore::new(MAX_QUERIES)),
            daemon,
            services,
            flow_lists: Slots::new(),
            peer_lists: Slots::new(),
            metrics_pages: Slots::new(),
            dropped_log_lines,
            started: Instant::now(),
            wants_xdp: config.gateway.datapath != config::Datapath::Udp,
            is_draining: AtomicBool::new(false),
        }
    }

    pub(super) fn drain(&self) {
        self.is_draining.store(true, Relaxed);
    }

    pub(super) fn ensure_not_draining(&self) -> Result<(), Response> {
        if self.is_draining.load(Relaxed) { Err(unavailable("the gateway is draining")) } else { Ok(()) }
    }

    pub(super) fn datapath(&self) -> Result<Arc<Datapath>, Response> {
        self.datapath.upgrade().ok_or_else(|| unavailable("the gateway has stopped"))
    }

    /// Waits for a slot, if the route's answer grows with the number of flows or peers.
    pub(super) async fn slot_for(&self, route: &Route) -> Result<Option<Slot>, Response> {
        let slots = match route {
            Route::Flows => &self.flow_lists,
            Route::Status | Route::Peers => &self.peer_lists,
            Route::Metrics => &self.metrics_pages,
            _ => return Ok(None),
        };
        slots.take().await.map(Some)
    }

    /// Asks the workers, unless too many queries are waiting for them already.
    pub(super) async fn query<F>(&self, query: impl FnOnce(&Datapath) -> F) -> Result<F::Output, Response>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        let datapath = self.datapath()?;
        let answer = async {
            let permit = self.queries.clone().acquire_owned().await.ok()?;
            let answer = query(&datapath);
            // A task of its own keeps the permit after this client has given up.
            let (answer, _permit) = task::spawn(async { (answer.await, permit) }).await.ok()?;
            Some(answer)
        };
        let answer = time::timeout(WORKER_TIMEOUT, answer).await.ok().flatten();
        answer.ok_or_else(|| unavailable("a worker does not answer"))
    }

    pub(super) async fn reload(&self) -> Result<Reload, Response> {
        self.daemon.reload().await.map_err(|why| Response::problem(StatusCode::UNPROCESSABLE_ENTITY, why))
    }

    pub(super) async fn peers(&self) -> Result<Vec<Peer>, Response> {
        Ok(self.query(Datapath::peers).await?.into_iter().map(Peer::new).collect())
    }

    /// Peers' names as the configuration spells them.
    pub(super) async fn canonical_peer_names(
        &self,
        names: &[impl AsRef<str>],
    ) -> Result<Vec<String>, Response> {
        let known = self.datapath()?.peer_names();
        let canonical = |name: &str| {
            let found = known.iter().find(|known| config::same_name(known, name));
            found.map(ToString::to_string).ok_or_else(|| unknown_peer(name))
        };
        names.iter().map(|name| canonical(name.as_ref())).collect()
    }

    pub(super) async fn status(&self) -> Result<Status, Response> {
        let peers = self.peers().await?;
        let classes = self.query(Datapath::classes).await?.into_iter().map(ClassUse::new).collect();
        let datapath = self.datapath()?;
        let totals = datapath.totals();
        let counts = totals.counts().map(|count| (count.name.into(), count.value));
        let log_count = (LOG_LINES_DROPPED.into(), self.dropped_log_lines.load(Relaxed));
        Ok(Status {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_seconds: self.started.elapsed().as_secs_f64(),
            draining: self.is_draining.load(Relaxed),
            datapath: DatapathStatus::new(&datapath.report(), &totals, self.wants_xdp),
            flows_open: totals.flows_open(),
            peers,
            classes,
            counters: counts.chain([log_count]).collect(),
            drops: totals.drops().map(|(reason, count)| (reason.into(), count)).collect(),
        })
    }
}

pub(super) fn unavailable(why: impl Into<String>) -> Response {
    Response::problem(StatusCode::SERVICE_UNAVAILABLE, why)
}

pub(super) fn find_peer<'a>(peers: &'a [Peer], name: &str) -> Result<&'a Peer, Response> {
    peers.iter().find(|peer| config::same_name(&peer.name, name)).ok_or_else(|| unknown_peer(name))
}

fn unknown_peer(name: &str) -> Response {
    Response::problem(
        StatusCode::NOT_FOUND,
        format!("no peer is named {name:?}; `longhaul status` lists them"),
    )
}
