//! What is known about a flow besides its bytes.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::counters::Counted;
use crate::request::{Policy, Request, Target};
use crate::status::FlowDirection;

pub(crate) struct Details {
    pub(crate) peer: Option<Arc<str>>,
    pub(crate) target: Target,
    pub(crate) source: Option<SocketAddr>,
    pub(crate) label: Arc<str>,
    pub(crate) direction: FlowDirection,
    /// What judges the target of a flow from a peer.
    pub(crate) policy: Option<Arc<dyn Policy>>,
    /// The request for the remaining peers, should this one never answer.
    pub(crate) fallback: Option<Box<Request>>,
    /// Held until the far side has been told that its target has taken the flow.
    pub(crate) connecting: Option<Counted>,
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
            policy: None,
            fallback: None,
            connecting: None,
            _load: None,
        }
    }

    pub(super) fn permits(&self, address: SocketAddr) -> bool {
        self.policy.as_ref().is_none_or(|policy| policy.permits(address))
    }

    pub(super) fn permits_service(&self, name: &str) -> bool {
        self.policy.as_ref().is_some_and(|policy| policy.permits_service(name))
    }
}
