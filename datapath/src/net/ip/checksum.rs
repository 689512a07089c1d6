//! The Internet checksum.

/// A one's complement sum. It is kept in native byte order, which such a sum does not depend on.
#[derive(Clone, Copy, Default)]
pub(super) struct Sum(u64);

impl Sum {
    /// Only the last slice added may have an odd length.
    #[inline(always)]
    pub(super) fn add(self, bytes: &[u8]) -> Self {
        let (words, rest) = bytes.as_chunks();
        let (pairs, odd) = rest.as_chunks();
        let pairs = pairs.iter().copied().chain(odd.first().map(|&last| [last, 0]));
        Self(self.0 + sum_words(words) + pairs.map(|pair| u64::from(u16::from_ne_bytes(pair))).sum::<u64>())
    }

    pub(super) fn fold(self) -> [u8; 2] {
        let (sum, carry) = (self.0 as u32).overflowing_add((self.0 >> 32) as u32);
        let sum = sum + u32::from(carry);
        let (sum, carry) = (sum as u16).overflowing_add((sum >> 16) as u16);
        (sum + u16::from(carry)).to_ne_bytes()
    }

    /// The value for a checksum field that was zero while it was summed.
    pub(super) fn checksum(self) -> [u8; 2] {
        self.fold().map(|byte| !byte)
    }

    /// Whether the bytes summed, checksum field included, are intact.
    pub(super) fn verifies(self) -> bool {
        self.fold() == [0xFF; 2]
    }
}

/// Halves of words cannot overflow the sum, so there is no carry chain and the loop vectorises.
#[inline(always)]
fn sum_words_portable(words: &[[u8; 8]]) -> u64 {
    let words = words.iter().map(|&word| u64::from_ne_bytes(word));
    words.fold(0, |sum, word| sum.wrapping_add(word >> 32).wrapping_add(word & 0xFFFF_FFFF))
}

#[inline(always)]
fn sum_words(words: &[[u8; 8]]) -> u64 {
    #[cfg(target_arch = "x86_64")]
    if words.len() > 16 && is_x86_feature_detected!("avx2") {
        #[target_feature(enable = "avx2")]
        fn sum_words_avx2(words: &[[u8; 8]]) -> u64 {
            sum_words_portable(words)
        }
        // SAFETY: the processor has AVX2.
        return unsafe { sum_words_avx2(words) };
    }
    sum_words_portable(words)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn equals_the_textbook_sum(bytes in prop::collection::vec(prop_oneof![any::<u8>(), Just(0xFF)], 0..2000)) {
            let mut expected = 0u32;
            for pair in bytes.chunks(2) {
                expected += u32::from(u16::from_be_bytes([pair[0], *pair.get(1).unwrap_or(&0)]));
                expected = (expected & 0xFFFF) + (expected >> 16);
            }
            prop_assert_eq!(Sum::default().add(&bytes).fold(), (expected as u16).to_be_bytes());
        }
    }
}
