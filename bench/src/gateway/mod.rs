//! The `longhaul` binary, driven from outside as an operator would.

mod config;
mod key;
mod pair;
mod status;
mod tunnel;

use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::{fs, thread};

use anyhow::{Context, Result};

use self::config::API_SOCKET;
pub use self::config::{Config, Datapath};
pub use self::key::Key;
pub use self::pair::{BridgePair, Route};
pub use self::status::{DatapathStatus, PeerStatus, Session, Status};
pub use self::tunnel::{PEER_NAME, TunnelEnd, TunnelPair, TunnelPlan};
use crate::lab::{PATIENCE, Process, Scratch, Site, wait_until};

const CONFIG_FILE: &str = "longhaul.toml";

/// All that should come back when a gateway's flows have ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Footprint {
    /// Bytes of memory that are resident.
    pub resident: u64,
    /// Open descriptors.
    pub descriptors: usize,
    /// Packet buffers that hold data.
    pub frames: u64,
    /// Streams of all tunnels that are open or still closing.
    pub streams: u64,
}

/// A running gateway. Dropped by a panic, it prints its status and the end of its log.
pub struct Gateway {
    /// The `longhaul run` process, to signal, kill or wait for. It logs to standard error.
    pub process: Process,
    installation: Installation,
}

impl Gateway {
    /// Writes `config` to a file, has `binary` check it, runs it in `site` and waits until it is ready.
    pub fn start(binary: &Path, site: &Site, config: &Config) -> Result<Self> {
        let installation = Installation {
            binary: binary.to_owned(),
            site: site.clone(),
            directory: Scratch::new()?,
            environment: config.environment.clone(),
        };
        installation.write(config)?;
        installation.spawn("check")?.finish(PATIENCE)?;
        Ok(Self { process: installation.run()?, installation })
    }

    /// Kills the gateway, if it still runs, and at once starts it again on the same files.
    pub fn restart(&mut self) -> Result<()> {
        self.process.kill()?;
        self.process = self.installation.run()?;
        Ok(())
    }

    /// Replaces the configuration file, for the next restart or SIGHUP.
    pub fn rewrite(&self, config: &Config) -> Result<()> {
        self.installation.write(config)
    }

    /// The path of the local API's socket.
    pub fn api_socket(&self) -> PathBuf {
        self.installation.directory.path(API_SOCKET)
    }

    /// Fetches `/v1/status`.
    pub fn status(&self) -> Result<Status> {
        let body = self.get("/v1/status")?;
        serde_json::from_str(&body).with_context(|| format!("cannot understand the status {body}"))
    }

    /// Fetches the status of the first peer.
    pub fn peer(&self) -> Result<PeerStatus> {
        self.status()?.peers.into_iter().next().context("the gateway has no peer")
    }

    /// Waits until the first peer is in `state`.
    pub fn wait_for_peer(&self, state: &str) -> Result<()> {
        wait_until(&format!("the peer is {state}"), || Ok(self.peer()?.state == state))
            .with_context(|| format!("the gateway's log:\n{}", self.process.stderr()))
    }

    /// Fetches `/metrics` and returns the value of `series`: a name, with its labels if it has any.
    pub fn metric(&self, series: &str) -> Result<f64> {
        let metrics = self.get("/metrics")?;
        let value = metrics.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        Ok(value.with_context(|| format!("{series} is not among the metrics:\n{metrics}"))?.parse()?)
    }

    /// What it holds now.
    pub fn footprint(&self) -> Result<Footprint> {
        // First, since each question takes a descriptor for a moment.
        let descriptors = self.process.descriptors()?;
        let sessions = self.status()?.peers.into_iter().filter_map(|peer| peer.session);
        Ok(Footprint {
            resident: self.process.resident_memory()?,
            descriptors,
            frames: self.metric("longhaul_frames_in_use")? as u64,
            streams: sessions.map(|session| session.streams).sum(),
        })
    }

    /// Waits until it has no frame or stream in use, and at most `descriptors`.
    pub fn wait_until_at_rest(&self, descriptors: usize) -> Result<Footprint> {
        let mut last = self.footprint()?;
        let outcome = wait_until("the gateway has let go of everything", || {
            last = self.footprint()?;
            Ok(last.frames + last.streams == 0 && last.descriptors <= descriptors)
        });
        outcome.map(|()| last).map_err(|error| error.context(format!("it holds {last:?}")))
    }

    /// Fetches any `path` of the local API.
    pub fn get(&self, path: &str) -> Result<String> {
        let mut command = Site::HOST.curl();
        command.args(["--max-time", "10", "--unix-socket"]).arg(self.api_socket());
        command.arg(format!("http://localhost{path}"));
        Process::spawn(command)?.finish(PATIENCE)
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        if thread::panicking()
            && let Ok(status) = self.status()
        {
            eprintln!("{status:?}");
        }
    }
}

/// What outlasts a restart.
struct Installation {
    binary: PathBuf,
    site: Site,
    directory: Scratch,
    environment: Vec<(&'static str, &'static str)>,
}

impl Installation {
    fn write(&self, config: &Config) -> Result<()> {
        Ok(fs::write(self.directory.path(CONFIG_FILE), config.to_string())?)
    }

    fn spawn(&self, subcommand: &str) -> Result<Process> {
        let mut command = self.site.command(&self.binary);
        command.arg(subcommand).arg(self.directory.path(CONFIG_FILE)).envs(self.environment.iter().copied());
        Process::spawn(command)
    }

    fn run(&self) -> Result<Process> {
        let mut process = self.spawn("run")?;
        // A killed gateway leaves its socket's file behind, so only a connection proves readiness.
        process.wait_until_ready(|_| Ok(UnixStream::connect(self.directory.path(API_SOCKET)).is_ok()))?;
        Ok(process)
    }
}
