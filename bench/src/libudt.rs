//! Programs built on the installed libudt: the outside peer in tests, and the rival in benchmarks.

use std::ffi::OsStr;
use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::gateway::Route;
use crate::lab::{PATIENCE, Process, Protocol, Scratch, Site};

const EXAMPLES: &str = "/usr/share/doc/libudt-dev/examples";
const RELAY_SOURCE: &str = include_str!("../relay/udt_relay.cpp");

/// A program compiled into a temporary directory.
pub struct Program(Scratch);

impl Program {
    /// Compiles one of the examples that libudt's package ships, such as `sendfile`.
    pub fn example(name: &str) -> Result<Self> {
        let source = Path::new(EXAMPLES).join(name).with_extension("cpp");
        Self::compile(&source).with_context(|| {
            format!("cannot build libudt's {name} example; `make setup` installs it, even on minimal images")
        })
    }

    fn compile(source: &Path) -> Result<Self> {
        let program = Self(Scratch::new()?);
        let mut compiler = Site::HOST.command("c++");
        compiler.args(["-std=c++17", "-O2", "-pthread", "-I/usr/include/udt"]).arg(source);
        compiler.args(["-ludt", "-o"]).arg(program.path());
        Process::spawn(compiler)?.finish(PATIENCE)?;
        Ok(program)
    }

    /// Starts the program in `site`.
    pub fn spawn(&self, site: &Site, arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<Process> {
        site.spawn(self.path(), arguments)
    }

    fn path(&self) -> PathBuf {
        self.0.path("program")
    }
}

/// A TCP relay over libudt, with large buffers, that can stand in for either gateway of a [`Route`].
///
/// UDT has no half-close, so it ends a flow in both directions once TCP ends in one.
pub struct Relay(Program);

impl Relay {
    /// Compiles the relay.
    pub fn compile() -> Result<Self> {
        let scratch = Scratch::new()?;
        let source = scratch.path("udt_relay.cpp");
        fs::write(&source, RELAY_SOURCE)?;
        Program::compile(&source).map(Self).context("cannot build the libudt relay; it needs libudt-dev")
    }

    /// Starts the end that accepts TCP and dials UDT.
    pub fn start_near(&self, site: &Site, route: &Route) -> Result<Process> {
        self.start(site, Protocol::Tcp, route.entrance, route.crossing)
    }

    /// Starts the end that accepts UDT and dials TCP.
    pub fn start_far(&self, site: &Site, route: &Route) -> Result<Process> {
        self.start(site, Protocol::Udp, route.crossing, route.target)
    }

    fn start(&self, site: &Site, accepts: Protocol, listen: SocketAddr, to: SocketAddr) -> Result<Process> {
        let mode = match accepts {
            Protocol::Tcp => "tcp-to-udt",
            Protocol::Udp => "udt-to-tcp",
        };
        let arguments = format!("{mode} {} {} {} {}", listen.ip(), listen.port(), to.ip(), to.port());
        let mut relay = self.0.spawn(site, arguments.split_whitespace())?;
        site.wait_for_port(&mut relay, accepts, listen.port())?;
        Ok(relay)
    }
}
