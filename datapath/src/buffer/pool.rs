//! Hands out frames, counts the references to each, and knows which the kernel has.

use std::cell::{Cell, RefCell};
use std::ptr::NonNull;
use std::rc::Rc;
use std::sync::Arc;

use super::free_list::FreeList;
use super::{Frame, Home, Layout, Memory, Packet};

/// The lowest bits of a frame's count hold its order, and whether AF_XDP has it. No carry can reach them. Of several
/// frames that were joined, only the first has a count.
const ORDER: u32 = 0b11;
const LENT: u32 = 4;
const REFERENCE: u32 = 8;
/// Memory is given back in pieces of this size, which is a huge page or a multiple of any small one.
const BLOCK: usize = 2 << 20;

/// A pool's memory, to be made a UMEM, and the chunks that its fill rings begin with.
pub(crate) struct Loan {
    pub(crate) memory: Arc<Memory>,
    /// Offsets in the memory.
    pub(crate) chunks: Vec<u64>,
}

/// The state of every frame. It lives as long as the pool or any of its frames.
pub(super) struct RefCounts {
    base: NonNull<u8>,
    /// From a frame's index to its offset.
    shift: u32,
    counts: Box<[Cell<u32>]>,
    /// The frames whose count is zero.
    free: RefCell<FreeList>,
    layout: Layout,
    /// Whether it is a UMEM now. The kernel would keep the old pages of any that were released.
    is_locked: Cell<bool>,
    memory: Arc<Memory>,
}

impl RefCounts {
    #[inline]
    fn index(&self, start: NonNull<u8>) -> usize {
        (start.addr().get() - self.base.addr().get()) >> self.shift
    }

    #[inline]
    pub(super) fn is_unshared(&self, start: NonNull<u8>) -> bool {
        self.counts[self.index(start)].get() & !ORDER == REFERENCE
    }

    #[inline]
    pub(super) fn add_reference(&self, start: NonNull<u8>) {
        self.counts[self.index(start)].update(|count| count.strict_add(REFERENCE));
    }

    #[inline]
    pub(super) fn remove_reference(&self, start: NonNull<u8>) {
        let index = self.index(start);
        let count = self.counts[index].get() - REFERENCE;
        if count > ORDER {
            self.counts[index].set(count);
        } else {
            self.counts[index].set(0);
            self.free.borrow_mut().insert(index, count as usize);
        }
    }
}

/// The frames of one mapping. Clones share them.
#[derive(Clone)]
pub(crate) struct Pool {
    refcounts: Rc<RefCounts>,
    /// By order.
    homes: Rc<[Rc<Home>; ORDER as usize + 1]>,
}

impl Pool {
    pub(crate) fn new(memory: Memory) -> Self {
        let layout = memory.layout();
        let Layout { frame_size, chunk_size, jumbo_size, frames } = layout;
        assert!(frame_size.is_power_of_two() && [frame_size, 2 * frame_size].contains(&chunk_size));
        assert!(jumbo_size <= frame_size << ORDER);
        let refcounts = Rc::new(RefCounts {
            base: memory.start(),
            shift: frame_size.ilog2(),
            counts: vec![Cell::new(0); frames].into(),
            free: RefCell::new(FreeList::full(layout)),
            layout,
            is_locked: Cell::new(false),
            memory: Arc::new(memory),
        });
        let home =
            |order| Rc::new(Home { frame_size: frame_size << order, refcounts: Some(refcounts.clone()) });
        Self { homes: Rc::new(std::array::from_fn(home)), refcounts }
    }

    pub(crate) fn layout(&self) -> Layout {
        self.refcounts.layout
    }

    pub(crate) fn available(&self) -> usize {
        self.refcounts.free.borrow().len(0)
    }

    /// The free frames that make up whole chunks, as a driver needs them.
    pub(crate) fn available_in_chunks(&self) -> usize {
        self.refcounts.free.borrow().len(self.layout().has_buddies().into())
    }

    /// Gives back the memory of free frames, but for the first block, from which frames are taken first.
    pub(crate) fn release_unused(&self) {
        let (refcounts, per_block) = (&self.refcounts, BLOCK / self.layout().frame_size);
        if refcounts.is_locked.get() {
            return;
        }
        for (block, counts) in refcounts.counts.chunks_exact(per_block).enumerate().skip(1) {
            if counts.iter().all(|count| count.get() == 0) {
                // SAFETY: a block is whole pages, and these frames have neither a reference nor a loan.
                unsafe { refcounts.memory.release(block * per_block..(block + 1) * per_block) };
            }
        }
    }

    #[cfg(test)]
    pub(crate) fn take(&self) -> Frame {
        self.take_for(0)
    }

    /// A frame of `len` bytes at least, or else the largest that there is. If none is left, it is on the heap.
    #[inline(always)]
    pub(crate) fn take_for(&self, len: usize) -> Frame {
        let order = self.layout().order_for(len);
        let index = self.refcounts.free.borrow_mut().pop(order);
        index.map_or_else(|| self.alloc_heap(order), |index| self.refer_to(index, order as u32))
    }

    #[cold]
    fn alloc_heap(&self, order: usize) -> Frame {
        Frame::from_box(vec![0; self.layout().frame_size << order].into())
    }

    /// A new reference to a frame that had `count`. It takes the place of the frame's loan if it had one.
    #[inline]
    fn refer_to(&self, index: usize, count: u32) -> Frame {
        let refcounts = &self.refcounts;
        refcounts.counts[index].set((count & !LENT).strict_add(REFERENCE));
        // SAFETY: the index has a count, so its frame is inside the mapping, as are those that it was joined with.
        let start = unsafe { refcounts.base.add(index << refcounts.shift) };
        Frame::new(start, self.homes[(count & ORDER) as usize].clone())
    }

    /// A copy of `bytes`: in a frame, if they fit one.
    pub(crate) fn copy(&self, bytes: &[u8]) -> Packet {
        if bytes.len() > self.layout().jumbo_size {
            return Packet::on_heap(bytes);
        }
        let mut packet = Packet::new(self.take_for(bytes.len()), 0..0);
        packet.append(bytes);
        packet
    }

    #[inline]
    pub(crate) fn owns(&self, frame: &Frame) -> bool {
        frame.home.refcounts.as_ref().is_some_and(|refcounts| Rc::ptr_eq(refcounts, &self.refcounts))
    }

    /// Lends up to `chunks` free chunks, and keeps all pages in place until [`end_all_loans`](Self::end_all_loans).
    pub(crate) fn lend_to_umem(&self, chunks: usize) -> Loan {
        self.refcounts.is_locked.set(true);
        let chunks = (0..chunks).map_while(|_| self.lend_chunk()).map(|offset| offset as u64).collect();
        Loan { memory: self.refcounts.memory.clone(), chunks }
    }

    /// Lends the kernel a free chunk, to which nothing else refers. Returns its offset in the mapping.
    #[inline]
    pub(crate) fn lend_chunk(&self) -> Option<usize> {
        let refcounts = &self.refcounts;
        let index = refcounts.free.borrow_mut().pop(refcounts.layout.has_buddies().into())?;
        refcounts.counts[index].set(LENT);
        if refcounts.layout.has_buddies() {
            refcounts.counts[index + 1].set(LENT);
        }
        Some(index << refcounts.shift)
    }

    /// Lends the kernel one of our frames to read, which makes it shared. Returns its offset in the mapping.
    #[inline]
    pub(crate) fn lend(&self, frame: &Frame) -> usize {
        let (refcounts, is_ours) = (&self.refcounts, self.owns(frame));
        assert!(is_ours && frame.is_unshared());
        let index = refcounts.index(frame.start);
        refcounts.counts[index].update(|count| count | LENT);
        index << refcounts.shift
    }

    /// Ends the loan of the frame that has the byte at `offset`, if it was lent.
    ///
    /// # Safety
    ///
    /// The kernel must be done with that frame.
    #[inline]
    pub(crate) unsafe fn take_back(&self, offset: usize) -> Option<Frame> {
        let refcounts = &self.refcounts;
        let index = offset >> refcounts.shift;
        let count = refcounts.counts.get(index)?.get();
        (count & LENT != 0).then(|| self.refer_to(index, count))
    }

    /// Like [`take_back`](Self::take_back), for a chunk that was received into. The rest of it is freed.
    ///
    /// # Safety
    ///
    /// The kernel must be done with that chunk.
    #[inline]
    pub(crate) unsafe fn take_back_chunk(&self, offset: usize) -> Option<Frame> {
        let layout = self.layout();
        if layout.has_buddies() {
            // SAFETY: the buddy lies in the same chunk.
            drop(unsafe { self.take_back(offset ^ layout.frame_size) });
        }
        // SAFETY: passed on to the caller.
        unsafe { self.take_back(offset) }
    }

    /// Like [`take_back`](Self::take_back), for a chunk that is to be one frame.
    ///
    /// # Safety
    ///
    /// The kernel must be done with that chunk.
    pub(crate) unsafe fn take_back_whole_chunk(&self, offset: usize) -> Option<Frame> {
        let order = u32::from(self.layout().has_buddies());
        let first = offset >> self.refcounts.shift >> order << order;
        let counts = self.refcounts.counts.get(first..first + (1 << order))?;
        counts.iter().all(|count| count.get() == LENT).then(|| {
            counts.iter().for_each(|count| count.set(0));
            self.refer_to(first, order)
        })
    }

    /// # Safety
    ///
    /// The kernel must have let go of every UMEM that was made of this pool.
    pub(crate) unsafe fn end_all_loans(&self) {
        let layout = self.layout();
        for offset in (0..layout.bytes()).step_by(layout.frame_size) {
            // SAFETY: passed on to the caller.
            drop(unsafe { self.take_back(offset) });
        }
        self.refcounts.is_locked.set(false);
    }
}

#[cfg(test)]
mod tests {
    use longhaul_proto::Buffer;

    use super::*;

    fn pool_of(frames: usize) -> Pool {
        Pool::new(Memory::new(Layout::plain(2048, frames)).unwrap())
    }

    #[test]
    fn a_shared_frame_is_read_only_and_returns_with_its_last_reference() {
        let pool = pool_of(2);
        for mut frame in [Frame::on_heap(b"x"), pool.take()] {
            let other = frame.clone();
            assert!(frame.bytes_mut().is_none());
            drop(other);
            assert!(frame.bytes_mut().is_some());
            assert_eq!(pool.available(), 1);
        }
        assert_eq!(pool.available(), 2);
    }

    #[test]
    fn a_lent_frame_is_neither_written_nor_reused_and_comes_back_once() {
        let pool = pool_of(2);
        let mut frame = pool.take();
        let offsets = [pool.lend(&frame), pool.lend_chunk().unwrap()];
        assert!(frame.bytes_mut().is_none());
        drop(frame);
        assert_eq!((offsets, pool.lend_chunk()), ([0, 2048], None));
        // SAFETY: no kernel has them.
        let were_lent = [300, 300, 2048, 4096].map(|offset| unsafe { pool.take_back(offset) }.is_some());
        assert_eq!((were_lent, pool.available()), ([true, false, true, false], 2));
    }

    fn paired_pool(frames: usize) -> Pool {
        Pool::new(Memory::new(Layout { chunk_size: 4096, ..Layout::plain(2048, frames) }).unwrap())
    }

    #[test]
    fn a_received_packet_keeps_only_its_half_of_the_chunk() {
        let pool = paired_pool(4);
        let offset = pool.lend_chunk().unwrap();
        assert_eq!(pool.available(), 2);
        // SAFETY: no kernel has it.
        let frame = unsafe { pool.take_back_chunk(offset + 256) }.unwrap();
        assert_eq!((frame.bytes().len(), pool.available()), (2048, 3));
        drop(frame);
        assert_eq!([pool.lend_chunk(), pool.lend_chunk(), pool.lend_chunk()], [Some(0), Some(4096), None]);
    }

    #[test]
    fn a_jumbo_frame_takes_its_neighbours_and_keeps_its_size_through_a_loan() {
        let pool = Pool::new(Memory::new(Layout { jumbo_size: 16384, ..Layout::plain(2048, 16) }).unwrap());
        let (small, jumbo) = (pool.take_for(1800), pool.take_for(9300));
        assert_eq!((small.bytes().len(), jumbo.bytes().len(), pool.available()), (2048, 16384, 7));
        assert!(!pool.owns(&pool.take_for(9300)), "the small frame is in the way");
        let offset = pool.lend(&jumbo);
        drop((small, jumbo));
        // SAFETY: no kernel has it.
        let sizes = [4096, 256].map(|at| Some(unsafe { pool.take_back(offset + at) }?.bytes().len()));
        assert_eq!((sizes, pool.available()), ([None, Some(16384)], 16));
    }

    #[test]
    fn a_long_packet_keeps_its_whole_chunk() {
        let pool = paired_pool(4);
        let offset = pool.lend_chunk().unwrap();
        // SAFETY: no kernel has it.
        let frames = [(); 2].map(|()| unsafe { pool.take_back_whole_chunk(offset + 256) });
        assert_eq!(frames.each_ref().map(|frame| Some(frame.as_ref()?.bytes().len())), [Some(4096), None]);
        drop(frames);
        assert_eq!(pool.available(), 4);
    }

    #[test]
    fn all_loans_end_with_the_umem() {
        let pool = paired_pool(8);
        let mut frame = pool.take();
        pool.lend(&frame);
        assert_eq!((pool.lend_to_umem(5).chunks, pool.available()), (vec![4096, 8192, 12288], 1));
        // SAFETY: no kernel has them.
        unsafe { pool.end_all_loans() };
        assert_eq!((frame.bytes_mut().is_some(), pool.available()), (true, 7));
    }

    #[test]
    fn an_empty_pool_falls_back_to_the_heap() {
        let pool = pool_of(1);
        let frames = [pool.take(), pool.take()];
        assert_eq!(
            frames.each_ref().map(|frame| (pool.owns(frame), frame.bytes().len())),
            [(true, 2048), (false, 2048)]
        );
        drop(frames);
        assert_eq!(pool.available(), 1);
    }

    #[test]
    fn only_free_and_unlocked_memory_is_released() {
        let (per_block, layout) = (BLOCK / 2048, Layout::plain(2048, 3 * BLOCK / 2048));
        for (is_locked, left) in [(false, [7, 0, 7]), (true, [7; 3])] {
            let pool = Pool::new(Memory::new(layout).unwrap());
            let _loan = is_locked.then(|| pool.lend_to_umem(0));
            let mut frames: Vec<_> = (0..layout.frames).map(|_| pool.take()).collect();
            frames.iter_mut().for_each(|frame| frame.bytes_mut().unwrap().fill(7));
            let _kept = frames.pop();
            frames.clear();
            pool.release_unused();
            frames.extend((1..layout.frames).map(|_| pool.take()));
            assert_eq!([0, 1, 2].map(|block| frames[block * per_block].bytes()[0]), left);
        }
    }

    #[test]
    fn a_frame_may_outlive_its_pool() {
        let mut frame = pool_of(1).take();
        frame.bytes_mut().unwrap().fill(7);
        assert_eq!(frame.bytes(), [7; 2048]);
    }
}
