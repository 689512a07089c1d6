//! Anonymous network namespaces.
//!
//! They have no name in the file system, so the kernel removes each, with its interfaces, when the last
//! descriptor, socket and process in it has gone. Not even SIGKILL leaves one behind.

use std::ffi::{CStr, CString};
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;
use std::{panic, process, thread};

use anyhow::{Context, Result};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};

#[derive(Clone, Debug)]
pub(super) struct Namespace(Arc<File>);

impl Namespace {
    pub(super) fn new() -> Result<Self> {
        on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET).context("cannot make a network namespace; run as root")?;
            Ok(Self(Arc::new(File::open("/proc/thread-self/ns/net")?)))
        })
    }

    /// A path by which other programs can name the namespace.
    pub(super) fn path(&self) -> String {
        format!("/proc/{}/fd/{}", process::id(), self.0.as_raw_fd())
    }

    /// Runs `work` inside. Sockets and threads that it makes stay inside afterwards.
    pub(super) fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_own_thread(|| {
            setns(&self.0, CloneFlags::CLONE_NEWNET).context("cannot enter the network namespace")?;
            work()
        })
    }

    /// Makes `command` start inside, with a `/sys` that shows this namespace's interfaces, and with
    /// `hosts`, if given, as its `/etc/hosts`.
    pub(super) fn confine(&self, command: &mut Command, hosts: Option<CString>) {
        const NONE: Option<&CStr> = None;
        let namespace = Arc::clone(&self.0);
        let enter = move || {
            setns(&namespace, CloneFlags::CLONE_NEWNET)?;
            unshare(CloneFlags::CLONE_NEWNS)?;
            // Without this the next mount would propagate back to the host.
            mount(NONE, c"/", NONE, MsFlags::MS_SLAVE | MsFlags::MS_REC, NONE)?;
            mount(Some(c"sysfs"), c"/sys", Some(c"sysfs"), MsFlags::MS_RDONLY, NONE)?;
            if let Some(hosts) = &hosts {
                mount(Some(hosts.as_c_str()), c"/etc/hosts", NONE, MsFlags::MS_BIND, NONE)?;
            }
            Ok(())
        };
        // SAFETY: between fork and exec the closure only makes system calls; it takes no lock and
        // allocates nothing.
        unsafe { command.pre_exec(enter) };
    }
}

/// A namespace is a property of a thread, so changing it on a short-lived one leaves the caller's alone.
fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|cause| panic::resume_unwind(cause))
}
