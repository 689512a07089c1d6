//! How many streams of each class are busy in all lanes to a peer, and so what share of the rate each is due.

use std::collections::HashMap;

/// The number of priorities. They are counted from the lowest.
pub(crate) const LEVELS: usize = 3;
/// What a priority keeps while a higher one is busy.
pub(crate) const LOWER_SHARE: f64 = 0.05;

/// What the streams of one class have in common, as far as sharing goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ClassKey {
    pub(crate) level: usize,
    pub(crate) weight: u16,
    /// The streams share the weight, if they have a group. Without one, each has the weight to itself.
    pub(crate) group: Option<Group>,
}

/// Each gateway numbers its own groups.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Group {
    Ours(u32),
    Theirs(u32),
}

impl ClassKey {
    /// What so many busy streams of the class weigh together.
    pub(crate) fn weight_of(self, streams: usize) -> u64 {
        let count = if self.group.is_some() { streams.min(1) } else { streams };
        u64::from(self.weight) * count as u64
    }

    /// What each of so many busy streams weighs.
    pub(crate) fn stream_weight(self, streams: usize) -> f64 {
        let streams = streams.max(1);
        self.weight_of(streams) as f64 / streams as f64
    }
}

/// The share that one unit of weight is due at each level, given the weight that is busy there.
fn unit_shares(weights: [u64; LEVELS]) -> [f64; LEVELS] {
    let mut shares = [0.0; LEVELS];
    let mut left = 1.0;
    for level in (0..LEVELS).filter(|&level| weights[level] > 0) {
        let is_highest = weights[level + 1..].iter().all(|&weight| weight == 0);
        let share = if is_highest { left } else { LOWER_SHARE };
        left -= share;
        shares[level] = share / weights[level] as f64;
    }
    shares
}

/// So many streams of each class, in several lanes.
#[derive(Default)]
pub(crate) struct Tally {
    /// The peer chooses some of the keys, so the hash is a keyed one.
    streams: HashMap<ClassKey, usize>,
    weights: [u64; LEVELS],
}

impl Tally {
    /// One lane's streams of a class have gone from `before` to `after`. Returns those of all lanes.
    pub(crate) fn update(&mut self, key: ClassKey, before: usize, after: usize) -> usize {
        let old = self.streams.get(&key).copied().unwrap_or(0);
        let new = old - before + after;
        if new != old {
            self.weights[key.level] = self.weights[key.level] - key.weight_of(old) + key.weight_of(new);
            if new == 0 {
                self.streams.remove(&key);
            } else {
                self.streams.insert(key, new);
            }
        }
        new
    }

    pub(crate) fn unit_shares(&self) -> [f64; LEVELS] {
        unit_shares(self.weights)
    }
}

#[derive(Default)]
pub(crate) struct Census {
    /// The streams that wait for the link.
    pub(crate) busy: Tally,
    /// The streams that have use for more of the peer's memory.
    pub(crate) readers: Tally,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_group_weighs_the_same_in_any_number_of_lanes_and_is_forgotten_when_idle() {
        let table = ClassKey { level: 1, weight: 10, group: Some(Group::Ours(1)) };
        let mut census = Tally::default();
        assert_eq!([census.update(table, 0, 3), census.update(table, 0, 5)], [3, 8]);
        census.update(ClassKey { level: 0, weight: 1, group: None }, 0, 2);
        assert_eq!(census.unit_shares(), [0.025, 0.095, 0.0]);
        assert_eq!([census.update(table, 3, 0), census.update(table, 5, 0)], [5, 0]);
        assert_eq!((census.unit_shares(), census.streams.len()), ([0.5, 0.0, 0.0], 1));
    }
}
