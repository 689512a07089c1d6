//! What is known about a flow besides its bytes.

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use crate::dispatcher::LaneTicket;
use crate::worker::quota::Quota;
use crate::{FlowDirection, Policy, Request, Target};

pub(in crate::worker) struct Details {
    pub(in crate::worker) peer: Option<Arc<str>>,
    pub(in crate::worker) target: Target,
    pub(in crate::worker) source: Option<SocketAddr>,
    pub(in crate::worker) label: Arc<str>,
    pub(in crate::worker) direction: FlowDirection,
    /// What judges the target of a flow from a peer.
    pub(in crate::worker) policy: Option<Arc<dyn Policy>>,
    /// The request for the remaining peers, should this one never answer.
    pub(in crate::worker) fallback: Option<Box<Request>>,
    pub(in crate::worker) quota: Option<Rc<Quota>>,
    /// Held until the far side has been told that its target has taken the flow.
    pub(in crate::worker) connecting: Option<Rc<()>>,
    pub(in crate::worker) _ticket: Option<LaneTicket>,
}

impl Details {
    pub(in crate::worker) fn bridged(
        target: &Target,
        source: Option<SocketAddr>,
        direction: FlowDirection,
    ) -> Self {
        let (target, label) = (target.clone(), "bridge".into());
        Self {
            peer: None,
            target,
            source,
            label,
            direction,
            policy: None,
            fallback: None,
            quota: None,
            connecting: None,
            _ticket: None,
        }
    }

    pub(super) fn permits(&self, address: SocketAddr) -> bool {
        self.policy.as_ref().is_none_or(|policy| policy.permits(address))
    }

    pub(super) fn permits_service(&self, name: &str) -> bool {
        self.policy.as_ref().is_some_and(|policy| policy.permits_service(name))
    }
}
