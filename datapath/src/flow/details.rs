//! What is known about a flow besides its bytes.

use std::net::SocketAddr;
use std::sync::Arc;

use longhaul_proto::Instant;
use longhaul_proto::tunnel::Class;

use super::Permit;
use crate::counters::Counted;
use crate::request::{Policy, Request, Target};
use crate::status::FlowDirection;

pub(crate) struct Details {
    pub(crate) peer: Option<Arc<str>>,
    pub(crate) target: Target,
    pub(crate) source: Option<SocketAddr>,
    pub(crate) label: Arc<str>,
    pub(crate) direction: FlowDirection,
    pub(crate) class: Class,
    /// The tunnels that it has crossed to get here.
    pub(crate) hops: u8,
    /// What judges the target of a flow from a peer.
    pub(crate) policy: Option<Arc<dyn Policy>>,
    /// The request for the remaining peers, should this one never answer.
    pub(crate) fallback: Option<Box<Request>>,
    /// Held until the far side has been told that its target has taken the flow.
    pub(crate) connecting: Option<Permit>,
    /// Its part in the load of its lane, and of its peer.
    pub(crate) _load: Option<[Counted; 2]>,
}

impl Details {
    pub(crate) fn bridged(target: &Target, source: Option<SocketAddr>, direction: FlowDirection) -> Self {
        Self {
            peer: None,
            target: target.clone(),
            source,
            label: "bridge".into(),
            direction,
            class: Class::default(),
            hops: 0,
            policy: None,
            fallback: None,
            connecting: None,
            _load: None,
        }
    }

    pub(super) fn permits(&self, address: SocketAddr) -> bool {
        self.policy.as_ref().is_none_or(|policy| policy.permits(address))
    }

    pub(super) fn permits_lookup(&self, name: &str) -> bool {
        self.policy.as_ref().is_none_or(|policy| policy.permits_lookup(name))
    }

    /// The earliest time at which it may dial.
    pub(super) fn not_before(&self) -> Instant {
        self.connecting.as_ref().map_or(Instant::ZERO, |permit| permit.not_before)
    }

    /// `dialing` counts the flows of its peer that have their turn to dial.
    pub(super) fn may_take_descriptor(&self, dialing: usize) -> bool {
        let share = self.connecting.as_ref().and_then(|permit| permit.share.as_ref());
        share.is_none_or(|share| share.has_room(dialing))
    }

    pub(super) fn permits_service(&self, name: &str) -> bool {
        self.policy.as_ref().is_some_and(|policy| policy.permits_service(name))
    }
}
