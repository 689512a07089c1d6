//! A real PostgreSQL primary at one site, and its streaming replica at another.

use std::net::SocketAddr;
use std::os::unix::fs::chown;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result};
use nix::sys::signal::Signal;

use super::Latencies;
use crate::lab::{PATIENCE, Process, Scratch, Site, wait_until};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;
const AS_NOBODY: [&str; 4] = ["--reuid=65534", "--regid=65534", "--clear-groups", "--pdeathsig=KILL"];
/// The disk is not what is being measured.
const SETTINGS: &str =
    "fsync = off\nmax_wal_size = 4GB\nwal_keep_size = 2GB\ndynamic_shared_memory_type = mmap\n";
const COMMITS_PER_SECOND: f64 = 200.0;
const SAMPLE_INTERVAL: Duration = Duration::from_millis(20);

/// The two servers. They are stopped when this is dropped.
pub struct Replica {
    /// The primary, and then the replica.
    servers: [Process; 2],
    cluster: Cluster,
}

struct Cluster {
    programs: PathBuf,
    scratch: Scratch,
    port: u16,
}

impl Replica {
    /// The folder of the newest PostgreSQL that Debian's packages have installed.
    pub fn programs() -> Result<PathBuf> {
        let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
        let folders = versions.map(|version| version.path().join("bin"));
        folders.filter(|folder| folder.join("postgres").exists()).max().context("PostgreSQL is not installed")
    }

    /// The primary listens at `target`, and the replica connects to `entrance`. Returns once it is streaming.
    pub fn start((near, entrance): (&Site, SocketAddr), (far, target): (&Site, SocketAddr)) -> Result<Self> {
        let cluster = Cluster { programs: Self::programs()?, scratch: Scratch::new()?, port: target.port() };
        chown(cluster.scratch.path(""), Some(NOBODY), Some(NOBODY))?;
        let [primary, replica] = ["primary", "replica"].map(|name| cluster.scratch.path(name));
        cluster.spawn(far, "initdb", &["--auth=trust", "--no-sync", &text(&primary)])?.finish(PATIENCE)?;
        append(&primary.join("pg_hba.conf"), "host replication all all trust\n")?;
        append(&primary.join("postgresql.conf"), &format!("{SETTINGS}port = {}\n", cluster.port))?;
        Site::HOST.spawn("cp", ["-a", &text(&primary), &text(&replica)])?.finish(PATIENCE)?;
        fs::write(replica.join("standby.signal"), "")?;
        let source = format!("primary_conninfo = 'host={} port={}'\n", entrance.ip(), entrance.port());
        append(&replica.join("postgresql.conf"), &source)?;

        let serve = |site, data: &Path, address: &str| {
            let server =
                cluster.spawn(site, "postgres", &["-D", &text(data), "-k", &text(data), "-h", address])?;
            wait_until("PostgreSQL answers", || Ok(cluster.query(data, "select 1", PATIENCE).is_ok()))
                .with_context(|| server.stderr())?;
            anyhow::Ok(server)
        };
        let servers = [serve(far, &primary, &target.ip().to_string())?, serve(near, &replica, "")?];
        let state = || cluster.query(&primary, "select state from pg_stat_replication", PATIENCE);
        wait_until("the replica is streaming", || Ok(state()?.trim() == "streaming"))?;
        Ok(Self { servers, cluster })
    }

    /// Writes WAL at this rate for `warm_up` and then `period`. Over the latter, `meanwhile` runs, and the age of
    /// the last commit that the replica has replayed is sampled.
    pub fn lag<T: Send>(
        &self,
        bits_per_second: f64,
        warm_up: Duration,
        period: Duration,
        meanwhile: impl FnOnce() -> T + Send,
    ) -> Result<(Latencies, T)> {
        let Cluster { scratch, port, .. } = &self.cluster;
        let bytes = (bits_per_second / 8.0 / COMMITS_PER_SECOND) as u64;
        let script = scratch.path("commit.sql");
        fs::write(&script, format!("select pg_logical_emit_message(true, 'load', repeat('x', {bytes}))"))?;
        let options = [
            "--no-vacuum".to_owned(),
            format!("--host={}", text(&scratch.path("primary"))),
            format!("--port={port}"),
            format!("--rate={COMMITS_PER_SECOND}"),
            format!("--time={}", (warm_up + period).as_secs() + 2),
            format!("--file={}", text(&script)),
            "postgres".to_owned(),
        ];
        let writer = self.cluster.spawn(&Site::HOST, "pgbench", &options.each_ref().map(String::as_str))?;
        thread::sleep(warm_up);

        let sampling = format!(
            "select extract(epoch from clock_timestamp() - coalesce(pg_last_xact_replay_timestamp(), \
             pg_postmaster_start_time())), pg_sleep({}) from generate_series(1, {})",
            SAMPLE_INTERVAL.as_secs_f64(),
            period.div_duration_f64(SAMPLE_INTERVAL) as u64
        );
        let (rows, outcome) = thread::scope(|scope| {
            let other = scope.spawn(meanwhile);
            let rows = self.cluster.query(&scratch.path("replica"), &sampling, period + PATIENCE);
            (rows, other.join().expect("it does not panic"))
        });
        writer.finish(PATIENCE)?;
        let age = |row: &str| anyhow::Ok(Duration::try_from_secs_f64(row.trim_end_matches('|').parse()?)?);
        Ok((Latencies::of(rows?.lines().map(age).collect::<Result<Vec<_>>>()?)?, outcome))
    }
}

impl Drop for Replica {
    /// After SIGKILL their children and their shared memory would stay.
    fn drop(&mut self) {
        for server in &mut self.servers {
            _ = server.signal(Signal::SIGQUIT).and_then(|()| server.wait(PATIENCE));
        }
    }
}

impl Cluster {
    fn spawn(&self, site: &Site, program: &str, arguments: &[&str]) -> Result<Process> {
        let mut command = site.command("setpriv");
        command
            .args(AS_NOBODY)
            .arg(self.programs.join(program))
            .args(arguments)
            .current_dir(self.scratch.path(""));
        Process::spawn(command)
    }

    /// Asks the server whose files, and Unix socket, are in `data`.
    fn query(&self, data: &Path, sql: &str, limit: Duration) -> Result<String> {
        let arguments = ["-XAt", "-h", &text(data), "-p", &self.port.to_string(), "-c", sql, "postgres"];
        self.spawn(&Site::HOST, "psql", &arguments)?.finish(limit)
    }
}

fn text(path: &Path) -> String {
    path.display().to_string()
}

fn append(file: &Path, lines: &str) -> Result<()> {
    Ok(fs::write(file, fs::read_to_string(file)? + lines)?)
}
