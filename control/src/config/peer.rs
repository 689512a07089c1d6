//! The `[[peer]]` table.

use std::time::Duration;

use longhaul_proto::tunnel;
use unicode_normalization::UnicodeNormalization;

use super::allow::Rule;
use super::units::{self, GIB, MIB};
use super::{AllowList, ConfigError, Congestion, Gateway, HostPort, Sending, Table};
use crate::Invalid;
use crate::keys::{self, PublicKey};

const MAX_NAME_LEN: usize = 64;
const MIN_INTERVAL: Duration = Duration::from_millis(100);

/// Another gateway, with which this one keeps a tunnel.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Peer {
    /// Printable, and unique even when letter case is ignored.
    pub name: String,
    /// Unique, and not this gateway's own.
    pub(crate) public_key: PublicKey,
    /// Where to dial it, in the order to try. Without any, it dials us.
    pub addresses: Vec<HostPort>,
    /// What it may reach through this gateway: `allow`, less `deny`.
    pub(crate) allow: AllowList,
    /// How long flows outlive silence from the peer.
    pub(crate) outage_timeout: Duration,
    /// The longest that one session key is used.
    pub(crate) rekey_interval: Duration,
    /// The most bytes that one session key seals.
    pub(crate) rekey_volume: u64,
    /// How fast to send to it.
    pub(crate) sending: Sending,
}

impl Peer {
    pub(super) const KEYS: &[&str] = &[
        "name",
        "public_key",
        "address",
        "allow",
        "deny",
        "outage_timeout",
        "rekey_interval",
        "rekey_volume",
        "congestion",
        "rate",
        "max_rate",
    ];

    pub(super) fn read(table: &Table<'_>, gateway: &Gateway, earlier: &[Self]) -> Result<Self, ConfigError> {
        let name = table.required("name", "frankfurt", |text| parse_name(text, earlier))?;
        let example = "<what `longhaul keygen` printed on the peer>";
        let public_key =
            table.required("public_key", example, |text| parse_public_key(text, gateway, earlier))?;
        let usual = tunnel::Config::new(*public_key.as_bytes());
        let interval = |key| table.optional(key, units::duration(MIN_INTERVAL));
        Ok(Self {
            name,
            public_key,
            addresses: table.some("address", str::parse)?.unwrap_or_default(),
            allow: AllowList {
                allowed: table.list("allow", Rule::parse)?.unwrap_or_default(),
                denied: table.list("deny", Rule::parse)?.unwrap_or_default(),
            },
            outage_timeout: interval("outage_timeout")?.unwrap_or(usual.outage_timeout),
            rekey_interval: interval("rekey_interval")?.unwrap_or(usual.rekey_interval),
            rekey_volume: table
                .optional("rekey_volume", units::size(MIB..=64 * GIB))?
                .unwrap_or(usual.rekey_volume),
            sending: Sending::read(table, Congestion::Model)?,
        })
    }

    pub(super) fn is_named(&self, name: &str) -> bool {
        same_name(&self.name, name)
    }
}

/// Letter case does not count, and nor does whether an accent is a character of its own.
pub(crate) fn same_name(one: &str, other: &str) -> bool {
    let fold = |name: &str| name.to_lowercase().nfc().collect::<String>();
    if one.is_ascii() && other.is_ascii() {
        one.eq_ignore_ascii_case(other)
    } else {
        fold(one) == fold(other)
    }
}

fn parse_name(text: &str, earlier: &[Peer]) -> Result<String, Invalid> {
    let name: String = text.nfc().collect();
    // Rust escapes just the characters that do not print, and the quoting ones.
    let unquoted = name.replace(['\'', '"', '\\'], "_");
    if name.len() > MAX_NAME_LEN || !unquoted.escape_debug().eq(unquoted.chars()) {
        Err(Invalid::new(
            "not a usable name",
            format!("use up to {MAX_NAME_LEN} bytes of printable characters"),
        ))
    } else if keys::redact(text) != text {
        Err(Invalid::new("this looks like a key, and names appear in logs", "name the peer after its site"))
    } else if earlier.iter().any(|peer| peer.is_named(text)) {
        Err(Invalid::new("another peer has this name", "rename one of them"))
    } else {
        Ok(name)
    }
}

fn parse_public_key(text: &str, gateway: &Gateway, earlier: &[Peer]) -> Result<PublicKey, Invalid> {
    const REMEDY: &str = "use the line that `longhaul keygen` printed on the peer";
    let key: PublicKey = text.parse()?;
    let own = gateway.private_key.as_ref();
    if own.is_some_and(|own| own.expose() == key.as_bytes()) {
        Err(Invalid::new("this is the gateway's own private key, which must stay secret", REMEDY))
    } else if own.is_some_and(|own| own.public_key() == key) {
        Err(Invalid::new("this is the gateway's own public key", REMEDY))
    } else if let Some(other) = earlier.iter().find(|peer| peer.public_key == key) {
        Err(Invalid::new(
            format!("peer {:?} has the same key", other.name),
            "give each gateway a key of its own",
        ))
    } else {
        Ok(key)
    }
}
