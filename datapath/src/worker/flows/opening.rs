//! The ways in which a flow begins.

use longhaul_proto::Failure;
use longhaul_proto::tunnel::MAX_LANES;
use socket2::Socket;

use super::resident::Resident;
use super::{Details, Flow, Flows, State};
use crate::counters::Counter;
use crate::request::End;
use crate::tcp::Leg;
use crate::worker::carriers::Carrier;
use crate::worker::{Context, Token};
use crate::{Cap, Reply, Services, Target};

impl Flows {
    /// The key that the next flow will get.
    pub(in crate::worker) fn next_key(&self) -> usize {
        self.flows.vacant_key()
    }

    fn insert(&mut self, carrier: Carrier, state: State, details: Details, context: &Context) -> usize {
        context.counters.add(Counter::FlowsOpened, 1);
        self.opened += 1;
        let key = self.flows.insert(Flow {
            id: self.opened * MAX_LANES as u64 + context.index as u64,
            began: context.now,
            details: Box::new(details),
            carrier,
            state,
            is_awake: false,
            is_starved: false,
        });
        self.wake(key);
        key
    }

    /// A flow from a client here.
    pub(in crate::worker) fn adopt(
        &mut self,
        end: End,
        (cap, reply): (Option<Cap>, Option<Reply>),
        carrier: Carrier,
        details: Details,
        context: &mut Context,
    ) -> usize {
        let state = match end {
            End::Application(application) => State::Resident(Resident::new(application)),
            End::Socket(socket) => {
                let leg = Leg::adopt(socket, Token::Flow(self.next_key()), cap, context);
                match reply {
                    Some(reply) => State::Confirming(leg, reply),
                    None => State::Open(leg),
                }
            }
        };
        self.insert(carrier, state, details, context)
    }

    /// A flow to the target in `details`, whose policy judges the very addresses that would be dialled.
    pub(in crate::worker) fn dial(
        &mut self,
        carrier: Carrier,
        details: Details,
        services: Option<&dyn Services>,
        context: &mut Context,
    ) -> usize {
        let target = details.target.clone();
        let key = self.insert(carrier, State::Resolving, details, context);
        let flow = &mut self.flows[key];
        let id = flow.id;
        match (&target, target.service()) {
            (_, Some(name)) => flow.state = flow.open_service(key, name, services, context),
            (Target::Address(address), _) => {
                flow.state = State::connecting(key, &flow.details, Ok(vec![*address]), context)
            }
            (Target::Name(name), _) => {
                let answer = context.callback(move |worker, addresses| {
                    if let Some(flow) = worker.flows.resume(key, id) {
                        flow.state = State::connecting(key, &flow.details, addresses, &mut worker.context);
                    }
                });
                match &flow.details.peer {
                    Some(peer) => context.resolver.resolve_for(peer, name.clone(), answer),
                    None => context.resolver.resolve(name.clone(), answer),
                }
            }
        }
        key
    }

    /// Wakes the flow that has asked the control plane, if it still waits. Its key may have been reused.
    fn resume(&mut self, key: usize, id: u64) -> Option<&mut Flow> {
        self.wake(key);
        self.flows.get_mut(key).filter(|flow| flow.id == id && matches!(flow.state, State::Resolving))
    }
}

impl Flow {
    fn open_service(
        &self,
        key: usize,
        name: &str,
        services: Option<&dyn Services>,
        context: &mut Context,
    ) -> State {
        if !self.details.permits_service(name) {
            return State::denied(&self.details.target, context);
        }
        let (Some(services), Some(peer)) = (services, &self.details.peer) else {
            return State::Failed(Failure::Refused);
        };
        if let Some(application) = services.application(name) {
            return State::Resident(Resident::new(application));
        }
        let id = self.id;
        let answer = context.callback(move |worker, socket: Result<Socket, Failure>| {
            if let Some(flow) = worker.flows.resume(key, id) {
                let adopt =
                    |socket| State::Open(Leg::adopt(socket, Token::Flow(key), None, &mut worker.context));
                flow.state = socket.map_or_else(State::Failed, adopt);
            }
        });
        services.connect(peer, name, answer);
        State::Resolving
    }
}
