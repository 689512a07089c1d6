//! Joins standard input and output to a stream. It succeeds only if neither direction was cut short.

use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Read, Write};
use std::os::fd::AsFd;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::Context;
use nix::unistd::dup2_stdout;

const BUFFER_LEN: usize = 128 << 10;
/// How often to look at a stream that nothing reads any longer, and that has nothing to send.
const IDLE_POLL: Duration = Duration::from_millis(100);
const CUT_OFF: &str = "the stream was cut off";

pub(super) trait Stream: Send + Sync + 'static {
    /// Ends our direction.
    fn finish(&self) -> io::Result<()>;

    /// Fails if the stream has been cut off, and no read or write has said so.
    fn check(&self) -> io::Result<()>;

    /// Does what remains to be done, after both directions have ended, before this process may exit.
    fn close_after_delivery(&self) -> io::Result<()> {
        self.check()
    }
}

pub(super) fn relay<S: Stream>(stream: S) -> anyhow::Result<()>
where
    for<'a> &'a S: Read + Write,
{
    // A thread that waits for standard input cannot be stopped, so the stream lives as long as the process.
    let stream: &'static S = Box::leak(Box::new(stream));
    let (report, reports) = mpsc::channel();
    let also_report = report.clone();
    thread::spawn(move || report.send(send(stream).map(|()| Ended::Sending)));
    thread::spawn(move || also_report.send(receive(stream).map(|()| Ended::Receiving)));

    if reports.recv()?? == Ended::Sending {
        reports.recv()??;
    } else if io::stdin().is_terminal() {
        // A person should not have to press Ctrl-D once the far side is done.
        stream.finish().context(CUT_OFF)?;
    } else {
        loop {
            match reports.recv_timeout(IDLE_POLL) {
                Err(RecvTimeoutError::Timeout) => stream.check().context(CUT_OFF)?,
                report => break report?.map(drop)?,
            }
        }
    }
    stream.close_after_delivery().context(CUT_OFF)
}

#[derive(PartialEq)]
enum Ended {
    Sending,
    Receiving,
}

fn send<S: Stream>(stream: &S) -> anyhow::Result<()>
where
    for<'a> &'a S: Write,
{
    copy((unbuffered(io::stdin())?, "cannot read standard input"), (stream, CUT_OFF))?;
    stream.finish().context(CUT_OFF)
}

fn receive(stream: impl Read) -> anyhow::Result<()> {
    copy((stream, CUT_OFF), (unbuffered(io::stdout())?, "cannot write to standard output"))?;
    // Whoever reads our output may wait for its end before ending our input, as ssh does.
    Ok(dup2_stdout(File::options().write(true).open("/dev/null")?)?)
}

fn unbuffered(standard: impl AsFd) -> io::Result<File> {
    standard.as_fd().try_clone_to_owned().map(File::from)
}

/// Each side comes with what its failure means.
fn copy(
    (mut from, unreadable): (impl Read, &'static str),
    (mut to, unwritable): (impl Write, &'static str),
) -> anyhow::Result<()> {
    let mut buffer = vec![0; BUFFER_LEN];
    loop {
        match from.read(&mut buffer) {
            Ok(0) => return Ok(()),
            Ok(count) => to.write_all(&buffer[..count]).context(unwritable)?,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error).context(unreadable),
        }
    }
}
