//! Two sites in network namespaces of their own, joined by a veth pair or through the link emulator.

mod cable;
mod namespace;
mod privilege;
mod process;
mod procfs;
mod scratch;
mod site;
mod wait;

use anyhow::{Result, ensure};

pub use self::cable::Nic;
pub use self::privilege::skips_test;
pub use self::process::Process;
pub use self::procfs::{Protocol, UdpCounters};
pub use self::scratch::Scratch;
pub use self::site::{Family, Site};
pub use self::wait::{PATIENCE, wait_until};
use crate::emulator::{Conditions, Emulator};

/// The name of each site's end of the wire.
pub const INTERFACE: &str = "wan0";

/// The emulator's ends of the two veth pairs, facing site `a` and site `b`.
const EMULATOR_PORTS: [&str; 2] = ["to-a", "to-b"];

/// Two sites on one subnet.
pub struct Lab {
    /// The site at 192.0.2.1 and 2001:db8::1.
    pub a: Site,
    /// The site at 192.0.2.2 and 2001:db8::2.
    pub b: Site,
    emulator: Option<Emulator>,
    description: LabBuilder,
}

impl Lab {
    /// Describes a bare veth pair with one queue, an MTU of 1500 and transmit offloads off.
    pub fn builder() -> LabBuilder {
        LabBuilder { mtu: 1500, queues: 1, offloads: false, nic: None, conditions: None, seed: 1 }
    }

    /// Whether this process has the privileges to build a lab.
    pub fn is_permitted() -> bool {
        namespace::Namespace::new().is_ok()
    }

    /// Deletes both interfaces of a bare pair.
    pub fn unplug(&self) -> Result<()> {
        self.a.run(&format!("ip link delete {INTERFACE}")).map(drop)
    }

    /// Makes them again, with the same names and IP addresses.
    pub fn plug(&self) -> Result<()> {
        self.description.join(0, (&self.a, INTERFACE), (&self.b, INTERFACE))?;
        [&self.a, &self.b].into_iter().try_for_each(|site| site.assign_addresses(INTERFACE))
    }

    /// Joins the sites of a bare pair a second time. The new interfaces have this name, and no addresses.
    pub fn add_cable(&self, interface: &str) -> Result<()> {
        self.description.join(1, (&self.a, interface), (&self.b, interface))
    }

    /// The link emulator between the sites.
    ///
    /// # Panics
    /// If the lab was built without [`LabBuilder::link`].
    pub fn link(&self) -> &Emulator {
        self.emulator.as_ref().expect("this lab is a bare veth pair; build it with `link`")
    }
}

/// The description of a [`Lab`].
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct LabBuilder {
    mtu: usize,
    queues: usize,
    offloads: bool,
    nic: Option<Nic>,
    conditions: Option<Conditions>,
    seed: u64,
}

impl LabBuilder {
    /// Sets the MTU of the interfaces. The path's own is [`Conditions::mtu`].
    pub fn mtu(self, mtu: usize) -> Self {
        Self { mtu, ..self }
    }

    /// Gives each interface this many receive and transmit queues.
    pub fn queues(self, queues: usize) -> Self {
        Self { queues, ..self }
    }

    /// Leaves transmit offloads on, so that partial checksums and merged datagrams cross the pair.
    pub fn keep_offloads(self) -> Self {
        Self { offloads: true, ..self }
    }

    /// Uses the NICs of the virtual machine that `vm/run` boots, in place of veth pairs.
    pub fn nic(self, kind: Nic) -> Self {
        Self { nic: Some(kind), ..self }
    }

    /// Joins the sites through the emulator, which starts with these conditions in both directions.
    pub fn link(self, conditions: Conditions) -> Self {
        Self { conditions: Some(conditions), ..self }
    }

    /// Seeds the emulator's random choices.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Builds the lab. No packet has crossed it yet, so its neighbour tables are cold.
    pub fn build(self) -> Result<Lab> {
        ensure!(
            !(self.offloads && self.conditions.is_some()),
            "the emulator carries finished frames only; use `keep_offloads` on a bare pair"
        );
        let (a, b) = (Site::isolated(1)?, Site::isolated(2)?);
        let emulator = match self.conditions {
            Some(conditions) => Some(self.emulate([&a, &b], conditions)?),
            None => {
                self.join(0, (&a, INTERFACE), (&b, INTERFACE))?;
                None
            }
        };
        for site in [&a, &b] {
            site.assign_addresses(INTERFACE)?;
        }
        Ok(Lab { a, b, emulator, description: self })
    }

    fn emulate(&self, sites: [&Site; 2], conditions: Conditions) -> Result<Emulator> {
        // The emulator's sockets keep this namespace alive.
        let middle = Site::isolated(0)?;
        middle.sysctl("net/ipv6/conf/default/disable_ipv6", "1")?;
        for (cable, (site, port)) in sites.into_iter().zip(EMULATOR_PORTS).enumerate() {
            self.join(cable, (site, INTERFACE), (&middle, port))?;
        }
        middle.enter(|| Emulator::start(EMULATOR_PORTS, self.mtu, conditions, self.seed))
    }

    fn join(&self, cable: usize, near: (&Site, &str), far: (&Site, &str)) -> Result<()> {
        let Self { mtu, queues, .. } = self;
        if let Some(kind) = self.nic {
            for (end, (site, interface)) in [near, far].into_iter().enumerate() {
                cable::plug(kind, cable, end, site, interface)?;
                if kind == Nic::Igb {
                    cable::reset_igb(site, interface, *queues)?;
                }
                // The emulator takes frames that are addressed to the far site.
                site.run(&format!("ip link set {interface} mtu {mtu} promisc on"))?;
            }
        } else {
            let shape = format!("mtu {mtu} numtxqueues {queues} numrxqueues {queues}");
            near.0.run(&format!(
                "ip link add name {} {shape} type veth peer name {} {shape} netns {}",
                near.1,
                far.1,
                far.0.namespace_path()
            ))?;
        }
        for (site, interface) in [near, far] {
            if !self.offloads {
                site.run(&format!("ethtool --offload {interface} tx off"))?;
            }
            site.run(&format!("ip link set {interface} up"))?;
        }
        Ok(())
    }
}
