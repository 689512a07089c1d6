//! The memory behind a pool.

use std::ops::Range;
use std::ptr::NonNull;
use std::{fs, io};

use memmap2::{Advice, MmapOptions, MmapRaw, UncheckedAdvice};

/// The size and number of one worker's frames.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Layout {
    /// A power of two.
    pub(crate) frame_size: usize,
    /// What AF_XDP receives into: one frame, or two.
    pub(crate) chunk_size: usize,
    /// A power of two: the most that adjacent frames are joined to, for a jumbo packet.
    pub(crate) jumbo_size: usize,
    /// They fill whole chunks, and whole jumbo frames.
    pub(crate) frames: usize,
}

impl Layout {
    /// A chunk for each frame.
    pub(crate) fn plain(frame_size: usize, frames: usize) -> Self {
        Self { frame_size, chunk_size: frame_size, jumbo_size: frame_size, frames }
    }

    pub(crate) fn bytes(self) -> usize {
        self.frames * self.frame_size
    }

    pub(crate) fn chunks(self) -> usize {
        self.bytes() / self.chunk_size
    }

    /// The layout of one of `count` equal parts.
    pub(crate) fn part(self, count: usize) -> Self {
        Self { frames: self.frames / count.max(1), ..self }
    }

    /// A frame of order `n` is `1 << n` adjacent frames. This is the least that holds `len` bytes, or the highest.
    #[inline]
    pub(super) fn order_for(self, len: usize) -> usize {
        let size = len.next_power_of_two().clamp(self.frame_size, self.jumbo_size.max(self.chunk_size));
        (size.ilog2() - self.frame_size.ilog2()) as usize
    }

    /// How many frames a packet takes that ends `len` bytes into its first.
    pub(crate) fn frames_for(self, len: usize) -> usize {
        1 << self.order_for(len)
    }

    #[inline]
    pub(super) fn has_buddies(self) -> bool {
        self.chunk_size > self.frame_size
    }
}

/// A mapping of zeros, none of which is resident until it is touched.
pub(crate) struct Memory {
    mapping: MmapRaw,
    layout: Layout,
    is_in_reserved_pages: bool,
}

impl Memory {
    pub(crate) fn new(layout: Layout) -> io::Result<Self> {
        let mapping = MmapRaw::from(MmapOptions::new().len(layout.bytes()).map_anon()?);
        // With small pages every other packet misses the TLB. It all works if the kernel declines.
        _ = mapping.advise(Advice::HugePage);
        Ok(Self { mapping, layout, is_in_reserved_pages: false })
    }

    /// For AF_XDP, which locks all of it. It takes the huge pages that the operator has set aside, if they suffice.
    pub(crate) fn for_locking(layout: Layout) -> io::Result<Self> {
        let reserved =
            fills_huge_pages(layout).then(|| MmapOptions::new().len(layout.bytes()).huge(None).map_anon());
        let memory = match reserved {
            Some(Ok(mapping)) => Self { mapping: mapping.into(), layout, is_in_reserved_pages: true },
            _ => Self::new(layout)?,
        };
        // Locked pages cannot be shared with a child, so a fork would copy them all.
        memory.mapping.advise(Advice::DontFork)?;
        Ok(memory)
    }

    /// Gives these frames' pages back to the system, unless they are reserved ones, which might not come again.
    ///
    /// # Safety
    ///
    /// They must be whole pages within the mapping, and nothing may refer to them, since they turn to zeros.
    pub(super) unsafe fn release(&self, frames: Range<usize>) {
        let (offset, len) = (frames.start * self.layout.frame_size, frames.len() * self.layout.frame_size);
        if !self.is_in_reserved_pages {
            // SAFETY: passed on to the caller.
            _ = unsafe { self.mapping.unchecked_advise_range(UncheckedAdvice::DontNeed, offset, len) };
        }
    }

    pub(crate) fn start(&self) -> NonNull<u8> {
        NonNull::new(self.mapping.as_mut_ptr()).expect("nothing is mapped at zero")
    }

    pub(crate) fn layout(&self) -> Layout {
        self.layout
    }
}

/// Whether it fills whole huge pages of the default size. No other length can be unmapped from them.
fn fills_huge_pages(layout: Layout) -> bool {
    let memory = fs::read_to_string("/proc/meminfo").unwrap_or_default();
    let size = memory.lines().find_map(|line| line.strip_prefix("Hugepagesize:")?.strip_suffix("kB"));
    let kibibytes = size.and_then(|size| size.trim().parse::<usize>().ok());
    kibibytes.is_some_and(|page| layout.bytes().is_multiple_of(page << 10))
}
