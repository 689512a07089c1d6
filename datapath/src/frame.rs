//! Packet buffers: the frames of one worker's pool, which for AF_XDP is its UMEM.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::io;
use std::ptr::NonNull;
use std::rc::{Rc, Weak};

use longhaul_proto::Buffer;

/// The kernel keeps this much of a frame for itself. The Ethernet header follows.
pub(crate) const XDP_HEADROOM: usize = 256;

/// A packet as the datapath holds it.
pub(crate) type Packet = longhaul_proto::Packet<Frame>;

/// A counted reference to a frame. When the last one goes, the frame returns to its pool.
///
/// Whoever lends a frame to the kernel keeps a reference until the kernel is done, so a frame that is still
/// being sent can be neither changed nor reused.
#[derive(Clone)]
pub(crate) struct Frame(Rc<Slot>);

/// The sole owner of `len` bytes at `start`.
struct Slot {
    start: NonNull<u8>,
    len: usize,
    home: Home,
}

enum Home {
    Pool {
        free: Weak<FreeList>,
        _mapping: Rc<dyn Any>,
    },
    /// The bytes are a leaked `Box<[u8]>`.
    Heap,
}

type FreeList = RefCell<Vec<Rc<Slot>>>;

impl Frame {
    fn from_box(bytes: Box<[u8]>) -> Self {
        let len = bytes.len();
        Self(Rc::new(Slot { start: NonNull::from(Box::leak(bytes)).cast(), len, home: Home::Heap }))
    }

    /// For handing an unshared frame to the kernel.
    pub(crate) fn as_mut_ptr(&mut self) -> *mut u8 {
        self.0.start.as_ptr()
    }
}

impl Buffer for Frame {
    fn bytes(&self) -> &[u8] {
        // SAFETY: the slot owns these initialised bytes, and they are written only through its sole reference.
        unsafe { std::slice::from_raw_parts(self.0.start.as_ptr(), self.0.len) }
    }

    fn bytes_mut(&mut self) -> Option<&mut [u8]> {
        let slot = Rc::get_mut(&mut self.0)?;
        // SAFETY: the slot owns these initialised bytes, and this is the only reference to the slot.
        Some(unsafe { std::slice::from_raw_parts_mut(slot.start.as_ptr(), slot.len) })
    }

    fn on_heap(bytes: &[u8]) -> Self {
        Self::from_box(bytes.into())
    }

    fn prefetch(bytes: &[u8]) {
        prefetch(bytes.as_ptr(), bytes.len());
    }
}

#[cfg(target_arch = "x86_64")]
fn prefetch(start: *const u8, len: usize) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    for line in (0..len).step_by(64) {
        // SAFETY: every x86-64 processor has it, and a prefetch of any address is harmless.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(start.wrapping_add(line).cast()) };
    }
}

#[cfg(not(target_arch = "x86_64"))]
fn prefetch(_start: *const u8, _len: usize) {}

impl Drop for Frame {
    fn drop(&mut self) {
        if Rc::strong_count(&self.0) == 1
            && let Home::Pool { free, .. } = &self.0.home
            && let Some(free) = free.upgrade()
        {
            free.borrow_mut().push(self.0.clone());
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        if let Home::Heap = self.home {
            // SAFETY: `from_box` leaked exactly this slice, and nothing refers to it any more.
            drop(unsafe { Box::from_raw(std::ptr::slice_from_raw_parts_mut(self.start.as_ptr(), self.len)) });
        }
    }
}

/// The size and number of one worker's frames.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Layout {
    pub(crate) frame_size: usize,
    pub(crate) frames: usize,
}

/// What a flow may take from the pool in one turn, to fill and send.
#[derive(Clone, Copy)]
pub(crate) struct Ration {
    pub(crate) frames: usize,
    /// Where a datagram starts in each.
    pub(crate) datagram_offset: usize,
}

/// Hands out the frames of one mapping. The most recently freed goes first, being likeliest in cache.
pub(crate) struct Pool {
    base: NonNull<u8>,
    layout: Layout,
    mapping: Rc<dyn Any>,
    free: Rc<FreeList>,
    /// Frames from here on have never been used, so their memory need not be resident.
    untouched: Cell<usize>,
}

impl Pool {
    /// A pool in ordinary memory.
    pub(crate) fn anonymous(layout: Layout) -> io::Result<Self> {
        let mut mapping = memmap2::MmapMut::map_anon(layout.frame_size * layout.frames)?;
        // Huge pages only spare the TLB, so it does not matter if the kernel declines.
        _ = mapping.advise(memmap2::Advice::HugePage);
        let base = NonNull::from(&mut mapping[..]).cast();
        // SAFETY: the mapping has the layout's size, and nothing else can reach it once it has moved in.
        Ok(unsafe { Self::over(base, layout, Rc::new(mapping)) })
    }

    /// # Safety
    ///
    /// `base` must point to as many initialised bytes as `layout` describes. They must stay valid while
    /// `mapping` lives, and be accessed only through this pool's frames.
    pub(crate) unsafe fn over(base: NonNull<u8>, layout: Layout, mapping: Rc<dyn Any>) -> Self {
        let free = Rc::new(RefCell::new(Vec::with_capacity(layout.frames)));
        Self { base, layout, mapping, free, untouched: Cell::new(0) }
    }

    pub(crate) fn layout(&self) -> Layout {
        self.layout
    }

    /// Where `frame` starts in the mapping, if it is one of this pool's.
    pub(crate) fn offset_of(&self, frame: &Frame) -> Option<usize> {
        let offset = frame.0.start.addr().get().wrapping_sub(self.base.addr().get());
        (offset < self.layout.frames * self.layout.frame_size).then_some(offset)
    }

    /// Hints that `len` bytes from `offset` in the mapping will soon be read.
    pub(crate) fn prefetch(&self, offset: usize, len: usize) {
        prefetch(self.base.as_ptr().wrapping_add(offset), len);
    }

    pub(crate) fn available(&self) -> usize {
        self.free.borrow().len() + self.layout.frames - self.untouched.get()
    }

    /// Frames that may be filled from TCP. The rest is kept for receiving, or no ACK could free any.
    pub(crate) fn spare_for_sending(&self) -> usize {
        self.available().saturating_sub(self.layout.frames / 16)
    }

    /// Whether received data should be copied out rather than keep its frame.
    pub(crate) fn is_low(&self) -> bool {
        self.available() < self.layout.frames / 4
    }

    pub(crate) fn try_take(&self) -> Option<Frame> {
        self.free.borrow_mut().pop().map(Frame).or_else(|| self.take_untouched())
    }

    /// A frame of the pool, or one of the same size on the heap if none is left.
    pub(crate) fn take(&self) -> Frame {
        self.try_take().unwrap_or_else(|| Frame::from_box(vec![0; self.layout.frame_size].into()))
    }

    /// A copy of `bytes`: in a frame, if they fit one.
    pub(crate) fn copy(&self, bytes: &[u8]) -> Packet {
        if bytes.len() > self.layout.frame_size {
            return Packet::on_heap(bytes);
        }
        let mut packet = Packet::new(self.take(), 0..0);
        packet.append(bytes);
        packet
    }

    #[cold]
    fn take_untouched(&self) -> Option<Frame> {
        let index = Some(self.untouched.get()).filter(|&index| index < self.layout.frames)?;
        self.untouched.set(index + 1);
        // SAFETY: `index` is below the number of frames, so the offset is inside the mapping.
        let start = unsafe { self.base.add(index * self.layout.frame_size) };
        let home = Home::Pool { free: Rc::downgrade(&self.free), _mapping: self.mapping.clone() };
        Some(Frame(Rc::new(Slot { start, len: self.layout.frame_size, home })))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pool_of(frames: usize) -> Pool {
        Pool::anonymous(Layout { frame_size: 2048, frames }).unwrap()
    }

    #[test]
    fn a_shared_frame_is_read_only_and_returns_with_its_last_reference() {
        let pool = pool_of(2);
        let mut frame = pool.take();
        let lent = frame.clone();
        assert!(frame.bytes_mut().is_none());
        drop(frame);
        assert_eq!(pool.available(), 1);
        drop(lent);
        assert_eq!(pool.available(), 2);
        assert!(pool.take().bytes_mut().is_some());
    }

    #[test]
    fn an_empty_pool_falls_back_to_the_heap() {
        let pool = pool_of(1);
        let frames = [pool.take(), pool.take()];
        assert_eq!(
            frames.each_ref().map(|frame| (pool.offset_of(frame), frame.bytes().len())),
            [(Some(0), 2048), (None, 2048)]
        );
        drop(frames);
        assert_eq!(pool.available(), 1);
    }

    #[test]
    fn a_frame_may_outlive_its_pool() {
        let mut frame = pool_of(1).take();
        frame.bytes_mut().unwrap().fill(7);
        assert_eq!(frame.bytes(), [7; 2048]);
    }
}
