//! Opens streams, and writes and reads the options of their open frames.

use rand::RngExt;
use tracing::{debug, trace};

use super::Streams;
use super::entry::{Entry, Owner};
use crate::tunnel::class::Class;
use crate::tunnel::wire::{
    FrameKind, MAX_TARGET_LEN, Open, OpenOption, StreamId, StreamOffset, emit_class, parse_class,
};
use crate::{Buffer, Failure};

/// One in this many of our streams opens with a reserved option and a reserved frame. That is often enough to
/// find a peer that cannot take them, and costs about three bytes a stream.
const GREASE_INTERVAL: u64 = 8;

impl<B: Buffer> Streams<B> {
    /// `tag` comes back in the stream's events.
    pub(in crate::tunnel) fn open(
        &mut self,
        target: &str,
        class: &Class,
        hops: u8,
        tag: usize,
    ) -> Result<StreamId, Failure> {
        if self.is_full() || target.len() > MAX_TARGET_LEN {
            return Err(Failure::Overloaded);
        }
        let id = self.next_id;
        self.next_id = id.next();
        self.table.insert(id, Entry::new(Owner::Host(tag), class.clone(), true, &mut self.scheduler));
        debug!(stream = id.0, to = target, "stream opened");
        self.queue_open(id, target, class, hops);
        Ok(id)
    }

    fn queue_open(&mut self, id: StreamId, target: &str, class: &Class, hops: u8) {
        let class = (*class != Class::default()).then(|| emit_class(class));
        let mut options = Vec::new();
        // Any other peer would take options for part of the target.
        if self.is_extensible {
            options.extend(class.as_deref().map(|value| OpenOption { kind: OpenOption::CLASS, value }));
            if hops > 0 {
                options.push(OpenOption { kind: OpenOption::HOPS, value: std::slice::from_ref(&hops) });
            }
        }
        // Codes and lengths vary, so that a peer cannot get by with knowing a few of them (RFC 8701).
        let is_greased = self.is_extensible && (id.index() + 1).is_multiple_of(GREASE_INTERVAL);
        let filler: Option<[u8; 7]> = is_greased.then(|| self.grease.random());
        if let Some(filler) = &filler {
            let value = &filler[..self.grease.random_range(0..=filler.len())];
            options.push(OpenOption::reserved(self.grease.random(), value));
        }
        let (header, body) = Open::emit(id, target, &options);
        self.scheduler.queue_control(header.kind, id, header.offset, &body);
        if let Some(filler) = &filler {
            let body = &filler[..self.grease.random_range(0..=filler.len())];
            self.scheduler.queue_control(
                FrameKind::reserved(self.grease.random()),
                id,
                StreamOffset::ZERO,
                body,
            );
        }
    }
}

/// The class and the hops in an open frame.
pub(super) fn read_options(id: StreamId, open: &Open<'_>) -> (Class, u8) {
    let (mut class, mut hops) = (Class::default(), 0);
    for OpenOption { kind, value } in open.options() {
        match kind {
            OpenOption::CLASS => class = parse_class(value).unwrap_or_default(),
            OpenOption::HOPS => hops = value.first().copied().unwrap_or(0),
            _ => trace!(stream = id.0, kind, len = value.len(), "unknown option skipped"),
        }
    }
    (class, hops)
}
