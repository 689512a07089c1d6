//! The classes of one lane's streams, and what each is due of the link and of the peer's memory.

use std::collections::HashMap;
use std::time::Duration;

use slab::Slab;

use super::claim::BudgetClaim;
use super::flow_control::FIRST_BYTES;
use crate::Instant;
use crate::congestion::{Census, ClassKey, Group, LEVELS, SharedRate};
use crate::tunnel::class::Class;
use crate::tunnel::class::Priority;

/// Streams of any further class keep their priority, and count as one flow each.
const MAX_CLASSES: usize = 256;
/// How often a busy lane exchanges its counts with the others.
const CENSUS_INTERVAL: Duration = Duration::from_millis(1);
/// New streams may send one byte out of turn for so many that the busy streams of their class have sent.
const HEAD_START_RATIO: usize = 8;
const MAX_HEAD_START: usize = 2 * FIRST_BYTES as usize;

/// Names a class within its lane, while it has streams.
#[derive(Clone, Copy, Debug)]
pub(super) struct ClassId {
    index: usize,
    pub(super) level: usize,
}

struct Slot {
    key: ClassKey,
    streams: usize,
    /// Its streams that are in rotation: now, and as the census has them.
    busy: usize,
    published: usize,
    /// What each of those weighs.
    stream_weight: f64,
    /// The share of each, over the mean of the lane's busy streams, when the class was last busy; at least one.
    advantage: usize,
    /// Bytes that its new streams may send ahead of the busy ones.
    head_start: usize,
    /// In this epoch: its streams that had use for more credit, and the largest window that the budget cut short.
    readers: usize,
    starved_window: Option<u64>,
    /// Those of the last epoch, as the census has them, and what each of them weighs.
    published_readers: usize,
    reader_weight: f64,
    /// Its streams whose readers at this gateway have taken data in this epoch.
    receivers: usize,
    /// The most that each of its streams may have outstanding, so that a class with a better claim gets its share.
    max_window: u64,
    /// If that class has a higher priority, they are also due as much, or it would leave them next to nothing.
    is_outranked: bool,
}

impl Slot {
    fn withdraw(&mut self, census: &mut Census) {
        census.busy.update(self.key, std::mem::take(&mut self.published), 0);
        census.readers.update(self.key, std::mem::take(&mut self.published_readers), 0);
    }
}

#[derive(Default)]
pub(super) struct Classes {
    slots: Slab<Slot>,
    by_key: HashMap<ClassKey, usize>,
    rate: Option<SharedRate>,
    next_census: Instant,
    /// The share of the peer's rate that this lane's busy streams are due, by level.
    pub(super) shares: [f64; LEVELS],
    /// The advantages of the busy streams, less one for each.
    pub(super) extra_parts: usize,
    /// Windows are compared once in each epoch.
    pub(super) epoch: u64,
    epoch_ends: Instant,
    pub(super) claim: BudgetClaim,
}

impl Classes {
    /// Is counted with the lanes that share `rate`, and no longer with any others.
    pub(super) fn set_rate(&mut self, rate: Option<SharedRate>) {
        if let Some(old) = std::mem::replace(&mut self.rate, rate) {
            let mut census = old.census();
            for (_, slot) in &mut self.slots {
                slot.withdraw(&mut census);
            }
        }
    }

    /// Adds a stream that is not busy. `is_ours` says which gateway chose its class.
    pub(super) fn join(&mut self, class: &Class, is_ours: bool) -> ClassId {
        let plain = ClassKey { level: class.priority as usize, weight: 1, group: None };
        let group = if is_ours { Group::Ours(class.group) } else { Group::Theirs(class.group) };
        let weighted = class.weight.map(|weight| ClassKey {
            weight: weight.get(),
            group: (class.group != 0).then_some(group),
            ..plain
        });
        let key = weighted.filter(|key| self.slots.len() < MAX_CLASSES || self.by_key.contains_key(key));
        let key = key.unwrap_or(plain);
        let index = *self.by_key.entry(key).or_insert_with(|| {
            self.slots.insert(Slot {
                key,
                streams: 0,
                busy: 0,
                published: 0,
                stream_weight: key.stream_weight(1),
                advantage: 1,
                head_start: 0,
                readers: 0,
                starved_window: None,
                published_readers: 0,
                reader_weight: 0.0,
                receivers: 0,
                max_window: u64::MAX,
                is_outranked: false,
            })
        });
        self.slots[index].streams += 1;
        ClassId { index, level: key.level }
    }

    /// Removes a stream that is not busy.
    pub(super) fn leave(&mut self, id: ClassId) {
        self.slots[id.index].streams -= 1;
        if self.slots[id.index].streams == 0 {
            let mut slot = self.slots.remove(id.index);
            debug_assert_eq!(slot.busy, 0);
            self.by_key.remove(&slot.key);
            if let Some(rate) = self.rate.as_ref().filter(|_| slot.published + slot.published_readers > 0) {
                slot.withdraw(&mut rate.census());
            }
        }
    }

    pub(super) fn on_busy(&mut self, id: ClassId) {
        self.slots[id.index].busy += 1;
    }

    pub(super) fn on_idle(&mut self, id: ClassId) {
        self.slots[id.index].busy -= 1;
    }

    /// One of its busy streams has sent so many `bytes`.
    #[inline]
    pub(super) fn earn_head_start(&mut self, id: ClassId, bytes: usize) {
        let slot = &mut self.slots[id.index];
        slot.head_start = (slot.head_start + bytes / HEAD_START_RATIO).min(MAX_HEAD_START);
    }

    /// Whether a new stream may send so many `bytes` more. No busy stream waits longer than for one more `turn` of each.
    pub(super) fn spend_head_start(&mut self, id: ClassId, bytes: usize, turn: usize) -> bool {
        let slot = &mut self.slots[id.index];
        let left = slot.head_start.min(slot.busy * turn).checked_sub(bytes);
        slot.head_start = left.unwrap_or(slot.head_start);
        left.is_some()
    }

    pub(super) fn stream_weight(&self, id: ClassId) -> f64 {
        self.slots[id.index].stream_weight
    }

    pub(super) fn advantage(&self, id: ClassId) -> usize {
        self.slots[id.index].advantage
    }

    pub(super) fn max_window(&self, id: ClassId) -> u64 {
        self.slots[id.index].max_window
    }

    pub(super) fn min_window(&self, id: ClassId) -> u64 {
        let slot = &self.slots[id.index];
        if slot.is_outranked { slot.max_window } else { 0 }
    }

    /// Counts a stream, once in an epoch, whose reader reads and which has more to send.
    pub(super) fn on_reader(&mut self, id: ClassId) {
        self.slots[id.index].readers += 1;
    }

    /// Such a stream has had to wait, because the budget gave it no more than `window`.
    pub(super) fn on_starved(&mut self, id: ClassId, window: u64) {
        let slot = &mut self.slots[id.index];
        slot.starved_window = slot.starved_window.max(Some(window));
    }

    /// Counts a stream, once in an epoch, whose reader at this gateway takes data.
    pub(super) fn on_receiver(&mut self, id: ClassId) {
        self.slots[id.index].receivers += 1;
    }

    /// `epoch_length` must be long enough for each reader's credit to come.
    pub(super) fn tick(&mut self, now: Instant, epoch_length: Duration) {
        if now >= self.next_census {
            self.next_census = now + CENSUS_INTERVAL;
            self.take_census();
        }
        if now >= self.epoch_ends {
            self.epoch_ends = now + epoch_length;
            self.epoch += 1;
            self.share_windows();
            let counts =
                self.slots.iter_mut().map(|(_, slot)| (slot.key, std::mem::take(&mut slot.receivers)));
            self.claim.update(counts);
        }
    }

    pub(super) fn has_high_priority(&self) -> bool {
        self.slots.iter().any(|(_, slot)| slot.key.level == Priority::High as usize && slot.streams > 0)
    }

    fn take_census(&mut self) {
        self.shares = [0.0; LEVELS];
        self.extra_parts = 0;
        let is_idle = self.slots.iter().all(|(_, slot)| slot.busy + slot.published == 0);
        let Some(rate) = self.rate.as_ref().filter(|_| !is_idle) else { return };
        let mut census = rate.census();
        let mut weights = [0.0; LEVELS];
        for (_, slot) in &mut self.slots {
            let in_all_lanes = census.busy.update(slot.key, slot.published, slot.busy);
            slot.published = slot.busy;
            slot.stream_weight = slot.key.stream_weight(in_all_lanes);
            weights[slot.key.level] += slot.stream_weight * slot.busy as f64;
        }
        let units = census.busy.unit_shares();
        self.shares = std::array::from_fn(|level| weights[level] * units[level]);
        let busy: usize = self.slots.iter().map(|(_, slot)| slot.busy).sum();
        let mean = self.shares.iter().sum::<f64>() / busy.max(1) as f64;
        for (_, slot) in self.slots.iter_mut().filter(|(_, slot)| slot.busy > 0) {
            slot.advantage = ((slot.stream_weight * units[slot.key.level] / mean) as usize).max(1);
            self.extra_parts += (slot.advantage - 1) * slot.busy;
        }
    }

    /// If the budget cuts a stream short, those with a lesser claim get windows in proportion to its. That frees
    /// memory, so its window grows and theirs with it, until the budget is shared as the link would be.
    fn share_windows(&mut self) {
        let Some(rate) = &self.rate else { return };
        let mut census = rate.census();
        for (_, slot) in &mut self.slots {
            let in_all_lanes = census.readers.update(slot.key, slot.published_readers, slot.readers);
            slot.published_readers = slot.readers;
            slot.reader_weight = slot.key.stream_weight(in_all_lanes);
        }
        let units = census.readers.unit_shares();
        let claim = |slot: &Slot| units[slot.key.level] * slot.reader_weight;
        let starved = self
            .slots
            .iter()
            .filter_map(|(_, slot)| Some((claim(slot), slot.starved_window?, slot.key.level)));
        let best = starved.max_by(|one, other| one.0.total_cmp(&other.0));
        for (_, slot) in &mut self.slots {
            slot.max_window = u64::MAX;
            slot.is_outranked = false;
            if let Some((best_claim, window, level)) = best
                && slot.readers > 0
                && claim(slot) < best_claim
            {
                slot.max_window = (window as f64 * claim(slot) / best_claim) as u64;
                slot.is_outranked = slot.key.level < level;
            }
            slot.readers = 0;
            slot.starved_window = None;
        }
    }
}

impl Drop for Classes {
    fn drop(&mut self) {
        self.set_rate(None);
    }
}

#[cfg(test)]
mod tests {
    use std::num::NonZeroU16;

    use super::*;

    #[test]
    fn a_peer_cannot_make_the_table_grow_without_bound() {
        let mut classes = Classes::default();
        let class = |group| Class { weight: NonZeroU16::new(5), group, ..Class::default() };
        let ids: Vec<_> = (1..10_000).map(|group| classes.join(&class(group), false)).collect();
        assert_eq!(classes.slots.len(), MAX_CLASSES + 1);
        for id in ids {
            classes.leave(id);
        }
        assert!(classes.slots.is_empty() && classes.by_key.is_empty());
    }
}
