//! Reproducible data of any length, and digests to compare it by.

use std::fmt;
use std::io::{self, Read};

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};
use sha2::{Digest as _, Sha256};

const BLOCK: usize = 64 << 10;

/// Pseudo-random bytes, made as they are read. No misplaced block can pass for the right one.
#[derive(Clone)]
pub struct Payload {
    random: Xoshiro256PlusPlus,
    /// Bytes are made a block at a time, so that they do not depend on the sizes of the reads.
    block: io::Cursor<Vec<u8>>,
    unmade: u64,
}

impl Payload {
    /// `length` bytes, always the same for the same length.
    pub fn new(length: u64) -> Self {
        Self {
            random: Xoshiro256PlusPlus::seed_from_u64(length),
            block: io::Cursor::default(),
            unmade: length,
        }
    }

    /// The digest of the bytes not yet read.
    pub fn digest(&self) -> Digest {
        Digest::of(self.clone()).expect("reading a payload cannot fail")
    }
}

impl Read for Payload {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.block.position() == self.block.get_ref().len() as u64 {
            let length = self.unmade.min(BLOCK as u64);
            self.unmade -= length;
            self.block.get_mut().resize(length as usize, 0);
            self.random.fill_bytes(self.block.get_mut());
            self.block.set_position(0);
        }
        self.block.read(buffer)
    }
}

/// The length and SHA-256 of some data. It displays as `sha256sum` would show it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Digest {
    /// The length in bytes.
    pub length: u64,
    sha256: [u8; 32],
}

impl Digest {
    /// Reads `source` to its end.
    pub fn of(mut source: impl Read) -> io::Result<Self> {
        let (mut hasher, mut length, mut block) = (Sha256::new(), 0, vec![0; BLOCK]);
        loop {
            match source.read(&mut block) {
                Ok(0) => return Ok(Self { length, sha256: hasher.finalize().into() }),
                Ok(count) => {
                    hasher.update(&block[..count]);
                    length += count as u64;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.sha256.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} bytes with SHA-256 {self}", self.length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_payload_is_the_same_however_it_is_read() {
        let mut payload = Payload::new(200_001);
        let (expected, mut head) = (payload.digest(), [0; 3]);
        payload.read_exact(&mut head).unwrap();
        assert_eq!(Digest::of(head.chain(payload)).unwrap(), expected);
        assert_eq!(expected.length, 200_001);
    }

    #[test]
    fn a_digest_is_sha_256() {
        let digest = Digest::of(&b"abc"[..]).unwrap().to_string();
        assert_eq!(digest, "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad");
    }
}
