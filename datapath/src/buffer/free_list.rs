//! Which frames are free.
//!
//! The lowest goes first. So the frames of a batch, and their counts, lie in a row that the processor can fetch
//! ahead, and no more of the mapping becomes resident than is needed at once.
//!
//! A driver receives into whole chunks, and a jumbo packet takes several frames in a row. So this is a buddy
//! allocator: the smallest free run that fits is split, and two free buddies merge.

use super::Layout;
use super::bitmap::Bitmap;

pub(super) struct FreeList {
    /// By order: the free runs that are no half of a larger free one.
    runs: Box<[Bitmap]>,
}

impl FreeList {
    pub(super) fn full(layout: Layout) -> Self {
        let top = layout.order_for(usize::MAX / 2);
        let smaller = (0..top).map(|order| Bitmap::empty(layout.frames >> order));
        Self { runs: smaller.chain([Bitmap::full(layout.frames >> top)]).collect() }
    }

    /// The free frames that make up runs of `order` or above.
    #[inline]
    pub(super) fn len(&self, order: usize) -> usize {
        self.runs.iter().enumerate().skip(order).map(|(order, runs)| runs.len() << order).sum()
    }

    /// Returns the first frame of a run of `1 << order`. It may come back in parts.
    #[inline]
    pub(super) fn pop(&mut self, order: usize) -> Option<usize> {
        match self.runs.get_mut(order)?.pop_lowest() {
            Some(run) => Some(run << order),
            None => self.split(order),
        }
    }

    fn split(&mut self, order: usize) -> Option<usize> {
        let frame = self.pop(order + 1)?;
        self.runs[order].insert((frame >> order) + 1);
        Some(frame)
    }

    /// The run must be in use.
    #[inline]
    pub(super) fn insert(&mut self, frame: usize, mut order: usize) {
        while order + 1 < self.runs.len() && self.runs[order].remove((frame >> order) ^ 1) {
            order += 1;
        }
        self.runs[order].insert(frame >> order);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const FRAMES: usize = 200;
    const TOP: usize = 3;

    /// The order of the largest free run that `frame` lies in.
    fn order_around(is_free: &[bool], frame: usize) -> Option<usize> {
        (0..=TOP)
            .rfind(|order| is_free[frame >> order << order..][..1 << order].iter().all(|&is_free| is_free))
    }

    proptest! {
        #[test]
        fn buddies_merge_and_the_lowest_of_the_smallest_runs_is_split(
            steps in prop::collection::vec((any::<bool>(), 0..=TOP, 0..FRAMES), 0..500),
        ) {
            let mut list = FreeList::full(Layout { jumbo_size: 2048 << TOP, ..Layout::plain(2048, FRAMES) });
            let mut is_free = [true; FRAMES];
            for (takes, order, frame) in steps {
                let fitting = (0..FRAMES).filter_map(|frame| Some((order_around(&is_free, frame)?, frame)));
                let fitting = Vec::from_iter(fitting.filter(|run| run.0 >= order));
                prop_assert_eq!(list.len(order), fitting.len());
                let first = frame >> order << order;
                if takes {
                    let expected = fitting.into_iter().min().map(|run| run.1);
                    prop_assert_eq!(list.pop(order), expected);
                    expected.inspect(|&first| is_free[first..][..1 << order].fill(false));
                } else if !is_free[first..][..1 << order].contains(&true) {
                    is_free[first..][..1 << order].fill(true);
                    list.insert(first, order);
                }
            }
        }
    }
}
