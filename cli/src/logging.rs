//! The gateway's log, on standard error.

use std::{fmt, io};

use clap::ValueEnum;
use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::field::MakeExt;
use tracing_subscriber::fmt::format::{Writer, debug_fn};

use crate::text::printable;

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
    pub(crate) fn start(&self) {
        let level = match self.log_level {
            Level::Error => LevelFilter::ERROR,
            Level::Warn => LevelFilter::WARN,
            Level::Info => LevelFilter::INFO,
            Level::Debug => LevelFilter::DEBUG,
            Level::Trace => LevelFilter::TRACE,
        };
        let log = tracing_subscriber::fmt().with_writer(io::stderr).with_target(false).with_max_level(level);
        // Reporting that standard error is closed, on standard error, would panic.
        let log = log.log_internal_errors(false);
        match self.log_format {
            Format::Text => log.fmt_fields(debug_fn(write_field).delimited(" ")).init(),
            Format::Json => log.json().flatten_event(true).init(),
        }
    }
}

/// Escaping here, and not where events are made, means that no text from a peer can slip through.
fn write_field(line: &mut Writer<'_>, field: &Field, value: &dyn fmt::Debug) -> fmt::Result {
    let value = printable(&format!("{value:?}"));
    match field.name() {
        "message" => line.write_str(&value),
        name => write!(line, "{name}={value}"),
    }
}
