//! Turns requests into a lane's streams, and the peer's streams into flows.

use longhaul_proto::tunnel::{Class, Lane, LaneId, StreamId};
use longhaul_proto::{Failure, Stream};

use super::admission::Admission;
use crate::buffer::{Frame, Packet, Pool};
use crate::command::PeerConfig;
use crate::counters::{Counted, Gauge};
use crate::flow::{self, Carrier, Details, Flows, MAX_HOPS};
use crate::net::datagram_end;
use crate::net::datagram_offset;
use crate::request::{PendingFlow, Services};
use crate::status::FlowDirection;
use crate::transport::Context;

/// A stream that the peer has opened, and what it says of it.
pub(super) struct Open {
    pub(super) stream: StreamId,
    pub(super) target: String,
    pub(super) class: Class,
    pub(super) hops: u8,
}

/// A lane, as far as its flows need to know it.
pub(super) struct Opener<'a> {
    pub(super) id: LaneId,
    pub(super) lane: &'a mut Lane<Frame>,
    pub(super) peer: &'a PeerConfig,
    pub(super) admission: &'a Admission,
}

impl Opener<'_> {
    /// `load` counts the flow in the lane's load.
    pub(super) fn open(self, pending: PendingFlow, load: Counted, flows: &mut Flows, context: &mut Context) {
        let hops = context.runtime.hairpins.take_hops(&pending);
        if hops >= MAX_HOPS {
            if context.runtime.may_log() {
                tracing::warn!(
                    entrance = &*pending.request.label,
                    peer = &*self.peer.name,
                    target = pending.request.target,
                    "cut a forwarding loop: a flow has come back here after {hops} tunnels; change where this \
                     entrance leads, or where the peer's does"
                );
            }
            return flow::refuse(pending, Failure::Refused, &mut context.runtime);
        }
        let stream =
            match self.lane.open(&pending.request.target, &pending.request.class, hops, flows.next_key()) {
                Ok(stream) => stream,
                Err(failure) => return flow::refuse(pending, failure, &mut context.runtime),
            };
        let PendingFlow { end, request } = pending;
        write_preamble(&request.preamble, self.lane, stream, &context.runtime.pool);
        let details = Details {
            fallback: request.fallback(&self.peer.name),
            peer: Some(self.peer.name.clone()),
            target: request.target.as_str().into(),
            source: request.source,
            label: request.label,
            direction: FlowDirection::Outbound,
            class: request.class,
            hops,
            policy: None,
            connecting: None,
            _load: Some([load, self.admission.flows.count_one()]),
        };
        flows.adopt(
            end,
            request.cap,
            request.reply,
            Carrier::Stream(self.id, stream),
            details,
            &mut context.runtime,
        );
    }

    pub(super) fn accept(
        self,
        Open { stream, target, class, hops }: Open,
        load: &Gauge,
        services: Option<&dyn Services>,
        flows: &mut Flows,
        context: &mut Context,
    ) {
        let permit = self.admission.admit(
            context.now(),
            context.memory.has_several_peers(),
            context.cpu.is_saturated(),
        );
        if permit.is_none() || context.is_draining {
            tracing::debug!(%stream, is_draining = context.is_draining, "a new flow is not admitted");
            return self.lane.release(stream, Some(Failure::Overloaded));
        }
        let details = Details {
            peer: Some(self.peer.name.clone()),
            target: target.as_str().into(),
            source: None,
            label: "tunnel".into(),
            direction: FlowDirection::Inbound,
            class,
            hops: hops.saturating_add(1),
            policy: Some(self.peer.policy.clone()),
            fallback: None,
            connecting: permit,
            _load: Some([load.count_one(), self.admission.flows.count_one()]),
        };
        let flow = flows.dial(Carrier::Stream(self.id, stream), details, services, &mut context.runtime);
        if let Some(mut stream) = self.lane.stream(stream) {
            stream.claim(flow);
        }
    }
}

fn write_preamble(preamble: &[u8], lane: &mut Lane<Frame>, stream: StreamId, pool: &Pool) {
    let (Some(path), Some(mut stream)) = (lane.path(), lane.stream(stream)) else { return };
    let room = stream.write_room();
    let start = datagram_offset(&path) + room.headroom;
    for piece in preamble.chunks(room.per_packet) {
        let mut payload =
            Packet::new(pool.take_for(datagram_end(datagram_offset(&path), &room)), start..start);
        payload.append(piece);
        stream.write(payload);
    }
}
