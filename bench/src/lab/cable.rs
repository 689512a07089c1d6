//! The NICs of the virtual machine that `vm/run` boots. They come in pairs, each joined by a cable.

use anyhow::{Context, Result};

use super::{Site, wait_until};

/// A kind of NIC that the virtual machine has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Nic {
    /// virtio-net, with one queue.
    Virtio,
    /// Intel's 82576, with up to four queues.
    Igb,
}

/// Moves the NIC at one `end` of a `cable` into `site`, as `name`.
pub(super) fn plug(kind: Nic, cable: usize, end: usize, site: &Site, name: &str) -> Result<()> {
    let address = format!("link/ether 02:4c:48:{:02x}:{cable:02x}:{end:02x} ", kind as u8);
    let mut found = None;
    // The kernel hands back the NICs of an earlier lab in the background, and under other names.
    wait_until("the NIC is free", || {
        let links = Site::HOST.run("ip -oneline link show")?;
        let line = links.lines().find(|line| line.contains(&address));
        found = line.and_then(|line| line.split(": ").nth(1)).map(str::to_owned);
        Ok(found.is_some())
    })
    .context("this lab needs the virtual machine of `make test-vm`, and has it to itself")?;
    let nic = found.unwrap_or_default();
    Site::HOST.run(&format!("ip link set dev {nic} netns {} name {name}", site.namespace_path())).map(drop)
}

/// Undoes whatever an earlier lab has set, since a NIC keeps its settings from one namespace to the next.
pub(super) fn reset_igb(site: &Site, name: &str, queues: usize) -> Result<()> {
    site.run(&format!("ethtool --set-channels {name} combined {queues}"))?;
    site.run(&format!("ethtool --offload {name} tx on tx-udp-segmentation on"))?;
    for flow in ["udp4", "udp6"] {
        site.run(&format!("ethtool --config-ntuple {name} rx-flow-hash {flow} sd"))?;
    }
    Ok(())
}
