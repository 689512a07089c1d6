//! Sets of numbers, stored as runs. Both loss lists are one of these.

use std::collections::BTreeMap;
use std::ops::{Add, Bound, Range};

/// Sorted ranges that neither overlap nor touch.
///
/// Without loss there is one, which needs no memory. The others are in a tree, since a peer chooses where they lie.
#[derive(Clone, Debug, Default)]
pub(crate) struct RangeSet<T = u64> {
    /// Empty only if the set is.
    last: Range<T>,
    /// The start of each, by its end.
    earlier: BTreeMap<T, T>,
}

fn run<T: Copy>((&end, &start): (&T, &T)) -> Range<T> {
    start..end
}

impl<T: Copy + Ord + Default + Add<u64, Output = T>> RangeSet<T> {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.last.is_empty()
    }

    /// The number of separate runs.
    #[inline]
    pub(crate) fn ranges(&self) -> usize {
        self.earlier.len() + usize::from(!self.is_empty())
    }

    #[inline]
    pub(crate) fn first_run(&self) -> Option<Range<T>> {
        match self.ranges() {
            0 => None,
            1 => Some(self.last.clone()),
            _ => self.earlier.first_key_value().map(run),
        }
    }

    /// The runs in `earlier` that have a member from `number` on.
    fn earlier_from(&self, number: T) -> impl Iterator<Item = Range<T>> + '_ {
        self.earlier.range((Bound::Excluded(number), Bound::Unbounded)).map(run)
    }

    /// The run that holds `number`.
    pub(crate) fn containing(&self, number: T) -> Option<Range<T>> {
        let candidate = if number >= self.last.start {
            Some(self.last.clone())
        } else {
            self.earlier_from(number).next()
        };
        candidate.filter(|range| range.contains(&number))
    }

    #[inline]
    pub(crate) fn insert(&mut self, new: Range<T>) {
        if new.start == self.last.end && new.start < new.end && !self.is_empty() {
            self.last.end = new.end;
        } else if !new.is_empty() {
            self.insert_anywhere(new);
        }
    }

    fn insert_anywhere(&mut self, mut new: Range<T>) {
        if self.is_empty() {
            self.last = new;
            return;
        }
        if new.start > self.last.end {
            let passed = std::mem::replace(&mut self.last, new);
            self.earlier.insert(passed.end, passed.start);
            return;
        }
        while let Some(other) =
            self.earlier.range(new.start..).next().map(run).filter(|run| run.start <= new.end)
        {
            self.earlier.remove(&other.end);
            new = new.start.min(other.start)..new.end.max(other.end);
        }
        if new.end < self.last.start {
            self.earlier.insert(new.end, new.start);
        } else {
            self.last = new.start.min(self.last.start)..new.end.max(self.last.end);
        }
    }

    pub(crate) fn remove(&mut self, gone: Range<T>) {
        if gone.is_empty() {
            return;
        }
        while let Some(hit) = { self.earlier_from(gone.start).next() }.filter(|run| run.start < gone.end) {
            if gone.end < hit.end {
                self.earlier.insert(hit.end, gone.end);
            } else {
                self.earlier.remove(&hit.end);
            }
            if hit.start < gone.start {
                self.earlier.insert(gone.start, hit.start);
            }
        }
        if gone.start < self.last.end && self.last.start < gone.end {
            let remains = [self.last.start..gone.start, gone.end..self.last.end];
            self.last = self.earlier.pop_last().map(|(end, start)| start..end).unwrap_or_default();
            for remainder in remains {
                self.insert(remainder);
            }
        }
    }

    pub(crate) fn pop_first(&mut self) -> Option<T> {
        let first = self.first_run()?.start;
        self.remove(first..first + 1);
        Some(first)
    }

    /// The members that lie in `bounds`, as ascending ranges.
    pub(crate) fn within(&self, bounds: Range<T>) -> impl Iterator<Item = Range<T>> + '_ {
        self.earlier_from(bounds.start)
            .chain([self.last.clone()])
            .map(move |range| range.start.max(bounds.start)..range.end.min(bounds.end))
            .take_while(|range| !range.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn behaves_as_a_set_of_numbers(steps in prop::collection::vec((0..5u8, 0..200u64, 0..25u64), 0..200)) {
            let (mut set, mut model) = (RangeSet::<u64>::default(), BTreeSet::new());
            for (kind, start, len) in steps {
                let range = start..start + len;
                match kind {
                    0 | 1 => {
                        set.insert(range.clone());
                        model.extend(range);
                    }
                    2 => {
                        set.remove(range.clone());
                        model.retain(|number| !range.contains(number));
                    }
                    3 => prop_assert_eq!(set.pop_first(), model.pop_first()),
                    _ => prop_assert!(set.within(range.clone()).flatten().eq(model.range(range).copied())),
                }
                let runs: Vec<_> = set.within(0..u64::MAX).collect();
                prop_assert!(runs.iter().cloned().flatten().eq(model.iter().copied()));
                prop_assert!(runs.is_sorted_by(|a, b| a.end < b.start));
                prop_assert_eq!((set.ranges(), set.first_run()), (runs.len(), runs.first().cloned()));
                prop_assert_eq!(set.containing(start), runs.into_iter().find(|run| run.contains(&start)));
            }
        }
    }
}
