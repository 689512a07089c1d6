//! Packet buffers: the frames of one worker's pool, which for AF_XDP is its UMEM.
//!
//! A frame's bytes push everything else out of the cache, so a reference to one needs no memory of its own to
//! find them, and the counts of all frames lie side by side.

mod bitmap;
mod free_list;
mod memory;
mod pool;

use std::mem::ManuallyDrop;
use std::ptr::NonNull;
use std::rc::Rc;

use longhaul_proto::Buffer;
pub(crate) use memory::{Layout, Memory};
pub(crate) use pool::{Loan, Pool};

use self::pool::RefCounts;

/// The kernel keeps this much of a frame for itself. The Ethernet header follows.
pub(crate) const XDP_HEADROOM: usize = 256;

/// A packet as the datapath holds it.
pub(crate) type Packet = longhaul_proto::Packet<Frame>;

/// A counted reference to a frame. When the last one goes, the frame returns to its pool.
///
/// A loan to the kernel counts as a reference, so a frame that is still being sent can be neither changed nor reused.
pub(crate) struct Frame {
    start: NonNull<u8>,
    home: ManuallyDrop<Rc<Home>>,
}

/// What all frames of one size in a pool share. A frame on the heap has a home of its own, whose count is the frame's.
struct Home {
    frame_size: usize,
    /// `None` on the heap, where the bytes are a leaked `Box<[u8]>`.
    refcounts: Option<Rc<RefCounts>>,
}

impl Frame {
    #[inline]
    fn new(start: NonNull<u8>, home: Rc<Home>) -> Self {
        Self { start, home: ManuallyDrop::new(home) }
    }

    /// Takes over memory of the heap, without a copy.
    pub(crate) fn from_box(bytes: Box<[u8]>) -> Self {
        let home = Rc::new(Home { frame_size: bytes.len(), refcounts: None });
        Self::new(NonNull::from(Box::leak(bytes)).cast(), home)
    }

    /// For handing an unshared frame to the kernel.
    pub(crate) fn as_mut_ptr(&mut self) -> *mut u8 {
        self.start.as_ptr()
    }

    #[inline]
    fn is_unshared(&self) -> bool {
        match &self.home.refcounts {
            Some(refcounts) => refcounts.is_unshared(self.start),
            None => Rc::strong_count(&self.home) == 1,
        }
    }
}

impl Home {
    /// Ends a reference to the frame at `start`. By value, so that dropping does not force a packet out of registers.
    ///
    /// # Safety
    ///
    /// The two must be the parts of a [`Frame`] that is not used again.
    #[inline]
    unsafe fn leave(self: Rc<Self>, start: NonNull<u8>) {
        match &self.refcounts {
            Some(refcounts) => refcounts.remove_reference(start),
            None if Rc::strong_count(&self) == 1 => {
                let bytes = NonNull::slice_from_raw_parts(start, self.frame_size);
                // SAFETY: `from_box` leaked exactly this slice, and this was the last reference to it.
                drop(unsafe { Box::from_raw(bytes.as_ptr()) });
            }
            None => {}
        }
    }
}

impl Clone for Frame {
    #[inline]
    fn clone(&self) -> Self {
        if let Some(refcounts) = &self.home.refcounts {
            refcounts.add_reference(self.start);
        }
        Self { start: self.start, home: self.home.clone() }
    }
}

impl Drop for Frame {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: the frame is being dropped, so neither part is used again.
        unsafe { ManuallyDrop::take(&mut self.home).leave(self.start) }
    }
}

impl Buffer for Frame {
    #[inline]
    fn bytes(&self) -> &[u8] {
        // SAFETY: the home keeps these initialised bytes alive, and they are written only through a sole reference.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.home.frame_size) }
    }

    #[inline]
    fn bytes_mut(&mut self) -> Option<&mut [u8]> {
        // SAFETY: the home keeps these initialised bytes alive, and this is the only reference to them.
        self.is_unshared()
            .then(|| unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.home.frame_size) })
    }

    fn on_heap(bytes: &[u8]) -> Self {
        Self::from_box(bytes.into())
    }

    /// Both sealing and opening write in place, so the lines are asked for with the right to write.
    #[cfg(target_arch = "x86_64")]
    #[inline]
    fn prefetch(bytes: &[u8], most: usize) {
        for line in bytes.iter().take(most).step_by(64) {
            // SAFETY: a prefetch has no effect that a program can see. A processor that lacks this one ignores it.
            unsafe {
                std::arch::asm!("prefetchw [{}]", in(reg) line, options(nostack, readonly, preserves_flags))
            };
        }
    }
}
