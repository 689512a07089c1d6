//! What each side says about itself in the handshake, and what the two have in common.

use std::ops::{BitAnd, BitOr};

use crate::Discard;
use crate::wire::{SeqNo, SocketId, words};

/// The highest version of the wire format that we speak, and the lowest.
pub(in crate::tunnel) const VERSION: u32 = 1;
const MIN_VERSION: u32 = 1;

/// A set of optional parts of the protocol. One is used only if both sides offer it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Features(u32);

impl Features {
    /// The processor has instructions for AES.
    pub const AES_HARDWARE: Self = Self(1);
    /// Options in the open frame, a rule for unknown frames, and a reason in the close packet.
    pub const EXTENSIBLE_FRAMES: Self = Self(1 << 1);
    /// ACKs count the packets that came with ECT(0) and ECT(1), and not only those with CE.
    pub const ECN_COUNTS: Self = Self(1 << 2);
    /// These never get a meaning. Some are offered, so that peers go on ignoring what they do not know (RFC 8701).
    const RESERVED: Self = Self(0x8080_8080);

    /// Ours, and those of the reserved bits that are set in `random`.
    pub(in crate::tunnel) fn offer(random: u32) -> Self {
        let features = Self::EXTENSIBLE_FRAMES | Self::ECN_COUNTS | (Self::RESERVED & Self(random));
        if has_aes_hardware() { features | Self::AES_HARDWARE } else { features }
    }

    /// Whether all of `other` are in the set.
    pub fn contains(self, other: Self) -> bool {
        self & other == other
    }
}

impl BitAnd for Features {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl BitOr for Features {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

fn has_aes_hardware() -> bool {
    #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
    return is_x86_feature_detected!("aes") && is_x86_feature_detected!("pclmulqdq");
    #[cfg(target_arch = "aarch64")]
    return std::arch::is_aarch64_feature_detected!("aes");
    #[cfg(not(any(target_arch = "x86", target_arch = "x86_64", target_arch = "aarch64")))]
    false
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::tunnel) enum Cipher {
    Aes256Gcm,
    ChaCha20Poly1305,
}

/// What the two sides of a session speak, for as long as it lasts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Negotiated {
    /// The lower of their highest versions.
    pub version: u32,
    /// Those that both offered.
    pub features: Features,
}

impl Negotiated {
    pub(in crate::tunnel) fn between(ours: &TransportParameters, theirs: &TransportParameters) -> Self {
        let common = ours.features & theirs.features;
        Self {
            version: ours.version.min(theirs.version),
            features: Features(common.0 & !Features::RESERVED.0),
        }
    }

    /// AES in software is slow and leaks through timing.
    pub(in crate::tunnel) fn cipher(self) -> Cipher {
        if self.features.contains(Features::AES_HARDWARE) {
            Cipher::Aes256Gcm
        } else {
            Cipher::ChaCha20Poly1305
        }
    }

    pub(in crate::tunnel) fn has_extensible_frames(self) -> bool {
        self.features.contains(Features::EXTENSIBLE_FRAMES)
    }

    pub(in crate::tunnel) fn has_ecn_counts(self) -> bool {
        self.features.contains(Features::ECN_COUNTS)
    }
}

/// The responder's answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::FromRepr)]
#[repr(u32)]
pub(in crate::tunnel) enum Verdict {
    Accepted = 0,
    /// The session that we have is fine, so there will be no new one.
    StillUp = 1,
    UnknownKey = 2,
    /// The versions have nothing in common, or the reason is one that we do not know.
    Incompatible = 3,
}

/// The payload of both handshake messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::tunnel) struct TransportParameters {
    /// The highest that the author speaks.
    pub(in crate::tunnel) version: u32,
    pub(in crate::tunnel) features: Features,
    pub(in crate::tunnel) verdict: Verdict,
    /// Where the author wants this session's packets.
    pub(in crate::tunnel) socket_id: SocketId,
    /// Where the author's data packets start.
    pub(in crate::tunnel) initial_seq: SeqNo,
    /// Random, and new each time that the author starts.
    pub(in crate::tunnel) instance: u32,
    /// The recipient's socket ID in the session that the author has now, or zero.
    pub(in crate::tunnel) current: SocketId,
    /// KiB that the author will hold for its readers.
    pub(in crate::tunnel) budget: u32,
    pub(in crate::tunnel) workers: u32,
}

impl TransportParameters {
    pub(super) fn emit(&self) -> [[u8; 4]; 9] {
        let words = [
            self.version,
            self.features.0,
            self.verdict as u32,
            self.socket_id.0,
            self.initial_seq.word(),
            self.instance,
            self.current.0,
            self.budget,
            self.workers,
        ];
        words.map(u32::to_be_bytes)
    }

    /// What follows the words that we know is left to later versions.
    pub(super) fn parse(payload: &[u8]) -> Result<Self, Discard> {
        let [version, features, verdict, socket_id, seq, instance, current, budget, workers] =
            words(payload)?;
        let socket_id = SocketId(socket_id);
        if !socket_id.is_valid() {
            return Err(Discard::Malformed);
        }
        let verdict = match Verdict::from_repr(verdict) {
            Some(verdict) if version >= MIN_VERSION => verdict,
            _ => Verdict::Incompatible,
        };
        Ok(Self {
            version,
            features: Features(features),
            verdict,
            socket_id,
            initial_seq: SeqNo::new(seq),
            instance,
            current: SocketId(current),
            budget,
            workers,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(version: u32, features: u32) -> TransportParameters {
        let words = [version, features, 0, 1, 2, 3, 0, 4, 1, 0xDEAD_BEEF].map(u32::to_be_bytes);
        TransportParameters::parse(words.as_flattened()).unwrap()
    }

    #[test]
    fn both_sides_arrive_at_the_lower_version_and_the_common_features() {
        let (older, newer) = (parsed(1, 0x8000_0003), parsed(7, 0x8000_0006));
        let expected = Negotiated { version: 1, features: Features::EXTENSIBLE_FRAMES };
        assert_eq!([Negotiated::between(&older, &newer), Negotiated::between(&newer, &older)], [expected; 2]);
    }

    #[test]
    fn only_a_version_below_the_first_is_incompatible() {
        let verdicts = [0, 1, 2, u32::MAX].map(|version| parsed(version, 0).verdict);
        assert_eq!(
            verdicts,
            [Verdict::Incompatible, Verdict::Accepted, Verdict::Accepted, Verdict::Accepted]
        );
    }
}
