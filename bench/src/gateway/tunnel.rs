//! Two gateways whose tunnel carries TCP from one site to another.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::{Config, Gateway, Key, Route};
use crate::lab::Site;

/// What each gateway calls the other.
pub const PEER_NAME: &str = "other";

/// The settings of one gateway of a tunnel.
#[derive(Debug)]
pub struct TunnelEnd {
    /// Where it runs.
    pub site: Site,
    /// Its identity.
    pub key: Key,
    /// Its tunnel port.
    pub listen: SocketAddr,
    /// The public key that it expects of its peer.
    pub peer_key: String,
    /// The `HOST:PORT` that it dials, if any.
    pub dials: Option<String>,
    /// What its peer may reach. When empty, the `allow` key is left out.
    pub allow: Vec<String>,
    /// Further lines of TOML for its `[[peer]]`.
    pub peer_lines: Vec<String>,
    /// The `listen` and `to` of each `[[forward]]`.
    pub forwards: Vec<(SocketAddr, String)>,
    /// Further lines of TOML for each `[[forward]]`.
    pub forward_lines: Vec<String>,
    /// The `longhaul` that it runs.
    pub binary: PathBuf,
    base: Config,
}

impl TunnelEnd {
    /// The whole configuration file.
    pub fn config(&self) -> Config {
        let peer = format!("\n[[peer]]\nname = \"{PEER_NAME}\"\npublic_key = \"{}\"", self.peer_key);
        let mut tables = vec![peer];
        tables.extend(self.dials.iter().map(|address| format!("address = \"{address}\"")));
        tables.extend((!self.allow.is_empty()).then(|| format!("allow = {:?}", self.allow)));
        tables.extend_from_slice(&self.peer_lines);
        for (listen, to) in &self.forwards {
            tables
                .push(format!("\n[[forward]]\nlisten = \"{listen}\"\npeer = \"{PEER_NAME}\"\nto = \"{to}\""));
            tables.extend_from_slice(&self.forward_lines);
        }
        let identity = format!("listen = \"{}\"\nkey_file = '{}'", self.listen, self.key.file().display());
        self.base.clone().gateway(&identity).append(&tables.join("\n"))
    }

    /// Starts this gateway alone, without waiting for its tunnel.
    pub fn start(&self) -> Result<Gateway> {
        Gateway::start(&self.binary, &self.site, &self.config())
    }
}

/// The settings of both gateways, to adjust before they start.
#[derive(Debug)]
pub struct TunnelPlan {
    /// Dials, and forwards from the route's entrance.
    pub near: TunnelEnd,
    /// Waits at the route's crossing, and allows its target.
    pub far: TunnelEnd,
}

impl TunnelPlan {
    /// Makes keys, and the least configuration that serves `route`, to go on top of those given.
    pub fn new(binary: &Path, route: &Route, near: (&Site, Config), far: (&Site, Config)) -> Result<Self> {
        let any_port = SocketAddr::new(near.0.ip(route.family()), 0);
        let near_listen = near.0.bind_udp(any_port)?.local_addr()?;
        let end = |(site, base): (&Site, Config), listen, key, peer_key| TunnelEnd {
            site: site.clone(),
            key,
            listen,
            peer_key,
            dials: None,
            allow: Vec::new(),
            peer_lines: Vec::new(),
            forwards: Vec::new(),
            forward_lines: Vec::new(),
            base,
            binary: binary.to_owned(),
        };
        let (near_key, far_key) = (Key::generate(binary)?, Key::generate(binary)?);
        let mut near = end(near, near_listen, near_key, far_key.public.clone());
        let mut far = end(far, route.crossing, far_key, near.key.public.clone());
        near.dials = Some(route.crossing.to_string());
        near.forwards.push((route.entrance, route.target.to_string()));
        far.allow.push(route.target.to_string());
        Ok(Self { near, far })
    }

    /// Adds a line of TOML to the `[[peer]]` of both gateways.
    pub fn add_peer_line(&mut self, line: &str) {
        self.near.peer_lines.push(line.to_owned());
        self.far.peer_lines.push(line.to_owned());
    }

    /// Starts both gateways, and waits until each says that the tunnel is up.
    pub fn start(self) -> Result<TunnelPair> {
        let (far, near) = (self.far.start()?, self.near.start()?);
        near.wait_for_peer("up")?;
        far.wait_for_peer("up")?;
        Ok(TunnelPair { near, far, plan: self })
    }
}

/// The gateways at the two ends of a tunnel.
pub struct TunnelPair {
    /// Accepts TCP at the entrance.
    pub near: Gateway,
    /// Dials the target.
    pub far: Gateway,
    /// What they were started with. It owns their key files, which a restart reads again.
    pub plan: TunnelPlan,
}
