//! Rescues the new flows of a lane that has stalled, where another peer could have taken them.

use longhaul_proto::Failure;
use longhaul_proto::tunnel::{LaneId, StreamId};

use super::{Flows, State};
use crate::Request;
use crate::request::{End, Order};
use crate::worker::Context;
use crate::worker::carriers::Carrier;

impl Flows {
    /// Flows that the far side has not accepted would otherwise sit out the whole outage. One that has sent
    /// nothing goes to the next peer. Bytes may have arrived and must not do so twice, so any other is reset,
    /// and its client can try again.
    pub(in crate::worker) fn fail_over(
        &mut self,
        lane: LaneId,
        mut is_accepted: impl FnMut(StreamId) -> bool,
        context: &mut Context,
    ) {
        let mut stranded = Vec::new();
        for (key, flow) in &mut self.flows {
            if matches!(flow.carrier, Carrier::Stream(owner, stream) if owner == lane && !is_accepted(stream))
                && let Some(fallback) =
                    flow.details.fallback.take_if(|next| context.dispatcher.is_any_up(&next.peers))
            {
                stranded.push((key, *fallback));
            }
        }
        for (key, fallback) in stranded {
            self.wake(key);
            let (leg, reply) =
                match std::mem::replace(&mut self.flows[key].state, State::Failed(Failure::TimedOut)) {
                    State::Confirming(leg, reply) if leg.is_untouched() => (leg, Some(reply)),
                    State::Open(leg) if leg.is_untouched() => (leg, None),
                    state => {
                        state.close(Some(Failure::TimedOut), context);
                        continue;
                    }
                };
            let end = End::Socket(leg.into_socket(context));
            context.dispatcher.submit(Order { end, request: Request { reply, ..fallback } });
        }
    }
}
