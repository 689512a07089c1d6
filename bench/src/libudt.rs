//! Programs built on the installed libudt: the outside peer in tests, and the rival in benchmarks.

use std::ffi::OsStr;
use std::net::SocketAddr;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use crate::gateway::Route;
use crate::lab::{PATIENCE, Process, Protocol, Scratch, Site, wait_until};

const EXAMPLES: &str = "/usr/share/doc/libudt-dev/examples";
const RELAY_SOURCE: &str = include_str!("../relay/udt_relay.cpp");
const SONAME: &str = "libudt.so.0";

/// An implementation of libudt for a [`Program`] to run on.
pub enum Library {
    /// The one that is installed.
    Stock,
    /// Longhaul's, under its soname in a directory of its own.
    DropIn(Scratch),
}

impl Library {
    /// The `libudt.so` that Cargo has built beside the running program or test.
    pub fn drop_in() -> Result<Self> {
        let built = env::current_exe()?.with_file_name("libudt.so");
        ensure!(built.exists(), "{} is missing; run `cargo build --release --workspace`", built.display());
        let directory = Scratch::new()?;
        symlink(built, directory.path(SONAME))?;
        Ok(Self::DropIn(directory))
    }

    /// The library's file.
    pub fn path(&self) -> Result<PathBuf> {
        match self {
            Self::Stock => Ok(Site::HOST.run(&format!("c++ -print-file-name={SONAME}"))?.trim().into()),
            Self::DropIn(directory) => Ok(directory.path(SONAME)),
        }
    }
}

/// A program compiled into a temporary directory.
pub struct Program(Scratch);

impl Program {
    /// Compiles one of the examples that libudt's package ships, such as `sendfile`.
    pub fn example(name: &str) -> Result<Self> {
        let build = || {
            let scratch = Scratch::new()?;
            let mut source = Path::new(EXAMPLES).join(name).with_extension("cpp");
            // Debian compresses the longer ones.
            if !source.exists() {
                let text = Site::HOST.spawn("zcat", [source.with_extension("cpp.gz")])?.finish(PATIENCE)?;
                source = scratch.path("example.cpp");
                fs::write(&source, text)?;
            }
            Self::compile(&source)
        };
        build().with_context(|| {
            format!("cannot build libudt's {name} example; `make setup` installs it, even on minimal images")
        })
    }

    /// Compiles a program against the installed package. It may include the examples' headers.
    pub fn compile(source: &Path) -> Result<Self> {
        Self::compile_with(source, ["-ludt"])
    }

    /// Like [`compile`](Self::compile), but `flags` name the libraries to link.
    pub fn compile_with(source: &Path, flags: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<Self> {
        let program = Self(Scratch::new()?);
        let mut compiler = Site::HOST.command("c++");
        compiler.args(["-std=c++17", "-pthread", "-I/usr/include/udt", "-I", EXAMPLES]).arg(source);
        compiler.args(flags).arg("-o").arg(program.path());
        Process::spawn(compiler)?.finish(PATIENCE)?;
        Ok(program)
    }

    /// Starts the program in `site`, on the installed library.
    pub fn spawn(&self, site: &Site, arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<Process> {
        let mut command = site.command(self.path());
        // Cargo puts its target directory there, and with it the drop-in.
        command.args(arguments).env_remove("LD_LIBRARY_PATH");
        Process::spawn(command)
    }

    /// Starts the program in `site`, and has the dynamic linker confirm that it runs on `library`.
    pub fn spawn_on(
        &self,
        library: &Library,
        site: &Site,
        arguments: impl IntoIterator<Item: AsRef<OsStr>>,
    ) -> Result<Process> {
        let wanted = library.path()?;
        let mut command = site.command(self.path());
        command.args(arguments).env("LD_LIBRARY_PATH", wanted.parent().context("libudt has no directory")?);
        command.env("LD_BIND_NOW", "1").env("LD_DEBUG", "libs").env("LD_DEBUG_OUTPUT", self.0.path("linker"));
        let process = Process::spawn(command)?;

        let log = self.0.path(&format!("linker.{}", process.id()));
        let mut text = String::new();
        wait_until("the program is linked", || {
            text = fs::read_to_string(&log).unwrap_or_default();
            Ok(text.contains("transferring control") || !process.stderr().is_empty())
        })?;
        let loaded = text.contains(&format!("calling init: {}\n", wanted.display()));
        ensure!(loaded, "the program does not run on {}\n{text}{}", wanted.display(), process.stderr());
        Ok(process)
    }

    fn path(&self) -> PathBuf {
        self.0.path("program")
    }
}

/// The rates in Mbit/s that the `appclient` example has reported so far, one for each second.
pub fn send_rates(appclient: &Process) -> Vec<f64> {
    appclient.stdout().lines().filter_map(|line| line.split_once('\t')?.0.parse().ok()).collect()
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
        let program = Program::compile_with(&source, ["-O2", "-ludt"]);
        program.map(Self).context("cannot build the libudt relay; it needs libudt-dev")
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
