//! Sets of packet numbers, stored as runs. Both loss lists are one of these.

use std::collections::VecDeque;
use std::ops::Range;

/// Sorted ranges that neither overlap nor touch.
///
/// Losses join at the back and are repaired near the front, which is where a deque is cheap; look-ups
/// are logarithmic, and nothing is allocated once the deque has grown.
#[derive(Clone, Debug, Default)]
pub(crate) struct RangeSet(VecDeque<Range<u64>>);

impl RangeSet {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The number of separate runs.
    pub(crate) fn ranges(&self) -> usize {
        self.0.len()
    }

    /// Gives back the memory for runs beyond `capacity`.
    pub(crate) fn shrink_to(&mut self, capacity: usize) {
        self.0.shrink_to(capacity);
    }

    pub(crate) fn first_run(&self) -> Option<Range<u64>> {
        self.0.front().cloned()
    }

    /// The run that holds `number`.
    pub(crate) fn containing(&self, number: u64) -> Option<Range<u64>> {
        self.0
            .get(self.0.partition_point(|range| range.end <= number))
            .filter(|range| range.start <= number)
            .cloned()
    }

    pub(crate) fn insert(&mut self, new: Range<u64>) {
        if new.is_empty() {
            return;
        }
        match self.0.back_mut() {
            Some(last) if last.end == new.start => return last.end = new.end,
            Some(last) if last.end > new.start => {}
            _ => return self.0.push_back(new),
        }
        let first = self.0.partition_point(|range| range.end < new.start);
        let beyond = self.0.partition_point(|range| range.start <= new.end);
        if first == beyond {
            return self.0.insert(first, new);
        }
        self.0[first] = new.start.min(self.0[first].start)..new.end.max(self.0[beyond - 1].end);
        self.0.drain(first + 1..beyond);
    }

    pub(crate) fn remove(&mut self, gone: Range<u64>) {
        let first = self.0.partition_point(|range| range.end <= gone.start);
        let beyond = self.0.partition_point(|range| range.start < gone.end);
        if gone.is_empty() || first >= beyond {
            return;
        }
        let remains = [self.0[first].start..gone.start, gone.end..self.0[beyond - 1].end];
        let mut at = first;
        for remainder in remains.into_iter().filter(|range| !range.is_empty()) {
            if at < beyond {
                self.0[at] = remainder;
            } else {
                self.0.insert(at, remainder);
            }
            at += 1;
        }
        self.0.drain(at.min(beyond)..beyond);
    }

    pub(crate) fn pop_first(&mut self) -> Option<u64> {
        let range = self.0.front_mut()?;
        let first = range.start;
        range.start += 1;
        if range.is_empty() {
            self.0.pop_front();
        }
        Some(first)
    }

    /// The members that lie in `bounds`, as ascending ranges.
    pub(crate) fn within(&self, bounds: Range<u64>) -> impl Iterator<Item = Range<u64>> + '_ {
        let first = self.0.partition_point(|range| range.end <= bounds.start);
        self.0
            .range(first..)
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
               let (mut set, mut model) = (RangeSet::default(), BTreeSet::new());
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
                   prop_assert!(set.0.iter().cloned().flatten().eq(model.iter().copied()));
                   prop_assert_eq!(set.containing(start).is_some(), model.contains(&start));
    prop_assert!(set.0.iter().all(|range| !range.is_empty()));
                   prop_assert!(set.0.iter().zip(set.0.iter().skip(1)).all(|(a, b)| a.end < b.start));
               }
           }
       }
}
