//! Bounds the time that a worker spends on requests, which anyone can send and which each cost a reply.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::time::Duration;

use longhaul_proto::{Allowance, Instant};

/// 20,000 a second. A plain connection takes two, and a tunnel's lane one.
const ANYONE_INTERVAL: Duration = Duration::from_micros(50);
const ANYONE_BURST: u32 = 4096;
/// Beyond that, each group of sources has 50 a second, so a flood from a few addresses keeps nobody else out.
const GROUPS: usize = 256;
const GROUP_INTERVAL: Duration = Duration::from_millis(20);
const GROUP_BURST: u32 = 32;

pub(super) struct Strangers {
    anyone: Allowance,
    groups: Box<[Allowance; GROUPS]>,
    /// Keyed, so that nobody can pick an address to share a victim's group.
    grouping: RandomState,
}

impl Default for Strangers {
    fn default() -> Self {
        let groups = Box::new(std::array::from_fn(|_| Allowance::default()));
        Self { anyone: Allowance::default(), groups, grouping: RandomState::new() }
    }
}

impl Strangers {
    pub(super) fn admits(&mut self, now: Instant, source: IpAddr) -> bool {
        self.anyone.take(now, ANYONE_INTERVAL, ANYONE_BURST)
            || self.groups[self.group(source)].take(now, GROUP_INTERVAL, GROUP_BURST)
    }

    fn group(&self, source: IpAddr) -> usize {
        let network = match source {
            IpAddr::V4(address) => address.to_bits().into(),
            IpAddr::V6(address) => address.to_bits() >> 64,
        };
        self.grouping.hash_one(network) as usize % GROUPS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_from_one_network_is_bounded_and_keeps_no_other_out() {
        let mut strangers = Strangers::default();
        let flooder = |host: u32| IpAddr::from([0x2001, 0xdb8, 0, 0, 0, 0, (host >> 16) as u16, host as u16]);
        let mut others = (0..=255).map(|host| IpAddr::from([192, 0, 2, host]));
        let other = others.find(|&other| strangers.group(other) != strangers.group(flooder(0))).unwrap();
        let mut admitted = 0;
        for microsecond in 0..1_000_000 {
            let now = Instant::ZERO + Duration::from_micros(microsecond.into());
            admitted += u32::from(strangers.admits(now, flooder(microsecond)));
            assert!(microsecond % 100_000 != 0 || strangers.admits(now, other));
        }
        assert!((20_000..25_000).contains(&admitted), "{admitted}");
    }
}
