//! A private network behind a site.

use anyhow::Result;

use super::{INTERFACE, Lab, Site};

/// The interface at both ends of the private network.
const LAN: &str = "lan0";

impl Site {
    /// Turns this site into a home router, with nftables, and returns a host behind it. The host is at 10.0.0.2
    /// on every such network; bind its sockets to a wildcard.
    pub fn nat_for_new_host(&self) -> Result<Self> {
        let host = Self::isolated(0)?;
        Lab::builder().join(0, (self, LAN), (&host, LAN))?;
        self.run(&format!("ip address add 10.0.0.1/24 dev {LAN}"))?;
        host.run(&format!("ip address add 10.0.0.2/24 dev {LAN}"))?;
        host.run("ip route add default via 10.0.0.1")?;
        self.sysctl("net/ipv4/ip_forward", "1")?;
        // If the router took unsolicited packets itself, its record of them would use up the host's port.
        self.run(&format!(
            "nft table ip router {{ \
               chain outward {{ type nat hook postrouting priority srcnat ; oifname {INTERFACE} masquerade ; }} ; \
               chain inward {{ type filter hook input priority filter ; iifname {INTERFACE} drop ; }} ; \
             }}"
        ))?;
        Ok(host)
    }
}
