//! What lies beneath an interface that routes leave by.

use std::io;

use super::{Link, Netlink};

/// An interface, and the devices that really carry its frames.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Uplink {
    pub(crate) link: Link,
    /// The members of its bond, the parent of its VLAN, or else itself.
    pub(crate) devices: Vec<Link>,
    is_bonded: bool,
}

impl Uplink {
    /// The devices by which the kernel would send now.
    pub(crate) fn senders(&self) -> impl Iterator<Item = &Link> + Clone {
        self.devices
            .iter()
            .filter(|device| !self.is_bonded || (device.is_active_member && device.has_carrier))
    }
}

impl Netlink {
    /// Sees through a VLAN, a bond, and a VLAN on a bond. Any other stack counts as a device.
    pub(crate) fn uplink(&mut self, link: Link) -> io::Result<Uplink> {
        let parent = link.vlan.and(link.parent).map(|parent| self.link(parent)).transpose()?.flatten();
        let untagged = parent.filter(|parent| parent.kind.as_deref() != Some("vlan"));
        let link = Link { vlan: link.vlan.filter(|_| untagged.is_some()), ..link };
        let untagged = untagged.unwrap_or_else(|| link.clone());
        let is_bonded = untagged.is_plain_bond;
        let devices = if is_bonded { self.members(untagged.index)? } else { vec![untagged] };
        Ok(Uplink { link, devices, is_bonded })
    }
}
