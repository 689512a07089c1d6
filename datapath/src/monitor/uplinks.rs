//! The interfaces that XDP is to serve, as they were last seen.

use std::io;

use crate::plan::Device;
use crate::sys::netlink::{Link, Netlink, Uplink};

pub(super) struct Uplinks {
    /// It is followed by its index, and the self-test runs on it.
    main: Uplink,
    /// These are followed by their names, and may come and go.
    further: Vec<(String, Option<Uplink>)>,
}

impl Uplinks {
    pub(super) fn new(uplinks: &[Uplink]) -> Self {
        let further = uplinks[1..].iter().map(|uplink| (uplink.link.name.clone(), Some(uplink.clone())));
        Self { main: uplinks[0].clone(), further: further.collect() }
    }

    /// The main one.
    pub(super) fn link(&self) -> &Link {
        &self.main.link
    }

    /// Takes `link` for the main one, and looks at all the rest again.
    pub(super) fn update(&mut self, link: Link, netlink: &mut Netlink) -> io::Result<()> {
        self.main = netlink.uplink(link)?;
        for (name, uplink) in &mut self.further {
            *uplink = netlink.link_named(name)?.map(|link| netlink.uplink(link)).transpose()?;
        }
        Ok(())
    }

    fn all(&self) -> impl Iterator<Item = &Uplink> {
        [&self.main].into_iter().chain(self.further.iter().filter_map(|(_, uplink)| uplink.as_ref()))
    }

    /// The links of all devices.
    pub(super) fn beneath(&self) -> impl Iterator<Item = &Link> {
        self.all().flat_map(|uplink| &uplink.devices)
    }

    pub(super) fn device(&self, index: u32) -> Option<&Link> {
        self.beneath().find(|link| link.index == index)
    }

    /// Reads the settings of the devices that XDP can be put on. Of several, those that are down have to wait.
    pub(super) fn read_devices(&self) -> Vec<Device> {
        let mut devices = Device::beneath(self.all());
        if devices.iter().any(|device| device.link.up) {
            devices.retain(|device| device.link.up);
        }
        devices
    }

    /// Packets that have reached the main one's devices.
    pub(super) fn arrivals(&self) -> u64 {
        self.main.devices.iter().map(|link| link.arrivals).fold(0, u64::wrapping_add)
    }
}
