//! The rings that an AF_XDP socket shares with the kernel. Each has one producer and one consumer.

use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};

use libc::xdp_ring_offset;
use memmap2::{MmapOptions, MmapRaw};

/// Positions only grow, modulo 2^32.
pub(super) struct Ring<T> {
    mapping: MmapRaw,
    layout: xdp_ring_offset,
    size: u32,
    /// Our position. The kernel learns of it when we publish.
    position: u32,
    /// How far we can go, as of our last look at the kernel's position.
    limit: u32,
    entries: PhantomData<T>,
}

impl<T: Copy> Ring<T> {
    /// # Safety
    ///
    /// `socket` must have a new ring of `size` entries of `T` at `page_offset`, laid out as `layout` says.
    pub(super) unsafe fn map(
        socket: BorrowedFd<'_>,
        page_offset: u64,
        layout: xdp_ring_offset,
        size: u32,
    ) -> io::Result<Self> {
        let len = layout.desc as usize + size as usize * size_of::<T>();
        let mapping =
            MmapOptions::new().offset(page_offset).len(len).populate().map_raw(socket.as_raw_fd())?;
        Ok(Self { mapping, layout, size, position: 0, limit: 0, entries: PhantomData })
    }

    #[inline]
    fn word(&self, offset: u64) -> &AtomicU32 {
        // SAFETY: the layout's offsets name aligned words in the mapping, which the kernel too accesses atomically.
        unsafe { AtomicU32::from_ptr(self.mapping.as_mut_ptr().add(offset as usize).cast()) }
    }

    /// The entry at our position, which then moves on; `None` at the limit.
    #[inline]
    fn advance(&mut self) -> Option<*mut T> {
        let index = Some(self.position).filter(|&position| position != self.limit)? & (self.size - 1);
        self.position = self.position.wrapping_add(1);
        Some(
            self.mapping
                .as_mut_ptr()
                .wrapping_add(self.layout.desc as usize)
                .cast::<T>()
                .wrapping_add(index as usize),
        )
    }

    fn set_limit(&mut self, limit: u32) -> usize {
        self.limit = limit;
        limit.wrapping_sub(self.position) as usize
    }
}

/// The fill ring or the transmit ring.
pub(super) struct Producer<T>(pub(super) Ring<T>);

impl<T: Copy> Producer<T> {
    /// Looks how many entries can be pushed.
    pub(super) fn room(&mut self) -> usize {
        let consumed = self.0.word(self.0.layout.consumer).load(Acquire);
        self.0.set_limit(consumed.wrapping_add(self.0.size))
    }

    /// Entries that the kernel has yet to take.
    pub(super) fn backlog(&mut self) -> usize {
        self.0.size as usize - self.room()
    }

    #[inline]
    pub(super) fn is_full(&mut self) -> bool {
        self.0.position == self.0.limit && self.room() == 0
    }

    /// Panics unless [`room`](Self::room) or [`is_full`](Self::is_full) has found room.
    ///
    /// # Safety
    ///
    /// The frame that `entry` names must be the kernel's until it gives it back.
    #[inline]
    pub(super) unsafe fn push(&mut self, entry: T) {
        let slot = self.0.advance().expect("the caller has looked");
        // SAFETY: the slot is in the mapping, and the kernel has consumed whatever it held.
        unsafe { slot.write(entry) };
    }

    pub(super) fn publish(&self) {
        self.0.word(self.0.layout.producer).store(self.0.position, Release);
    }
}

/// The receive ring or the completion ring.
pub(super) struct Consumer<T>(pub(super) Ring<T>);

impl<T: Copy> Consumer<T> {
    /// Passes at most `most` entries to `take`, and returns how many there were.
    #[inline]
    pub(super) fn consume(&mut self, most: usize, mut take: impl FnMut(T)) -> usize {
        let ring = &mut self.0;
        let count = ring.set_limit(ring.word(ring.layout.producer).load(Acquire)).min(most);
        for slot in std::iter::from_fn(|| ring.advance()).take(count) {
            // SAFETY: the slot is in the mapping; the kernel has filled it, and leaves it alone until the store below.
            take(unsafe { slot.read() });
        }
        if count > 0 {
            ring.word(ring.layout.consumer).store(ring.position, Release);
        }
        count
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;
    use std::os::fd::AsFd;

    use proptest::prelude::*;

    use super::*;

    /// Both ends of one ring in plain memory, whose positions begin at `start`.
    fn ends(size: u32, start: u32) -> (Producer<u64>, Consumer<u64>) {
        let layout = xdp_ring_offset { producer: 0, consumer: 64, flags: 128, desc: 192 };
        let memory = tempfile::tempfile().unwrap();
        memory.set_len(layout.desc + 8 * u64::from(size)).unwrap();
        let end = || {
            // SAFETY: the file is such a ring, and the other end keeps the kernel's rules.
            let ring = unsafe { Ring::map(memory.as_fd(), 0, layout, size) }.unwrap();
            for word in [layout.producer, layout.consumer] {
                ring.word(word).store(start, Release);
            }
            Ring { position: start, limit: start, ..ring }
        };
        (Producer(end()), Consumer(end()))
    }

    proptest! {
        #[test]
        fn a_ring_is_a_bounded_queue_of_what_was_published(
            size in prop::sample::select(&[1u32, 2, 8, 64]),
            start in prop_oneof![Just(0), u32::MAX - 100..=u32::MAX],
            steps in prop::collection::vec((0..3, 0..80usize), 0..200),
        ) {
            let (mut producer, mut consumer) = ends(size, start);
            let (mut published, mut unpublished, mut next) = (VecDeque::new(), Vec::new(), 0);
            for (action, count) in steps {
                match action {
                    0 => for _ in 0..count {
                        let is_full = published.len() + unpublished.len() == size as usize;
                        prop_assert_eq!(producer.is_full(), is_full);
                        if !is_full {
                            next += 1;
                            // SAFETY: the entry names no frame.
                            unsafe { producer.push(next) };
                            unpublished.push(next);
                        }
                    },
                    1 => {
                        producer.publish();
                        published.extend(unpublished.drain(..));
                        prop_assert_eq!(producer.backlog(), published.len());
                    }
                    _ => {
                        let mut taken = Vec::new();
                        prop_assert_eq!(consumer.consume(count, |entry| taken.push(entry)), taken.len());
                        prop_assert_eq!(taken, Vec::from_iter(published.drain(..count.min(published.len()))));
                    }
                }
            }
        }
    }

    #[test]
    fn entries_cross_between_threads_in_order() {
        const COUNT: u64 = 20_000;
        let (mut producer, mut consumer) = ends(256, u32::MAX - 1000);
        let mut taken = Vec::new();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for entry in 0..COUNT {
                    while producer.is_full() {
                        std::thread::yield_now();
                    }
                    // SAFETY: the entry names no frame.
                    unsafe { producer.push(entry) };
                    producer.publish();
                }
            });
            while taken.len() < COUNT as usize {
                if consumer.consume(100, |entry| taken.push(entry)) == 0 {
                    std::thread::yield_now();
                }
            }
        });
        assert!(taken.into_iter().eq(0..COUNT));
    }
}
