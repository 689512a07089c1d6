//! A fuzzer's input, read as a series of choices.

use std::time::Duration;

/// Bounds the time that one input takes, since steps can be repeated.
const MAX_STEPS: usize = 4000;

/// Once it has run out, every choice is zero, which is always the well-behaved one.
#[derive(Clone)]
pub struct Script<'a>(&'a [u8]);

impl<'a> Script<'a> {
    /// Starts at the first byte.
    pub fn new(input: &'a [u8]) -> Self {
        Self(input)
    }

    /// Calls `step` until the input is used up. Some steps are repeated, so that short inputs can fill tables.
    pub fn play(mut self, mut step: impl FnMut(&mut Self)) {
        let mut left = MAX_STEPS;
        while !self.0.is_empty() && left > 0 {
            let [times, steps] = if self.rarely() { [1 << self.below(9), 1 + self.below(4)] } else { [1, 1] };
            let start = self.clone();
            for _ in 0..times.min(left) {
                self = start.clone();
                (0..steps).for_each(|_| step(&mut self));
            }
            left = left.saturating_sub(times * steps);
        }
    }

    /// The next `len` bytes, or all that are left.
    pub fn take(&mut self, len: usize) -> &'a [u8] {
        self.0.split_off(..len.min(self.0.len())).unwrap_or_default()
    }

    /// Up to 255 bytes.
    pub fn bytes(&mut self) -> &'a [u8] {
        let len = self.below(256);
        self.take(len)
    }

    fn number(&mut self, len: usize) -> u64 {
        self.take(len).iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
    }

    /// A number below `limit`, which is at most 65,536.
    pub fn below(&mut self, limit: usize) -> usize {
        self.number(if limit > 256 { 2 } else { 1 }) as usize % limit
    }

    /// True half of the time.
    pub fn flip(&mut self) -> bool {
        self.below(2) == 1
    }

    /// True one time in sixteen.
    pub fn rarely(&mut self) -> bool {
        self.below(16) == 15
    }

    /// One of `options`.
    pub fn pick<T: Copy>(&mut self, options: &[T]) -> T {
        options[self.below(options.len())]
    }

    /// Mostly `right`, often something close to it, and sometimes an extreme or anything at all.
    pub fn near(&mut self, right: u64) -> u64 {
        match self.below(256) as u64 {
            0..160 => right,
            close @ 160..224 => right.wrapping_add(close).wrapping_sub(192),
            224..232 => right.wrapping_add(self.number(2)),
            232..240 => right.wrapping_add(1 << self.below(64)),
            240..248 => (u64::MAX >> self.below(64)).wrapping_add(self.below(3) as u64).wrapping_sub(1),
            _ => self.number(8),
        }
    }

    /// Like [`near`](Self::near), for a word.
    pub fn word(&mut self, right: u32) -> u32 {
        self.near(right.into()) as u32
    }

    /// From nothing to two minutes, evenly on a logarithmic scale.
    pub fn duration(&mut self) -> Duration {
        Duration::from_micros((self.below(8) as u64) << self.below(25))
    }

    /// Sometimes changes one byte, or the length.
    pub fn spoil(&mut self, bytes: &mut Vec<u8>) {
        match self.below(32) {
            29 => bytes.truncate(self.below(bytes.len() + 1)),
            30 => bytes.extend(self.bytes()),
            31 if !bytes.is_empty() => {
                let at = self.below(bytes.len());
                bytes[at] = self.below(256) as u8;
            }
            _ => {}
        }
    }
}
