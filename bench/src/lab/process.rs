//! Child processes that never outlive their owner.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{LazyLock, mpsc};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, getppid};

use super::wait::{PATIENCE, wait_within};

/// How much of a log is worth showing after a failure.
const LOG_TAIL_LINES: usize = 60;

/// A running program with its output captured.
///
/// Dropping it kills the program, and so does the death of this process. Dropped by a panic, it prints
/// the end of the program's output.
#[derive(Debug)]
pub struct Process {
    title: String,
    child: Child,
    stdout: File,
    stderr: File,
}

impl Process {
    /// Starts `command`. Use [`Site::command`](crate::Site::command) to make one that runs in a site.
    pub fn spawn(mut command: Command) -> Result<Self> {
        let words = [command.get_program()].into_iter().chain(command.get_args());
        let title = words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ");
        let (stdout, stderr) = (tempfile::tempfile()?, tempfile::tempfile()?);
        command.stdin(Stdio::null()).stdout(stdout.try_clone()?).stderr(stderr.try_clone()?);
        let child = spawn_with_pdeathsig(command)
            .with_context(|| format!("cannot start `{title}`; `make setup` installs what the lab needs"))?;
        Ok(Self { title, child, stdout, stderr })
    }

    /// The process ID.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// What the program has written to standard output so far.
    pub fn stdout(&self) -> String {
        contents(&self.stdout)
    }

    /// What the program has written to standard error so far.
    pub fn stderr(&self) -> String {
        contents(&self.stderr)
    }

    /// The most memory that the program has had resident, in bytes.
    pub fn peak_memory(&self) -> Result<u64> {
        self.memory("VmHWM:")
    }

    /// The memory that it has resident now, in bytes.
    pub fn resident_memory(&self) -> Result<u64> {
        self.memory("VmRSS:")
    }

    fn memory(&self, field: &str) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id()))?;
        let kibibytes = status.lines().find_map(|line| line.strip_prefix(field)?.strip_suffix("kB"));
        Ok(kibibytes.context("the program has ended")?.trim().parse::<u64>()? << 10)
    }

    /// How many descriptors it has open.
    pub fn descriptors(&self) -> Result<usize> {
        Ok(fs::read_dir(format!("/proc/{}/fd", self.id()))?.count())
    }

    /// The processor time that the program's threads have had.
    pub fn cpu_time(&self) -> Result<Duration> {
        Ok(nix::time::clock_getcpuclockid(Pid::from_raw(self.id() as i32))?.now()?.into())
    }

    /// Sends a signal.
    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        // Once reaped, its ID may belong to a stranger.
        self.ensure_running()?;
        Ok(kill(Pid::from_raw(self.id().cast_signed()), signal)?)
    }

    /// Kills the program, if it still runs, and waits until it has gone.
    pub fn kill(&mut self) -> Result<()> {
        self.child.kill()?;
        self.child.wait()?;
        Ok(())
    }

    /// Waits until `ready` holds, and fails at once if the program exits first.
    pub fn wait_until_ready(&mut self, mut ready: impl FnMut(&Self) -> Result<bool>) -> Result<()> {
        wait_within(PATIENCE, "it is ready", || {
            self.ensure_running()?;
            ready(self)
        })
        .with_context(|| self.report())
    }

    /// Waits at most `limit` for the program to exit.
    pub fn wait(&mut self, limit: Duration) -> Result<ExitStatus> {
        wait_within(limit, "it exits", || Ok(self.child.try_wait()?.is_some()))
            .with_context(|| self.report())?;
        Ok(self.child.wait()?)
    }

    /// Waits at most `limit` for the program to succeed, and returns its standard output.
    pub fn finish(mut self, limit: Duration) -> Result<String> {
        let status = self.wait(limit)?;
        ensure!(status.success(), "{}\n{status}", self.report());
        Ok(self.stdout())
    }

    fn ensure_running(&mut self) -> Result<()> {
        match self.child.try_wait()? {
            Some(status) => bail!("the program has ended ({status})"),
            None => Ok(()),
        }
    }

    fn report(&self) -> String {
        let mut report = format!("`{}`", self.title);
        for log in [self.stdout(), self.stderr()] {
            for line in log.lines().skip(log.lines().count().saturating_sub(LOG_TAIL_LINES)) {
                report.extend(["\n  | ", line]);
            }
        }
        report
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if thread::panicking() {
            let ending = self.ensure_running().err().map(|ending| format!("\n{ending}"));
            eprintln!("{}{}", self.report(), ending.unwrap_or_default());
        }
        // Killing our own child fails only when it has already gone.
        let _ = self.kill();
    }
}

/// Reads a log through a descriptor of its own, since the child shares the offset of `file`.
fn contents(file: &File) -> String {
    match fs::read(format!("/proc/self/fd/{}", file.as_raw_fd())) {
        Ok(bytes) => String::from_utf8_lossy(&bytes).into_owned(),
        Err(error) => format!("(cannot read the log: {error})"),
    }
}

/// Starts a child that the kernel kills when this process dies.
///
/// The parent-death signal fires when the *thread* that forked ends, so all children are forked by one
/// thread that never does.
fn spawn_with_pdeathsig(mut command: Command) -> io::Result<Child> {
    type Request = (Command, mpsc::Sender<io::Result<Child>>);
    static SPAWNER: LazyLock<mpsc::Sender<Request>> = LazyLock::new(|| {
        let (sender, requests) = mpsc::channel::<Request>();
        thread::spawn(move || {
            for (mut command, reply) in requests {
                reply.send(command.spawn()).expect("the caller waits for the reply");
            }
        });
        sender
    });

    let parent = Pid::this();
    let die_with_parent = move || {
        set_pdeathsig(Signal::SIGKILL)?;
        // The parent may have died before the signal was armed.
        if getppid() == parent { Ok(()) } else { Err(io::ErrorKind::Interrupted.into()) }
    };
    // SAFETY: between fork and exec the closure only makes system calls; it takes no lock and allocates
    // nothing.
    unsafe { command.pre_exec(die_with_parent) };

    let (reply, child) = mpsc::channel();
    SPAWNER.send((command, reply)).expect("the spawner never ends");
    child.recv().expect("the spawner answers every request")
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    fn shell(script: &str) -> Process {
        let mut command = Command::new("sh");
        command.args(["-c", script]);
        Process::spawn(command).unwrap()
    }

    #[test]
    fn a_child_outlives_the_thread_that_started_it() {
        let child = thread::spawn(|| shell("sleep 0.2; echo alive")).join().unwrap();
        assert_eq!(child.finish(PATIENCE).unwrap(), "alive\n");
    }

    #[test]
    fn dropping_kills_the_child() {
        let child = shell("exec sleep 60");
        let entry = format!("/proc/{}", child.id());
        drop(child);
        assert!(!Path::new(&entry).exists());
    }

    #[test]
    fn a_failure_quotes_the_log() {
        let error = shell("echo $((6 * 7)) >&2; exit 3").finish(PATIENCE).unwrap_err().to_string();
        assert!(error.contains("| 42") && error.contains("exit status: 3"), "{error}");
    }
}
