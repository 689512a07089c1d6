//! A set of indices that gives out its lowest first.

const BITS: usize = u64::BITS as usize;

/// A summary word covers 64 words, so that the search for the lowest member is short.
pub(super) struct Bitmap {
    words: Box<[u64]>,
    /// A bit for each word that may have a member.
    summary: Box<[u64]>,
    /// No word before this has one.
    first_word: usize,
    len: usize,
}

impl Bitmap {
    /// All indices below `len`.
    pub(super) fn full(len: usize) -> Self {
        let ones = |count: usize| {
            (0..count).step_by(BITS).map(|at| u64::MAX >> (BITS - (count - at).min(BITS))).collect()
        };
        Self { words: ones(len), summary: ones(len.div_ceil(BITS)), first_word: 0, len }
    }

    /// Room for the indices below `len`, and none of them.
    pub(super) fn empty(len: usize) -> Self {
        let words = len.div_ceil(BITS);
        Self {
            words: vec![0; words].into(),
            summary: vec![0; words.div_ceil(BITS)].into(),
            first_word: 0,
            len: 0,
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// `index` must not be a member.
    #[inline]
    pub(super) fn insert(&mut self, index: usize) {
        let word = index / BITS;
        self.words[word] |= 1 << (index % BITS);
        self.summary[word / BITS] |= 1 << (word % BITS);
        self.first_word = self.first_word.min(word);
        self.len += 1;
    }

    /// Returns whether `index` was a member.
    #[inline]
    pub(super) fn remove(&mut self, index: usize) -> bool {
        let word = &mut self.words[index / BITS];
        let bit = 1 << (index % BITS);
        let was_member = *word & bit != 0;
        if was_member {
            *word &= !bit;
            self.len -= 1;
        }
        was_member
    }

    #[inline]
    pub(super) fn pop_lowest(&mut self) -> Option<usize> {
        self.len = self.len.checked_sub(1)?;
        if self.words[self.first_word] == 0 {
            self.skip_empty_words();
        }
        let word = &mut self.words[self.first_word];
        let bit = word.trailing_zeros() as usize;
        *word &= *word - 1;
        Some(self.first_word * BITS + bit)
    }

    /// There must be a member.
    #[inline(never)]
    fn skip_empty_words(&mut self) {
        while self.words[self.first_word] == 0 {
            let mut group = self.first_word / BITS;
            self.summary[group] &= !(1 << (self.first_word % BITS));
            while self.summary[group] == 0 {
                group += 1;
            }
            self.first_word = group * BITS + self.summary[group].trailing_zeros() as usize;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn gives_the_lowest_member_first(
            len in 0..3 * BITS * BITS,
            steps in prop::collection::vec((0..2 * BITS * BITS, prop::collection::vec(any::<usize>(), 0..8)), 0..8),
        ) {
            let (mut set, mut model) = (Bitmap::full(len), BTreeSet::from_iter(0..len));
            for (pops, returns) in steps {
                for _ in 0..pops {
                    prop_assert_eq!(set.pop_lowest(), model.pop_first());
                }
                let returns = returns.into_iter().filter_map(|index| index.checked_rem(len));
                returns.filter(|&index| model.insert(index)).for_each(|index| set.insert(index));
                prop_assert_eq!(set.len(), model.len());
            }
            prop_assert!(std::iter::from_fn(|| set.pop_lowest()).eq(model));
        }
    }
}
