//! Sealing and opening packets, under keys that rotate.
//!
//! Each direction has a chain of epochs, and each epoch a data key and a control key. A nonce is a packet
//! number or a control counter; both have 64 bits, start at zero with the session, and never go back.

use std::ops::Range;
use std::time::Duration;

use ring::aead::{self, Aad, LessSafeKey, Nonce};
use ring::hkdf;

use crate::tunnel::config::Config;
use crate::tunnel::handshake::Cipher;
use crate::tunnel::wire::{Epoch, PacketNumber};
use crate::wire::HEADER_LEN;
use crate::{Buffer, Discard, Instant, Packet};

/// Which key, and which nonce under it.
#[derive(Clone, Copy, Debug)]
pub(super) enum PacketNonce {
    Data(PacketNumber),
    Control(u64),
}

/// The keys of one epoch.
struct Keys {
    epoch: Epoch,
    cipher: Cipher,
    data: LessSafeKey,
    control: LessSafeKey,
    /// The secret of the following epoch. Our own is gone, so the chain cannot be run backwards.
    next_secret: hkdf::Prk,
}

impl Keys {
    fn first(cipher: Cipher, secret: &[u8; 32]) -> Box<Self> {
        Self::derive(Epoch(0), cipher, &hkdf::Prk::new_less_safe(hkdf::HKDF_SHA256, secret))
    }

    fn derive(epoch: Epoch, cipher: Cipher, secret: &hkdf::Prk) -> Box<Self> {
        const SHORT: &str = "32 bytes are within HKDF's limit";
        let algorithm = match cipher {
            Cipher::Aes256Gcm => &aead::AES_256_GCM,
            Cipher::ChaCha20Poly1305 => &aead::CHACHA20_POLY1305,
        };
        let key = |label: &[u8]| LessSafeKey::new(secret.expand(&[label], algorithm).expect(SHORT).into());
        let next_secret = secret.expand(&[b"longhaul next"], hkdf::HKDF_SHA256).expect(SHORT).into();
        Box::new(Self {
            epoch,
            cipher,
            data: key(b"longhaul data"),
            control: key(b"longhaul control"),
            next_secret,
        })
    }

    fn successor(&self) -> Box<Self> {
        Self::derive(self.epoch.next(), self.cipher, &self.next_secret)
    }

    #[inline]
    fn select(&self, nonce: PacketNonce) -> (&LessSafeKey, Nonce) {
        let (key, counter) = match nonce {
            PacketNonce::Data(number) => (&self.data, number.0),
            PacketNonce::Control(counter) => (&self.control, counter),
        };
        let mut nonce = [0; aead::NONCE_LEN];
        nonce[4..].copy_from_slice(&counter.to_be_bytes());
        (key, Nonce::assume_unique_for_key(nonce))
    }

    /// Leaves the packet's window on the plaintext.
    #[inline(always)]
    fn open<B: Buffer>(&self, nonce: PacketNonce, packet: &mut Packet<B>) -> Result<(), Discard> {
        let (header, body) = packet.unshared().split_at_mut_checked(HEADER_LEN).ok_or(Discard::Malformed)?;
        let (key, nonce) = self.select(nonce);
        let len = key.open_in_place(nonce, Aad::from(header), body).map_err(|_| Discard::Unauthentic)?.len();
        packet.advance(HEADER_LEN);
        packet.truncate(len);
        Ok(())
    }
}

/// The sending direction.
pub(super) struct Sealer {
    current: Box<Keys>,
    /// Packets of the previous epoch may still need repair.
    previous: Option<Box<Keys>>,
    interval: Duration,
    volume: u64,
    began: Instant,
    sealed_bytes: u64,
    /// The number of the epoch's first data packet.
    first_number: PacketNumber,
}

impl Sealer {
    pub(super) fn new(now: Instant, cipher: Cipher, secret: &[u8; 32], config: &Config) -> Self {
        let (interval, volume) = (config.rekey_interval, config.rekey_volume);
        Self {
            current: Keys::first(cipher, secret),
            previous: None,
            interval,
            volume,
            began: now,
            sealed_bytes: 0,
            first_number: PacketNumber::ZERO,
        }
    }

    pub(super) fn reconfigure(&mut self, config: &Config) {
        self.interval = config.rekey_interval;
        self.volume = config.rekey_volume;
    }

    pub(super) fn epoch(&self) -> Epoch {
        self.current.epoch
    }

    /// Encrypts what follows the header in place, and appends the tag. A nonce must be used only once.
    #[inline(always)]
    pub(super) fn seal<B: Buffer>(&mut self, nonce: PacketNonce, packet: &mut Packet<B>) {
        let (header, body) = packet.unshared().split_at_mut(HEADER_LEN);
        let (key, nonce) = self.current.select(nonce);
        let tag =
            key.seal_in_place_separate_tag(nonce, Aad::from(header), body).expect("a packet is short enough");
        packet.append(tag.as_ref());
        self.sealed_bytes += packet.len() as u64;
    }

    /// The plaintext of one of our own data packets that is not yet acknowledged.
    pub(super) fn unseal<B: Buffer>(&self, number: PacketNumber, sealed: &[u8]) -> Packet<B> {
        let keys = self.previous.as_ref().filter(|_| number < self.first_number).unwrap_or(&self.current);
        let mut packet = Packet::on_heap(sealed);
        keys.open(PacketNonce::Data(number), &mut packet)
            .expect("we sealed it, and keep its key until it is acknowledged");
        packet
    }

    /// Moves to the next epoch if this one is spent, and says whether it did. The peer holds three epochs,
    /// so it must have seen this one (as in RFC 9001, section 6.1), and have every packet of the one before.
    pub(super) fn rotate(
        &mut self,
        now: Instant,
        peer_epoch: Epoch,
        unacknowledged: Range<PacketNumber>,
    ) -> bool {
        let is_spent = self.sealed_bytes >= self.volume || now >= self.began + self.interval;
        let rotates =
            is_spent && peer_epoch == self.current.epoch && unacknowledged.start >= self.first_number;
        if rotates {
            let next = self.current.successor();
            self.previous = Some(std::mem::replace(&mut self.current, next));
            self.began = now;
            self.sealed_bytes = 0;
            self.first_number = unacknowledged.end;
        }
        rotates
    }
}

/// The receiving direction. The next epoch is ready in advance, so a forged epoch costs no key derivation
/// (RFC 9001, section 6.3).
pub(super) struct Opener {
    previous: Option<Box<Keys>>,
    current: Box<Keys>,
    next: Box<Keys>,
}

impl Opener {
    pub(super) fn new(cipher: Cipher, secret: &[u8; 32]) -> Self {
        let current = Keys::first(cipher, secret);
        Self { previous: None, next: current.successor(), current }
    }

    /// The newest epoch in which a packet has been opened.
    pub(super) fn epoch(&self) -> Epoch {
        self.current.epoch
    }

    /// Decrypts in place, and leaves the packet's window on the plaintext.
    #[inline(always)]
    pub(super) fn open<B: Buffer>(
        &mut self,
        epoch: Epoch,
        nonce: PacketNonce,
        packet: &mut Packet<B>,
    ) -> Result<(), Discard> {
        let held =
            [&self.current, &self.next].into_iter().chain(&self.previous).find(|keys| keys.epoch == epoch);
        held.ok_or(Discard::Unauthentic)?.open(nonce, packet)?;
        if epoch == self.next.epoch {
            self.advance();
        }
        Ok(())
    }

    #[cold]
    fn advance(&mut self) {
        let after = self.next.successor();
        let next = std::mem::replace(&mut self.next, after);
        self.previous = Some(std::mem::replace(&mut self.current, next));
    }
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use super::*;
    use crate::wire::empty_packet;

    fn pair(cipher: Cipher) -> (Sealer, Opener) {
        let config = Config {
            public_key: [0; 32],
            dials: false,
            outage_timeout: Duration::MAX,
            rekey_interval: Duration::from_secs(10),
            rekey_volume: 100,
        };
        (Sealer::new(Instant::ZERO, cipher, &[7; 32], &config), Opener::new(cipher, &[7; 32]))
    }

    fn data(number: u64) -> PacketNonce {
        PacketNonce::Data(PacketNumber(number))
    }

    fn span(range: Range<u64>) -> Range<PacketNumber> {
        PacketNumber(range.start)..PacketNumber(range.end)
    }

    fn sealed(sealer: &mut Sealer, nonce: PacketNonce) -> Packet<Rc<[u8]>> {
        let mut packet = empty_packet();
        packet.append(&[1; HEADER_LEN + 100]);
        sealer.seal(nonce, &mut packet);
        packet
    }

    #[test]
    fn a_packet_opens_only_under_its_own_nonce() {
        for cipher in [Cipher::Aes256Gcm, Cipher::ChaCha20Poly1305] {
            let (mut sealer, mut opener) = pair(cipher);
            let packet = sealed(&mut sealer, data(5));
            // The second has the same sequence number on the wire, one wrap later.
            for (epoch, nonce) in [(0, PacketNonce::Control(5)), (0, data(5 + (1 << 31))), (1, data(5))] {
                assert_eq!(
                    opener.open(Epoch(epoch), nonce, &mut Packet::<Rc<[u8]>>::on_heap(&packet)),
                    Err(Discard::Unauthentic)
                );
            }
            let mut packet = packet;
            assert_eq!((opener.open(Epoch(0), data(5), &mut packet), &*packet), (Ok(()), &[1; 100][..]));
        }
    }

    #[test]
    fn rotation_waits_until_the_peer_can_follow() {
        let (mut sealer, mut opener) = pair(Cipher::Aes256Gcm);
        assert!(!sealer.rotate(Instant::ZERO, Epoch(0), span(0..0)));
        let mut old = sealed(&mut sealer, data(0));
        assert!(sealer.rotate(Instant::ZERO, Epoch(0), span(0..1)));
        let mut new = sealed(&mut sealer, data(1));
        assert!(!sealer.rotate(Instant::ZERO, Epoch(0), span(1..2)), "the peer has not seen this epoch");
        assert!(!sealer.rotate(Instant::ZERO, Epoch(1), span(0..2)), "it still needs the one before");
        assert_eq!(*sealer.unseal::<Rc<[u8]>>(PacketNumber(0), &old), [1; 100]);
        assert_eq!(
            [opener.open(Epoch(1), data(1), &mut new), opener.open(Epoch(0), data(0), &mut old)],
            [Ok(()); 2]
        );
        assert!(sealer.rotate(Instant::ZERO, opener.epoch(), span(1..2)));
    }
}
