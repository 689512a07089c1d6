//! Debian's GridFTP client and server, unchanged, with their data channel on a libudt of the caller's choice.

use std::fs::{self, File};
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::unistd::{Uid, User};

use crate::emulator::Direction;
use crate::lab::{Family, Lab, Process, Protocol, Scratch, Site};
use crate::libudt::Library;
use crate::load::{Digest, Payload};

const PORT: u16 = 2811;
const AUTHORITY: &str = "/O=Lab/CN=Authority";
/// The name of both the client and the server.
const SUBJECT: &str = "/O=Lab/CN=User";

/// One end of a transfer.
#[derive(Clone, Copy)]
pub struct End<'a> {
    /// The libudt that it runs on.
    pub library: &'a Library,
    /// Further variables for its environment.
    pub environment: &'a [(&'a str, &'a str)],
}

/// A file to move, and throwaway certificates. GridFTP ignores `-udt` unless the data channel is authenticated.
pub struct GridFtp {
    directory: Scratch,
    digest: Digest,
}

impl GridFtp {
    /// Makes the certificates, and a file of `length` bytes.
    pub fn new(length: u64) -> Result<Self> {
        let (directory, mut payload) = (Scratch::new()?, Payload::new(length));
        let digest = payload.digest();
        io::copy(&mut payload, &mut File::create(directory.path("sent"))?)?;
        make_credentials(&directory)?;
        Ok(Self { directory, digest })
    }

    /// Uploads the file from site `a` to site `b` of an emulated lab, and returns how long the client ran.
    ///
    /// It fails unless the file arrives intact within `limit`, over UDP, and on the libraries that were named.
    pub fn upload(&self, lab: &Lab, client: End, server: End, limit: Duration) -> Result<Duration> {
        let (run, udp_bytes) = (Scratch::new()?, count_udp_bytes(lab));
        // The server does not start unless its address has a name.
        let hosts = run.path("hosts");
        fs::write(&hosts, format!("{} client\n{} server\n", lab.a.ip(Family::V4), lab.b.ip(Family::V4)))?;
        let (near, far) = (lab.a.with_hosts_file(&hosts)?, lab.b.with_hosts_file(&hosts)?);

        let mut command = self.command(&far, &server_program(), server, &run.path("server"))?;
        // Otherwise it runs /usr/sbin/globus-gridftp-server for each client, and that is not where it is unpacked.
        command.args(["-port", &PORT.to_string(), "-no-fork", "-threads", "2", "-allow-root"]);
        // `-allow-udt` would also ask a public STUN server for our address.
        command.args(["-dc-whitelist", "udt,gsi,tcp"]);
        let mut daemon = Process::spawn(command)?;
        lab.b.wait_for_port(&mut daemon, Protocol::Tcp, PORT)?;

        let (address, received) = (SocketAddr::new(lab.b.ip(Family::V4), PORT), run.path("received"));
        let mut command = self.command(&near, Path::new("globus-url-copy"), client, &run.path("client"))?;
        command.args(["-udt", "-subject", SUBJECT]);
        command.arg(format!("file://{}", self.directory.path("sent").display()));
        command.arg(format!("gsiftp://{address}{}", received.display()));
        let started = Instant::now();
        let copy = Process::spawn(command)?;
        let copy_id = copy.id();
        copy.finish(limit)?;
        let elapsed = started.elapsed();

        confirm_library(client.library, &run.path(&format!("client.{copy_id}")))?;
        confirm_library(server.library, &run.path(&format!("server.{}", daemon.id())))?;
        let arrived = Digest::of(File::open(received)?)?;
        ensure!(arrived == self.digest, "GridFTP sent {:?}, and stored {arrived:?}", self.digest);
        let udp_bytes = udp_bytes.load(Ordering::Relaxed);
        ensure!(udp_bytes >= arrived.length, "GridFTP did not use UDT: only {udp_bytes} bytes went by UDP");
        Ok(elapsed)
    }

    /// The dynamic linker writes its log to `linker_log`, with the process ID as an extension.
    fn command(&self, site: &Site, program: &Path, end: End, linker_log: &Path) -> Result<Command> {
        let mut command = site.command(program);
        command.env("LD_LIBRARY_PATH", end.library.path()?.parent().context("libudt has no directory")?);
        command.env("LD_DEBUG", "libs").env("LD_DEBUG_OUTPUT", linker_log);
        for (variable, file) in [
            ("X509_CERT_DIR", "trusted"),
            ("X509_USER_CERT", "user.pem"),
            ("X509_USER_KEY", "user.key"),
            ("GRIDMAP", "gridmap"),
        ] {
            command.env(variable, self.directory.path(file));
        }
        // The server offers its data channel at the address of this name.
        command.env("GLOBUS_HOSTNAME", site.ip(Family::V4).to_string());
        // The UDT driver needs threads.
        command.env("GLOBUS_THREAD_MODEL", "pthread");
        command.env_remove("X509_USER_PROXY").env_remove("LONGHAUL_UDT_CONGESTION");
        command.envs(end.environment.iter().copied());
        Ok(command)
    }
}

/// Where `scripts/install-packages` has unpacked the server, or else its name, for a search of `PATH`.
fn server_program() -> PathBuf {
    let name = "globus-gridftp-server";
    let tools = Path::new(env!("CARGO_MANIFEST_DIR")).join("../target/tools");
    let unpacked = tools.join(name).join("usr/sbin").join(name);
    if unpacked.exists() { unpacked } else { name.into() }
}

fn make_credentials(directory: &Scratch) -> Result<()> {
    let openssl = |arguments: &str| {
        let mut command = Site::HOST.command("openssl");
        command.args(arguments.split_whitespace()).current_dir(directory.path(""));
        Process::spawn(command)?.finish(crate::PATIENCE)
    };
    let request = "req -x509 -newkey rsa:2048 -nodes -days 2";
    openssl(&format!("{request} -subj {AUTHORITY} -keyout authority.key -out authority.pem"))?;
    openssl(&format!(
        "{request} -subj {SUBJECT} -keyout user.key -out user.pem \
         -CA authority.pem -CAkey authority.key -addext basicConstraints=CA:false"
    ))?;

    // Globus finds an authority, and the names that it may sign, by the hash of its own name.
    let hash = openssl("x509 -hash -noout -in authority.pem")?;
    let trusted = directory.path("trusted").join(hash.trim());
    fs::create_dir(directory.path("trusted"))?;
    fs::copy(directory.path("authority.pem"), trusted.with_extension("0"))?;
    let policy = format!(
        "access_id_CA X509 '{AUTHORITY}'\npos_rights globus CA:sign\ncond_subjects globus '\"{SUBJECT}\"'\n"
    );
    fs::write(trusted.with_extension("signing_policy"), policy)?;
    let user = User::from_uid(Uid::current())?.context("GridFTP needs a user with a name")?;
    Ok(fs::write(directory.path("gridmap"), format!("\"{SUBJECT}\" {}\n", user.name))?)
}

/// GridFTP loads its UDT driver only when it needs it, so this can be told only after a transfer.
fn confirm_library(library: &Library, linker_log: &Path) -> Result<()> {
    let wanted = library.path()?;
    let is_loaded =
        fs::read_to_string(linker_log)?.contains(&format!("calling init: {}\n", wanted.display()));
    ensure!(is_loaded, "GridFTP did not load {}; `make setup` installs its UDT driver", wanted.display());
    Ok(())
}

/// Counts the bytes of the Ethernet frames that carry UDP from site `a` to site `b`.
fn count_udp_bytes(lab: &Lab) -> Arc<AtomicU64> {
    let total = Arc::new(AtomicU64::new(0));
    let counter = total.clone();
    lab.link().tap(Direction::AToB, move |frame| {
        let protocol = match frame.get(12..14) {
            Some([0x08, 0x00]) => frame.get(23),
            Some([0x86, 0xDD]) => frame.get(20),
            _ => None,
        };
        if protocol == Some(&(libc::IPPROTO_UDP as u8)) {
            counter.fetch_add(frame.len() as u64, Ordering::Relaxed);
        }
    });
    total
}
