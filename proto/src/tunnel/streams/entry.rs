//! One stream in the table: its two halves, its class, and who owns it.

use std::collections::VecDeque;

use super::inbound::Inbound;
use super::outbound::Outbound;
use super::scheduler::Scheduler;
use crate::tunnel::class::Class;
use crate::tunnel::event::Event;
use crate::tunnel::wire::StreamOffset;

pub(super) struct Entry<B> {
    pub(super) inbound: Inbound<B>,
    pub(super) outbound: Outbound<B>,
    pub(super) owner: Owner,
    /// How far the peer has been told that we have read.
    pub(super) reported: StreamOffset,
    pub(super) owes_credit: bool,
    /// The last epoch in which its class has counted it as receiving.
    pub(super) received_in: u64,
    pub(super) is_accepted: bool,
    pub(super) class: Class,
    /// That of the last class frame, whichever side sent it; or zero.
    pub(super) class_version: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Owner {
    /// Its open frame has yet to arrive.
    Unopened,
    /// The host has been told, and has not yet claimed it.
    Announced,
    /// The host's name for it.
    Host(usize),
    /// The host is done with it. It stays until its data and its end are on their way, and, unless it was
    /// reset, until the far reader has taken everything.
    Finished,
    Reset,
}

impl<B> Entry<B> {
    /// `is_ours` says which gateway has chosen its class.
    pub(super) fn new(owner: Owner, class: Class, is_ours: bool, scheduler: &mut Scheduler<B>) -> Box<Self> {
        Box::new(Self {
            inbound: Inbound::default(),
            outbound: Outbound::new(scheduler.rotation.classes.join(&class, is_ours)),
            owner,
            reported: StreamOffset::ZERO,
            owes_credit: false,
            received_in: 0,
            is_accepted: false,
            class,
            class_version: 0,
        })
    }

    pub(super) fn set_class(&mut self, class: Class, is_ours: bool, scheduler: &mut Scheduler<B>) {
        if class != self.class {
            let id = scheduler.rotation.classes.join(&class, is_ours);
            scheduler.rotation.reclassify(&mut self.outbound.turn, id);
            self.class = class;
        }
    }
}

impl Owner {
    pub(super) fn is_released(self) -> bool {
        matches!(self, Self::Finished | Self::Reset)
    }

    #[inline]
    pub(super) fn notify(self, events: &mut VecDeque<Event>) {
        if let Self::Host(tag) = self
            && !matches!(events.back(), Some(Event::Ready(last)) if *last == tag)
        {
            events.push_back(Event::Ready(tag));
        }
    }
}
