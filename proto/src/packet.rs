//! Bytes that stay where the host put them.

use std::ops::{Deref, Range};
use std::rc::Rc;

/// Reference-counted storage of a fixed size. Cloning shares the bytes.
pub trait Buffer: Clone {
    /// The whole storage.
    fn bytes(&self) -> &[u8];

    /// The whole storage, unless another handle shares it.
    fn bytes_mut(&mut self) -> Option<&mut [u8]>;

    /// A copy of `bytes` in ordinary memory, for data that must not tie up the host's packet buffers.
    fn on_heap(bytes: &[u8]) -> Self;

    /// Hints that `bytes`, which are some buffer's, will soon be used. No more than the first `most` are fetched.
    fn prefetch(_bytes: &[u8], _most: usize) {}
}

impl Buffer for Rc<[u8]> {
    fn bytes(&self) -> &[u8] {
        self
    }

    fn bytes_mut(&mut self) -> Option<&mut [u8]> {
        Rc::get_mut(self)
    }

    fn on_heap(bytes: &[u8]) -> Self {
        bytes.into()
    }
}

/// A window onto a [`Buffer`]. Each layer moves the edges to add or strip its header.
///
/// Methods that move an edge panic if it would leave the buffer: room is laid out in advance, and lengths
/// from the network are checked before they get here.
#[derive(Clone)]
pub struct Packet<B> {
    buffer: B,
    start: u32,
    end: u32,
}

impl<B: Buffer> Packet<B> {
    /// The part of `buffer` in `window`.
    #[inline]
    pub fn new(buffer: B, window: Range<usize>) -> Self {
        assert!(window.start <= window.end && window.end <= buffer.bytes().len());
        Self { buffer, start: window.start as u32, end: window.end as u32 }
    }

    /// A copy of `bytes` in ordinary memory, with no room around it.
    pub fn on_heap(bytes: &[u8]) -> Self {
        Self::new(B::on_heap(bytes), 0..bytes.len())
    }

    /// The length of the window, without a look at the buffer.
    #[inline]
    pub fn len(&self) -> usize {
        (self.end - self.start) as usize
    }

    /// Whether the window has no bytes.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.start == self.end
    }

    /// The storage behind the window.
    #[inline]
    pub fn buffer(&self) -> &B {
        &self.buffer
    }

    /// The bytes, unless the buffer is shared (say, with a NIC that is still sending it).
    #[inline]
    pub fn get_mut(&mut self) -> Option<&mut [u8]> {
        Some(&mut self.buffer.bytes_mut()?[self.start as usize..self.end as usize])
    }

    /// The bytes of a packet that the caller knows to be unshared.
    #[inline]
    pub fn unshared(&mut self) -> &mut [u8] {
        self.get_mut().expect("the buffer has one owner")
    }

    /// Bytes of the buffer before the window.
    #[inline]
    pub fn headroom(&self) -> usize {
        self.start as usize
    }

    /// Bytes of the buffer after the window.
    #[inline]
    pub(crate) fn tailroom(&self) -> usize {
        self.buffer.bytes().len() - self.end as usize
    }

    /// Strips `count` bytes from the front.
    #[inline]
    pub fn advance(&mut self, count: usize) {
        assert!(count <= self.len());
        self.start += count as u32;
    }

    /// Keeps at most the first `len` bytes.
    #[inline]
    pub fn truncate(&mut self, len: usize) {
        self.end = self.start + len.min(self.len()) as u32;
    }

    /// Takes `count` bytes of headroom into the window.
    #[inline]
    pub fn grow_front(&mut self, count: usize) {
        assert!(count <= self.headroom());
        self.start -= count as u32;
    }

    /// Takes `count` bytes of tailroom into the window.
    #[inline]
    pub fn grow_back(&mut self, count: usize) {
        assert!(count <= self.tailroom());
        self.end += count as u32;
    }

    /// Writes `bytes` before the window of an unshared packet.
    #[inline]
    pub(crate) fn prepend(&mut self, bytes: &[u8]) {
        self.grow_front(bytes.len());
        self.unshared()[..bytes.len()].copy_from_slice(bytes);
    }

    /// Writes `bytes` after the window of an unshared packet.
    #[inline(always)]
    pub fn append(&mut self, bytes: &[u8]) {
        let len = self.len();
        self.grow_back(bytes.len());
        self.unshared()[len..].copy_from_slice(bytes);
    }

    /// Part of the window, sharing the buffer.
    #[inline(always)]
    pub fn slice(&self, part: Range<usize>) -> Self {
        let end = part.end.min(self.len());
        assert!(part.start <= end);
        Self {
            buffer: self.buffer.clone(),
            start: self.start + part.start as u32,
            end: self.start + end as u32,
        }
    }
}

impl<B: Buffer> Deref for Packet<B> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.buffer.bytes()[self.start as usize..self.end as usize]
    }
}
