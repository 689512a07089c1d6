//! Proof that a client can receive at the address that it claims, at no cost in memory.

use std::hash::{Hash, Hasher};
use std::net::SocketAddr;

use siphasher::sip::SipHasher24;

use crate::Instant;
use crate::wire::SocketId;

/// Issues and checks handshake cookies. A cookie lasts between one and two minutes.
#[derive(Clone)]
pub struct CookieJar {
    secret: [u8; 16],
}

impl CookieJar {
    /// `secret` must be random. Stock UDT has none, so anyone can compute its cookies.
    pub fn new(secret: [u8; 16]) -> Self {
        Self { secret }
    }

    pub(crate) fn issue(&self, now: Instant, client: SocketAddr, id: SocketId) -> u32 {
        self.cookie(minute(now), client, id)
    }

    pub(crate) fn accepts(&self, now: Instant, client: SocketAddr, id: SocketId, cookie: u32) -> bool {
        [minute(now), minute(now).wrapping_sub(1)].iter().any(|&at| self.cookie(at, client, id) == cookie)
    }

    fn cookie(&self, minute: u64, client: SocketAddr, id: SocketId) -> u32 {
        let mut hasher = SipHasher24::new_with_key(&self.secret);
        (minute, client.ip(), client.port(), id).hash(&mut hasher);
        hasher.finish() as u32
    }
}

fn minute(now: Instant) -> u64 {
    (now - Instant::ZERO).as_secs() / 60
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_cookie_serves_one_client_and_outlives_the_minute() {
        let at = |seconds| Instant::ZERO + Duration::from_secs(seconds);
        let (jar, client, id) = (CookieJar::new([1; 16]), "192.0.2.1:5".parse().unwrap(), SocketId(7));
        let cookie = jar.issue(at(59), client, id);
        assert!(jar.accepts(at(119), client, id, cookie));
        assert!(!jar.accepts(at(120), client, id, cookie));
        assert!(!jar.accepts(at(59), "192.0.2.1:6".parse().unwrap(), id, cookie));
        assert!(!jar.accepts(at(59), client, SocketId(8), cookie));
        assert!(!CookieJar::new([2; 16]).accepts(at(59), client, id, cookie));
    }
}
