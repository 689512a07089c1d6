//! The receiver's side of message mode: joins packets into messages, and decides when each may be read.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use crate::wire::Label;
use crate::{Buffer, Packet};

/// Consecutive packets of one message. The label describes them as a whole.
struct Run<B> {
    label: Label,
    packets: VecDeque<Packet<B>>,
}

impl<B> Run<B> {
    fn len(&self) -> u64 {
        self.packets.len() as u64
    }

    fn is_whole(&self) -> bool {
        self.label.is_first && self.label.is_last
    }

    fn is_continued_by(&self, next: &Self) -> bool {
        self.label.message == next.label.message && !self.label.is_last && !next.label.is_first
    }

    /// The shorter run moves, so that no order of arrival costs quadratic time.
    fn join(mut self, mut next: Self) -> Self {
        let label = Label { is_last: next.label.is_last, ..self.label };
        if self.len() >= next.len() {
            self.packets.append(&mut next.packets);
            return Self { label, ..self };
        }
        self.packets.into_iter().rev().for_each(|packet| next.packets.push_front(packet));
        Self { label, ..next }
    }
}

pub(super) struct Assembly<B> {
    /// By their first packet: incomplete messages, and whole ones that wait for their turn.
    runs: BTreeMap<u64, Run<B>>,
    ready: VecDeque<Run<B>>,
    ready_packets: u64,
}

impl<B> Default for Assembly<B> {
    fn default() -> Self {
        Self { runs: BTreeMap::new(), ready: VecDeque::new(), ready_packets: 0 }
    }
}

impl<B: Buffer> Assembly<B> {
    /// Packets that take up room although they lie before `next`, the first that has not arrived.
    pub(super) fn held(&self, next: u64) -> u64 {
        self.ready_packets + self.runs.first_key_value().map_or(0, |(&start, _)| next.saturating_sub(start))
    }

    /// Takes a packet that has not arrived before.
    pub(super) fn insert(&mut self, number: u64, label: Label, payload: Packet<B>) {
        let (mut start, mut run) = (number, Run { label, packets: [payload].into() });
        if let Some((&first, before)) = self.runs.range(..number).next_back()
            && first + before.len() == number
            && before.is_continued_by(&run)
            && let Some(before) = self.runs.remove(&first)
        {
            (start, run) = (first, before.join(run));
        }
        if self.runs.get(&(number + 1)).is_some_and(|after| run.is_continued_by(after))
            && let Some(after) = self.runs.remove(&(number + 1))
        {
            run = run.join(after);
        }
        if run.is_whole() && !run.label.in_order {
            self.deliver(run);
        } else {
            self.runs.insert(start, run);
        }
    }

    /// Discards what has arrived of `message` in or next to `packets`. Stock's range may start in mid-message,
    /// and ends in the next one.
    pub(super) fn discard(&mut self, message: u32, packets: Range<u64>) {
        let from = self.runs.range(..packets.start).next_back().map_or(packets.start, |(&first, _)| first);
        self.runs.extract_if(from..packets.end, |_, run| run.label.message == message).for_each(drop);
    }

    /// Everything before `next` has arrived or was given up. A message that alone fills the buffer's `capacity`
    /// could never be completed, so it is delivered cut short.
    pub(super) fn advance(&mut self, next: u64, capacity: u64) {
        while let Some(entry) = self.runs.first_entry() {
            let (run, end) = (entry.get(), entry.key() + entry.get().len());
            let may_grow = end == next && run.label.is_first && !run.label.is_last;
            if end > next || (may_grow && run.len() < capacity) {
                break;
            }
            let run = entry.remove();
            if run.is_whole() || may_grow {
                self.deliver(run);
            }
        }
    }

    fn deliver(&mut self, run: Run<B>) {
        self.ready_packets += run.len();
        self.ready.push_back(run);
    }

    pub(super) fn pop(&mut self) -> Option<VecDeque<Packet<B>>> {
        let run = self.ready.pop_front()?;
        self.ready_packets -= run.len();
        Some(run.packets)
    }
}
