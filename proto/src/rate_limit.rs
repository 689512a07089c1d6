//! Bounds the time spent on what anyone can send, without letting a few senders keep the others out.

use std::net::IpAddr;
use std::time::Duration;

use siphasher::sip::SipHasher13;

use crate::Instant;

const GROUPS: usize = 256;

/// A token bucket: a limit on how often something may happen, which allows a burst after a quiet time.
#[derive(Debug, Default)]
pub struct TokenBucket {
    /// When all that was taken will have been earned back.
    repaid: Instant,
}

impl TokenBucket {
    /// Says whether it may happen now, if one is earned every `interval` and `burst` can be saved up.
    pub fn take(&mut self, now: Instant, interval: Duration, burst: u32) -> bool {
        let is_allowed = self.repaid - now < interval * burst;
        if is_allowed {
            self.repaid = self.repaid.max(now) + interval;
        }
        is_allowed
    }
}

/// How often a [`RateLimiter`] lets someone through: the time that earns one token, and how many can be saved up.
#[derive(Clone, Copy)]
pub struct RateLimits {
    /// For whoever comes first.
    pub anyone: (Duration, u32),
    /// Beyond those, for each of 256 groups of source addresses.
    pub each_group: (Duration, u32),
}

/// A token bucket that all sources share, and a small one for each group of them.
pub struct RateLimiter {
    limits: RateLimits,
    anyone: TokenBucket,
    groups: Box<[TokenBucket; GROUPS]>,
    grouping: SipHasher13,
}

impl RateLimiter {
    /// `secret` must be random, so that nobody can pick an address to share a victim's group.
    pub fn new(limits: RateLimits, secret: [u8; 16]) -> Self {
        let groups = Box::new(std::array::from_fn(|_| TokenBucket::default()));
        Self { limits, anyone: TokenBucket::default(), groups, grouping: SipHasher13::new_with_key(&secret) }
    }

    /// Says whether `source` may pass now.
    pub fn admits(&mut self, now: Instant, source: IpAddr) -> bool {
        let RateLimits { anyone, each_group } = self.limits;
        self.anyone.take(now, anyone.0, anyone.1)
            || self.groups[self.group(source)].take(now, each_group.0, each_group.1)
    }

    fn group(&self, source: IpAddr) -> usize {
        let network = match source {
            IpAddr::V4(address) => address.to_bits().into(),
            IpAddr::V6(address) => address.to_bits() >> 64,
        };
        self.grouping.hash(&network.to_le_bytes()) as usize % GROUPS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_from_one_network_is_bounded_and_keeps_no_other_out() {
        let limits = RateLimits {
            anyone: (Duration::from_micros(50), 4096),
            each_group: (Duration::from_millis(20), 32),
        };
        let mut limiter = RateLimiter::new(limits, [1; 16]);
        let flooder = |host: u32| IpAddr::from([0x2001, 0xdb8, 0, 0, 0, 0, (host >> 16) as u16, host as u16]);
        let mut others = (0..=255).map(|host| IpAddr::from([192, 0, 2, host]));
        let other = others.find(|&other| limiter.group(other) != limiter.group(flooder(0))).unwrap();
        let mut admitted = 0;
        for microsecond in 0..1_000_000 {
            let now = Instant::ZERO + Duration::from_micros(microsecond.into());
            admitted += u32::from(limiter.admits(now, flooder(microsecond)));
            assert!(microsecond % 100_000 != 0 || limiter.admits(now, other));
        }
        assert!((20_000..25_000).contains(&admitted), "{admitted}");
    }
}
