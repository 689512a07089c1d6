//! The gateway's log, on standard error. Only a thread of its own writes there, because the reader may be stuck.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::io::{self, Write};
use std::panic::{self, PanicHookInfo};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::{fmt, thread};

use clap::ValueEnum;
use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::field::MakeExt;
use tracing_subscriber::fmt::format::{Writer, debug_fn};

use crate::spool::Spool;
use crate::text::printable;

/// Lines that find this many bytes waiting are dropped.
const QUEUE_BYTES: usize = 1 << 20;

static LOG: OnceLock<Log> = OnceLock::new();

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The least severe events to log
    #[arg(
        long,
        value_name = "LEVEL",
        env = "LONGHAUL_LOG_LEVEL",
        default_value = "info",
        ignore_case = true
    )]
    log_level: Level,
    /// How to write each event's line
    #[arg(
        long,
        value_name = "FORMAT",
        env = "LONGHAUL_LOG_FORMAT",
        default_value = "text",
        ignore_case = true
    )]
    log_format: Format,
}

#[derive(Clone, Copy, ValueEnum)]
enum Level {
    Error,
    Warn,
    Info,
    Debug,
    Trace,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Text,
    Json,
}

impl Options {
    /// Returns the count of lines that are dropped.
    pub(crate) fn start(&self) -> io::Result<Arc<AtomicU64>> {
        let log = Log::start()?;
        let log: &Log = LOG.get_or_init(|| log);
        let level = match self.log_level {
            Level::Error => LevelFilter::ERROR,
            Level::Warn => LevelFilter::WARN,
            Level::Info => LevelFilter::INFO,
            Level::Debug => LevelFilter::DEBUG,
            Level::Trace => LevelFilter::TRACE,
        };
        let lines =
            tracing_subscriber::fmt().with_writer(move || log).with_target(false).with_max_level(level);
        // Those would be written to standard error directly.
        let lines = lines.log_internal_errors(false);
        match self.log_format {
            Format::Text => lines.fmt_fields(debug_fn(write_field).delimited(" ")).init(),
            Format::Json => lines.json().flatten_event(true).init(),
        }
        panic::set_hook(Box::new(log_panic));
        Ok(log.dropped.clone())
    }
}

struct Log {
    lines: Spool,
    dropped: Arc<AtomicU64>,
}

impl Log {
    fn start() -> io::Result<Self> {
        let dropped = Arc::new(AtomicU64::new(0));
        let (count, mut reported) = (dropped.clone(), 0);
        let write = move |line: &[u8], behind| {
            if io::stderr().write_all(line).is_err() {
                count.fetch_add(1, Relaxed);
                return;
            }
            // The report is a line like any other, so it waits until the queue has room for it.
            let total = count.load(Relaxed);
            if total > reported && behind < QUEUE_BYTES / 2 {
                let lines = total - reported;
                tracing::error!(
                    lines,
                    total,
                    "log lines were dropped, because standard error did not take them"
                );
                reported = total;
            }
        };
        Ok(Self { lines: Spool::start("log", QUEUE_BYTES, write)?, dropped })
    }

    fn push(&self, line: &[u8]) {
        if !self.lines.push(line) {
            self.dropped.fetch_add(1, Relaxed);
        }
    }
}

/// Each event is written in one call.
impl Write for &Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.push(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes out the log, and then the error with which the program ends, if there is one.
pub(crate) fn finish(error: Option<&str>) {
    match (LOG.get(), error) {
        (Some(log), Some(error)) => log_last_words(log, || log.push(format!("{error}\n").as_bytes())),
        (Some(log), None) => _ = log.lines.flush(),
        (None, Some(error)) => eprintln!("{error}"),
        (None, None) => {}
    }
}

/// The first flush makes room for them.
fn log_last_words(log: &Log, write: impl FnOnce()) {
    log.lines.flush();
    write();
    log.lines.flush();
}

/// The usual hook would wait for standard error, and a worker that has panicked would then never abort.
fn log_panic(panic: &PanicHookInfo<'_>) {
    let Some(log) = LOG.get() else { return };
    let (thread, backtrace) = (thread::current(), Backtrace::capture());
    let backtrace = (backtrace.status() == BacktraceStatus::Captured).then(|| backtrace.to_string());
    log_last_words(log, || tracing::error!(parent: None, thread = thread.name(), backtrace, "{panic}"));
}

/// Escaping here, and not where events are made, means that no text from a peer can slip through.
fn write_field(line: &mut Writer<'_>, field: &Field, value: &dyn fmt::Debug) -> fmt::Result {
    let value = printable(&format!("{value:?}"));
    match field.name() {
        "message" => line.write_str(&value),
        name => write!(line, "{name}={value}"),
    }
}
