//! What `/proc` says about the calling thread's network namespace.

use std::fs;

use anyhow::{Context, Result};

/// A transport protocol of the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// TCP.
    Tcp,
    /// UDP, which also carries UDT.
    Udp,
}

/// The datagrams that a site's kernel has handled, over IPv4 and IPv6 together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UdpCounters {
    /// Read from a socket.
    pub received: u64,
    /// Written to a socket.
    pub sent: u64,
    /// Dropped on arrival, for whatever reason.
    pub dropped: u64,
    /// Of those dropped, how many had a wrong checksum.
    pub bad_checksum: u64,
}

pub(super) fn udp_counters() -> Result<UdpCounters> {
    let (v4, v6) = (read("snmp")?, read("snmp6")?);
    let count = |name: &str| {
        let both = v4_counter(&v4, name).zip(v6_counter(&v6, name));
        both.map(|(v4, v6)| v4 + v6).with_context(|| format!("the kernel has no UDP counter {name}"))
    };
    Ok(UdpCounters {
        received: count("InDatagrams")?,
        sent: count("OutDatagrams")?,
        dropped: count("InErrors")? + count("NoPorts")?,
        bad_checksum: count("InCsumErrors")?,
    })
}

/// `snmp` has a row of names followed by a row of values.
fn v4_counter(table: &str, name: &str) -> Option<u64> {
    let mut rows = table.lines().filter(|row| row.starts_with("Udp:")).map(str::split_whitespace);
    let (_, value) = rows.next()?.zip(rows.next()?).find(|(heading, _)| *heading == name)?;
    value.parse().ok()
}

/// `snmp6` has a name and a value on each row.
fn v6_counter(table: &str, name: &str) -> Option<u64> {
    table.lines().find_map(|row| row.strip_prefix("Udp6")?.strip_prefix(name)?.trim().parse().ok())
}

pub(super) fn is_listening(protocol: Protocol, port: u16) -> Result<bool> {
    // The states are TCP_LISTEN and, for an unconnected datagram socket, TCP_CLOSE.
    let (tables, listening) = match protocol {
        Protocol::Tcp => (read("tcp")? + &read("tcp6")?, "0A"),
        Protocol::Udp => (read("udp")? + &read("udp6")?, "07"),
    };
    let port = format!(":{port:04X}");
    Ok(tables.lines().any(|row| {
        let columns: Vec<_> = row.split_whitespace().collect();
        matches!(columns[..], [_, local, _, state, ..] if local.ends_with(&port) && state == listening)
    }))
}

fn read(table: &str) -> Result<String> {
    let path = format!("/proc/thread-self/net/{table}");
    fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))
}
