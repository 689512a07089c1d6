//! Turns requests into a lane's streams, and the peer's streams into flows.

use longhaul_proto::tunnel::{Endpoint, Lane, StreamId};
use longhaul_proto::{Failure, Stream};

use super::Tunneled;
use crate::FlowDirection;
use crate::dispatcher::LaneTicket;
use crate::frame::{Frame, Packet};
use crate::port::datagram_offset;
use crate::request::Order;
use crate::worker::Context;
use crate::worker::carriers::Carrier;
use crate::worker::flows::{Details, Flows};

impl Tunneled {
    pub(in crate::worker) fn start_flow(
        &self,
        order: Order,
        ticket: LaneTicket,
        endpoint: &mut Endpoint<Frame>,
        flows: &mut Flows,
        context: &mut Context,
    ) {
        let lane = endpoint.lane(self.id);
        let stream = match lane.open(&order.request.target, flows.next_key()) {
            Ok(stream) => stream,
            Err(failure) => return context.refuse(order, failure),
        };
        let Order { end, request } = order;
        write_preamble(&request.preamble, lane, stream, context);
        let details = Details {
            fallback: request.fallback(&self.remote.name),
            peer: Some(self.remote.name.clone()),
            target: request.target.as_str().into(),
            source: request.source,
            label: request.label,
            direction: FlowDirection::Outbound,
            policy: None,
            quota: Some(self.quota.clone()),
            connecting: None,
            _ticket: Some(ticket),
        };
        flows.adopt(end, (request.cap, request.reply), Carrier::Stream(self.id, stream), details, context);
    }

    pub(super) fn on_opened(
        &self,
        stream: StreamId,
        target: &str,
        lane: &mut Lane<Frame>,
        flows: &mut Flows,
        context: &mut Context,
    ) {
        let connecting =
            self.quota.admit(context.now, context.load.is_saturated()).filter(|_| !context.is_draining);
        if connecting.is_none() {
            return lane.release(stream, Some(Failure::Overloaded));
        }
        let details = Details {
            peer: Some(self.remote.name.clone()),
            target: target.into(),
            source: None,
            label: "tunnel".into(),
            direction: FlowDirection::Inbound,
            policy: Some(self.remote.policy.clone()),
            fallback: None,
            quota: Some(self.quota.clone()),
            connecting,
            _ticket: Some(self.ticket.clone()),
        };
        let flow = flows.dial(Carrier::Stream(self.id, stream), details, self.services.as_deref(), context);
        lane.stream(stream).into_iter().for_each(|mut stream| stream.claim(flow));
    }
}

fn write_preamble(preamble: &[u8], lane: &mut Lane<Frame>, stream: StreamId, context: &Context) {
    let (Some(path), Some(mut stream)) = (lane.path(), lane.stream(stream)) else { return };
    let room = stream.write_room();
    let start = datagram_offset(&path) + room.headroom;
    for piece in preamble.chunks(room.per_packet) {
        let mut payload = Packet::new(context.ports.pool.take(), start..start);
        payload.append(piece);
        stream.write(payload);
    }
}
