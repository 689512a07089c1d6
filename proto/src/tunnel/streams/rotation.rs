//! Whose turn it is, among the streams that have data.
//!
//! The highest priority goes first, except that each lower one is served whenever it has fallen below its share.
//! Within a priority, streams that were idle until now go first, as long as they stay within one turn per rotation.
//! These are the new queues of RFC 8290, section 4.2. The busy ones follow by start-time fair queueing: a turn moves
//! a stream's virtual time on by its length over the stream's weight, and the earliest stream is next.
//!
//! A stream that has just begun stays among the new ones for as long as its class has a head start to give. Hundreds
//! of slow readers are all busy until their sockets' buffers are full, and would make a short fetch take seconds.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use super::classes::{ClassId, Classes};
use super::flow_control::FIRST_BYTES;
use crate::congestion::{LEVELS, LOWER_SHARE};
use crate::tunnel::usage::{ample_for, trim};
use crate::tunnel::wire::StreamId;

/// Bytes per turn. The receiver can then write a useful amount to each socket at once.
const QUANTUM: usize = 24 * 1024;
/// Among this many busy streams, turns are longer: each finds its sockets out of cache, which is then the main cost.
const MANY_STREAMS: usize = 64;
const LONG_QUANTUM: usize = 64 * 1024;
/// Virtual time for a byte of weight one. A turn of the greatest weight then still takes many units.
const TIME_PER_BYTE: f64 = 4096.0;
/// A lower priority is served at least once in so many bytes for each of its own.
const MAX_STRETCH: f64 = 1000.0;

/// One stream's place in the rotation.
pub(super) struct Turn {
    pub(super) class: ClassId,
    /// Whether it is in one of the lists, and whether its class counts it as busy.
    is_listed: bool,
    is_busy: bool,
    /// The bytes left of its turn.
    pub(super) deficit: usize,
    /// The virtual time at which its next turn may start.
    next_start: u128,
    /// Bytes that it may still send out of turn. There are none once it has had to wait.
    head_start: usize,
}

impl Turn {
    pub(super) fn new(class: ClassId) -> Self {
        Self {
            class,
            is_listed: false,
            is_busy: false,
            deficit: QUANTUM,
            next_start: 0,
            head_start: FIRST_BYTES as usize,
        }
    }

    pub(super) fn is_busy(&self) -> bool {
        self.is_busy
    }
}

/// The stream that is to be served, and where it stands.
#[derive(Clone, Copy)]
pub(super) struct Pick {
    pub(super) id: StreamId,
    pub(super) is_new: bool,
    level: usize,
    highest_level: usize,
}

/// The streams of one priority.
#[derive(Default)]
struct Level {
    new_streams: VecDeque<StreamId>,
    /// The busy stream whose turn it is, and when that turn started.
    current: Option<StreamId>,
    virtual_time: u128,
    /// The other busy ones, by the start of their turns.
    waiting: BinaryHeap<Reverse<(u128, StreamId)>>,
    /// It goes before higher priorities once the lane has sent this many bytes.
    due: u64,
}

impl Level {
    fn has_busy(&self) -> bool {
        self.current.is_some() || !self.waiting.is_empty()
    }
}

#[derive(Default)]
pub(super) struct Rotation {
    pub(super) classes: Classes,
    levels: [Level; LEVELS],
    /// The streams in all lists, and those of them that are new.
    listed: usize,
    new: usize,
    bytes_sent: u64,
}

impl Rotation {
    pub(super) fn len(&self) -> usize {
        self.listed
    }

    pub(super) fn has_new(&self) -> bool {
        self.new > 0
    }

    pub(super) fn trim(&mut self) {
        for level in &mut self.levels {
            trim(&mut level.new_streams);
            level.waiting.shrink_to(ample_for(level.waiting.len()));
        }
    }

    /// The stream has data.
    #[inline]
    pub(super) fn schedule(&mut self, id: StreamId, turn: &mut Turn) {
        if turn.is_listed {
            return;
        }
        turn.is_listed = true;
        let level = &self.levels[turn.class.level];
        // One turn per rotation, or by writing little and often a stream could starve the others.
        if turn.next_start <= level.virtual_time || !level.has_busy() {
            self.renew(turn, level.virtual_time, QUANTUM);
        }
        self.add_new(id, turn.class);
    }

    fn add_new(&mut self, id: StreamId, class: ClassId) {
        self.levels[class.level].new_streams.push_back(id);
        self.listed += 1;
        self.new += 1;
    }

    fn renew(&self, turn: &mut Turn, start: u128, quantum: usize) {
        turn.deficit = quantum;
        turn.next_start = start + self.time_left(turn);
    }

    /// The virtual time that the rest of a turn takes.
    fn time_left(&self, turn: &Turn) -> u128 {
        let length = turn.deficit as f64 * TIME_PER_BYTE / self.classes.stream_weight(turn.class);
        u128::from(length as u64)
    }

    /// Without `takes_busy`, only a new stream is picked.
    #[inline]
    pub(super) fn pick(&mut self, takes_busy: bool) -> Option<Pick> {
        let has_any = |level: &Level| !level.new_streams.is_empty() || (takes_busy && level.has_busy());
        let highest_level = self.levels.iter().rposition(has_any)?;
        let is_due = |level: &Level| has_any(level) && level.due <= self.bytes_sent;
        let index = self.levels[..highest_level].iter().rposition(is_due).unwrap_or(highest_level);
        let level = &mut self.levels[index];
        if let Some(&id) = level.new_streams.front() {
            return Some(Pick { id, is_new: true, level: index, highest_level });
        }
        if level.current.is_none() {
            let Reverse((start, id)) = level.waiting.pop()?;
            level.virtual_time = start;
            level.current = Some(id);
        }
        Some(Pick { id: level.current?, is_new: false, level: index, highest_level })
    }

    #[inline]
    pub(super) fn on_sent(&mut self, pick: Pick, turn: &mut Turn, bytes: usize) {
        turn.deficit = turn.deficit.saturating_sub(bytes);
        if pick.is_new {
            turn.head_start = turn.head_start.saturating_sub(bytes);
        } else {
            self.classes.earn_head_start(turn.class, bytes);
        }
        if pick.level != pick.highest_level {
            self.charge_lower(pick, bytes);
        }
        self.bytes_sent += bytes as u64;
    }

    /// A priority that was idle has saved up one turn, so its sparse streams do not wait.
    fn charge_lower(&mut self, pick: Pick, bytes: usize) {
        let shares = self.classes.shares;
        let stretch = if shares[pick.level] > 0.0 && shares[pick.highest_level] > 0.0 {
            (shares.iter().sum::<f64>() / shares[pick.level]).min(MAX_STRETCH)
        } else {
            1.0 / LOWER_SHARE
        };
        let earliest = self.bytes_sent.saturating_sub((QUANTUM as f64 * stretch) as u64);
        let level = &mut self.levels[pick.level];
        level.due = level.due.max(earliest) + (bytes as f64 * stretch) as u64;
    }

    /// Takes the stream that was picked out of its list. That is all there is to do if it no longer exists.
    pub(super) fn remove(&mut self, pick: Pick) {
        let level = &mut self.levels[pick.level];
        if pick.is_new {
            level.new_streams.pop_front();
            self.new -= 1;
        } else {
            level.current = None;
        }
        self.listed -= 1;
    }

    /// The stream that was picked has used up its turn, or its data.
    pub(super) fn end_turn(&mut self, pick: Pick, turn: &mut Turn, has_more: bool) {
        self.remove(pick);
        turn.is_listed = has_more;
        if has_more
            && turn.head_start > 0
            && self.classes.spend_head_start(turn.class, QUANTUM - turn.deficit, QUANTUM)
        {
            turn.deficit = QUANTUM;
            return self.add_new(pick.id, turn.class);
        }
        self.set_busy(turn, has_more);
        if has_more {
            turn.head_start = 0;
            let index = turn.class.level;
            let start = turn.next_start.max(self.levels[index].virtual_time);
            let quantum = if self.listed - self.new < MANY_STREAMS { QUANTUM } else { LONG_QUANTUM };
            self.renew(turn, start, quantum);
            self.levels[index].waiting.push(Reverse((start, pick.id)));
            self.listed += 1;
        }
    }

    /// The stream that was picked has more data, but not at hand. It stays busy, and pays only for what it has sent.
    pub(super) fn cut_turn(&mut self, pick: Pick, turn: &mut Turn) {
        turn.next_start = turn.next_start.saturating_sub(self.time_left(turn));
        self.end_turn(pick, turn, true);
    }

    fn set_busy(&mut self, turn: &mut Turn, is_busy: bool) {
        match (turn.is_busy, is_busy) {
            (false, true) => self.classes.on_busy(turn.class),
            (true, false) => self.classes.on_idle(turn.class),
            _ => {}
        }
        turn.is_busy = is_busy;
    }

    /// The stream no longer belongs to its class.
    pub(super) fn leave(&mut self, turn: &mut Turn) {
        self.set_busy(turn, false);
        self.classes.leave(turn.class);
    }

    /// Moves a stream to a class that it has joined. A turn that it waits for stays where it is.
    pub(super) fn reclassify(&mut self, turn: &mut Turn, class: ClassId) {
        let was_busy = turn.is_busy;
        self.leave(turn);
        turn.class = class;
        turn.next_start = 0;
        self.set_busy(turn, was_busy);
    }
}
