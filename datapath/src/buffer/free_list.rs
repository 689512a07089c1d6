//! Which frames are free.
//!
//! The lowest goes first. So the frames of a batch, and their counts, lie in a row that the processor can fetch
//! ahead, and no more of the mapping becomes resident than is needed at once.
//!
//! A driver receives into whole chunks. Where a chunk has two frames this is a buddy allocator of one level: a frame
//! whose buddy is in use goes before a whole chunk, and two free buddies merge.

use super::Layout;
use super::bitmap::Bitmap;

pub(super) struct FreeList {
    chunks: Bitmap,
    /// Free frames whose buddies are in use. `None` if a chunk is one frame.
    halves: Option<Bitmap>,
}

impl FreeList {
    pub(super) fn full(layout: Layout) -> Self {
        let halves = layout.has_buddies().then(|| Bitmap::empty(layout.frames));
        Self { chunks: Bitmap::full(layout.chunks()), halves }
    }

    /// The free frames that make up whole chunks.
    #[inline]
    pub(super) fn in_chunks(&self) -> usize {
        if self.halves.is_some() { 2 * self.chunks.len() } else { self.chunks.len() }
    }

    /// The other free frames.
    #[inline]
    pub(super) fn in_halves(&self) -> usize {
        self.halves.as_ref().map_or(0, Bitmap::len)
    }

    #[inline]
    pub(super) fn pop_frame(&mut self) -> Option<usize> {
        let Some(halves) = &mut self.halves else { return self.chunks.pop_lowest() };
        if let Some(frame) = halves.pop_lowest() {
            return Some(frame);
        }
        let frame = 2 * self.chunks.pop_lowest()?;
        halves.insert(frame + 1);
        Some(frame)
    }

    /// Returns the chunk's first frame. Its frames come back one by one.
    #[inline]
    pub(super) fn pop_chunk(&mut self) -> Option<usize> {
        let chunk = self.chunks.pop_lowest()?;
        Some(if self.halves.is_some() { 2 * chunk } else { chunk })
    }

    /// `frame` must be in use.
    #[inline]
    pub(super) fn insert(&mut self, frame: usize) {
        let Some(halves) = &mut self.halves else { return self.chunks.insert(frame) };
        if halves.remove(frame ^ 1) {
            self.chunks.insert(frame / 2);
        } else {
            halves.insert(frame);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    const FRAMES: usize = 200;

    proptest! {
        #[test]
        fn buddies_merge_and_no_chunk_is_split_while_a_half_is_free(
            steps in prop::collection::vec((0..4, 0..FRAMES), 0..1000),
        ) {
            let mut list = FreeList::full(Layout { frame_size: 2048, chunk_size: 4096, frames: FRAMES });
            let mut free = BTreeSet::from_iter(0..FRAMES);
            for (action, frame) in steps {
                let (whole, halves): (Vec<usize>, Vec<usize>) =
                    free.iter().partition(|&frame| free.contains(&(frame ^ 1)));
                prop_assert_eq!((list.in_chunks(), list.in_halves()), (whole.len(), halves.len()));
                match action {
                    0 => {
                        let expected = halves.first().or(whole.first()).copied();
                        prop_assert_eq!(list.pop_frame(), expected);
                        free.retain(|&frame| Some(frame) != expected);
                    }
                    1 => {
                        let expected = whole.first().copied();
                        prop_assert_eq!(list.pop_chunk(), expected);
                        free.retain(|&frame| Some(frame & !1) != expected);
                    }
                    _ if free.insert(frame) => list.insert(frame),
                    _ => {}
                }
            }
        }
    }
}
