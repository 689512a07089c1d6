//! The keys that say how fast to send, which peers and bridges share.

use std::num::NonZeroU64;

use super::{ConfigError, Table, spelling, units};
use crate::Invalid;

/// A congestion controller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Congestion {
    /// Models the path, and makes up for random loss.
    Model,
    /// UDT's own, which takes all loss for congestion.
    Udt,
    /// Sends this many bits per second, whatever happens.
    Fixed(NonZeroU64),
}

/// How fast this gateway sends. The other direction is the other side's to set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Sending {
    /// What finds the rate.
    pub(crate) congestion: Congestion,
    /// Bits per second that are never exceeded.
    pub(crate) max_rate: Option<NonZeroU64>,
}

impl Sending {
    pub(super) fn read(table: &Table<'_>, default: Congestion) -> Result<Self, ConfigError> {
        let choices = [("model", Some(Congestion::Model)), ("udt", Some(Congestion::Udt)), ("fixed", None)];
        let named = table.optional("congestion", |text| spelling::keyword(text, "controller", &choices))?;
        let congestion = match (named.unwrap_or(Some(default)), table.optional("rate", units::rate)?) {
            (Some(congestion), None) => congestion,
            (None, Some(rate)) => Congestion::Fixed(rate),
            (None, None) => {
                let problem = Invalid::new("\"fixed\" needs a rate", "add one, as in rate = \"500Mbit/s\"");
                return Err(table.error("congestion", &problem));
            }
            (Some(_), Some(_)) => {
                let remedy = "add congestion = \"fixed\", or write `max_rate` for an upper limit";
                return Err(table.error("rate", &Invalid::new("only \"fixed\" takes a rate", remedy)));
            }
        };
        Ok(Self { congestion, max_rate: table.optional("max_rate", units::rate)? })
    }
}
