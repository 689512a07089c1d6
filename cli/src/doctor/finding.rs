//! The outcome of one check.

use longhaul_control::internal::config::Datapath;

use crate::text::printable;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Level {
    Ok,
    /// Worth knowing, and no fault.
    Note,
    /// The gateway runs, but slower or less safely than it could.
    Warn,
    /// The gateway does not start, or does not carry flows.
    Fail,
}

impl Level {
    /// How bad it is that no mode of XDP can be had.
    pub(super) fn without_xdp(wanted: Datapath) -> Self {
        if wanted == Datapath::Auto { Self::Warn } else { Self::Fail }
    }

    /// How bad it is that XDP cannot run in the driver.
    pub(super) fn without_native(wanted: Datapath) -> Self {
        match wanted {
            Datapath::XdpZeroCopy | Datapath::XdpCopy => Self::Fail,
            Datapath::XdpGeneric => Self::Note,
            _ => Self::Warn,
        }
    }

    /// How bad it is that there is no zero-copy.
    pub(super) fn without_zero_copy(wanted: Datapath) -> Self {
        match wanted {
            Datapath::XdpZeroCopy => Self::Fail,
            Datapath::Xdp => Self::Warn,
            _ => Self::Note,
        }
    }
}

#[derive(Debug)]
pub(super) struct Finding {
    pub(super) level: Level,
    pub(super) topic: &'static str,
    pub(super) text: String,
    pub(super) fix: Option<String>,
}

impl Finding {
    pub(super) fn ok(topic: &'static str, text: impl Into<String>) -> Self {
        Self { level: Level::Ok, topic, text: text.into(), fix: None }
    }

    pub(super) fn note(topic: &'static str, text: impl Into<String>) -> Self {
        Self { level: Level::Note, ..Self::ok(topic, text) }
    }

    /// Whatever is amiss comes with the way to mend it.
    pub(super) fn amiss(
        level: Level,
        topic: &'static str,
        text: impl Into<String>,
        fix: impl Into<String>,
    ) -> Self {
        Self { level, topic, text: text.into(), fix: Some(fix.into()) }
    }

    pub(super) fn lines(&self) -> impl Iterator<Item = String> {
        let level = match self.level {
            Level::Ok => "ok",
            Level::Note => "note",
            Level::Warn => "WARN",
            Level::Fail => "FAIL",
        };
        let line =
            |level: &str, topic: &str, text: &str| format!("{level:<5} {topic:<14} {}", printable(text));
        let fix = self.fix.iter().map(move |fix| line("", "", &format!("fix: {fix}")));
        [line(level, self.topic, &self.text)].into_iter().chain(fix)
    }
}
