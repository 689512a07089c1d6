//! What a flow asks the far gateway for.

use std::fmt;
use std::str::FromStr;

use super::HostPort;
use crate::Invalid;

const MAX_SERVICE_LEN: usize = 64;

/// The far end of a flow.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    /// What the peer resolves and dials.
    Host(HostPort),
    /// What a program beside the peer offers through its API.
    Service(ServiceName),
}

impl FromStr for Target {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        match text.strip_prefix('@') {
            Some(name) => name.parse().map(Self::Service),
            None => text.parse().map(Self::Host),
        }
    }
}

/// As it travels to the peer.
impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Host(host) => host.fmt(f),
            Self::Service(name) => write!(f, "@{}", name.as_str()),
        }
    }
}

/// The name of a service, in lower case and without its `@`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ServiceName(String);

impl ServiceName {
    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for ServiceName {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let name = text.trim();
        let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
        if is_plain && (1..=MAX_SERVICE_LEN).contains(&name.len()) {
            return Ok(Self(name.to_ascii_lowercase()));
        }
        let remedy = format!("use up to {MAX_SERVICE_LEN} letters, digits, `-`, `_` and `.`, and no port");
        Err(Invalid::new("not the name of a service", remedy))
    }
}
