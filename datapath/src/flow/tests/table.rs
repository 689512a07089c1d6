//! The flow table: how flows begin, and who may end them.

use std::io::Write;
use std::net::SocketAddr;

use super::*;
use crate::command::Lookup;
use crate::counters::Gauge;
use crate::request::{Policy, Request};
use crate::status::FlowState;

const OTHER_LANE: LaneId = LaneId { peer: PeerId(1), index: 0 };

struct Only(Option<SocketAddr>);

impl Policy for Only {
    fn permits(&self, target: SocketAddr) -> bool {
        self.0 == Some(target)
    }

    fn permits_service(&self, _name: &str) -> bool {
        false
    }
}

impl Rig {
    pub(super) fn states(&self) -> Vec<FlowState> {
        self.flows.list(self.runtime.now).iter().map(|flow| flow.state).collect()
    }

    fn dial(&mut self, lane: LaneId, target: &str, allowed: SocketAddr) -> usize {
        let details = Details { policy: Some(Arc::new(Only(Some(allowed)))), ..details(target) };
        self.flows.dial(on(lane), details, None, &mut self.runtime)
    }

    /// The flow that has asked for a name.
    pub(super) fn asker(&self) -> crate::command::FlowRef {
        let Some(Command::Resolved(Lookup::Flow(flow), _)) = self.commands.take() else { panic!("none has") };
        flow
    }
}

pub(super) fn target() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

#[test]
fn a_late_answer_is_not_given_to_the_flow_that_has_taken_the_key() {
    let (mut rig, (_listener, address)) = (Rig::new(), target());
    let key = rig.dial(LANE, "first.test:1", address);
    let first = rig.asker();
    assert!(rig.flows.reset(first.id, &mut rig.runtime));
    rig.turn();
    assert!(!rig.flows.reset(first.id, &mut rig.runtime));

    assert_eq!(rig.dial(LANE, "second.test:1", address), key);
    rig.flows.on_resolved(first, Ok(vec![address]), &mut rig.runtime);
    rig.run_a_while();
    assert_eq!(rig.states(), [FlowState::Connecting]);
    rig.flows.on_resolved(rig.asker(), Ok(vec![address]), &mut rig.runtime);
    rig.run_until(|rig| rig.states() == [FlowState::Open]);
}

#[test]
fn the_policy_judges_the_addresses_of_a_name_and_open_flows_when_it_changes() {
    let (mut rig, (_listener, allowed), (_other, forbidden)) = (Rig::new(), target(), target());
    rig.dial(LANE, &forbidden.to_string(), allowed);
    rig.turn();
    for answer in [Ok(vec![forbidden]), Err(ErrorKind::NotFound.into())] {
        rig.dial(LANE, "name.test:1", allowed);
        rig.flows.on_resolved(rig.asker(), answer, &mut rig.runtime);
    }
    for lane in [LANE, OTHER_LANE] {
        rig.dial(lane, &allowed.to_string(), allowed);
    }
    rig.run_until(|rig| rig.states() == [FlowState::Open; 2]);
    assert_eq!(rig.stream.released, [Failure::NotAllowed, Failure::Refused, Failure::Refused].map(Some));

    let mut apply = |allowed| {
        let policy: Arc<dyn Policy> = Arc::new(Only(allowed));
        rig.flows.apply_policy(LANE.peer, &policy, &mut rig.runtime)
    };
    assert_eq!([apply(Some(allowed)), apply(None)], [0, 1]);
    rig.run_until(|rig| rig.states() == [FlowState::Open]);
}

#[test]
fn a_lane_that_goes_down_resets_its_own_flows_and_frees_their_load() {
    let (mut rig, load) = (Rig::new(), Gauge::default());
    let counted =
        || Details { _load: Some([load.count_one(), Gauge::default().count_one()]), ..details("target:1") };
    let (client, _) = rig.open(on(LANE), counted());
    let _other = rig.open(on(OTHER_LANE), counted());
    assert_eq!(rig.flows.cut_off(LANE, &mut rig.runtime), 1);
    rig.run_until(|rig| rig.flows.len() == 1);
    assert_eq!((read_to_end(&client), load.get()), ((vec![], true), 1));
}

#[test]
fn a_client_that_wants_a_reply_is_not_read_before_the_far_side_has_answered() {
    for (ending, expected) in [(None, "Ok(())"), (Some(Ending::Cut(Failure::Refused)), "Err(Refused)")] {
        let (mut rig, (mut client, socket)) = (Rig::new(), connection());
        let reply = Box::new(|outcome| format!("{outcome:?}").into_bytes());
        let key = rig.flows.adopt(
            End::Socket(socket),
            None,
            Some(reply),
            on(LANE),
            details("target:1"),
            &mut rig.runtime,
        );
        client.write_all(b"early").unwrap();
        rig.run_a_while();
        assert!(rig.stream.written.is_empty());

        rig.stream.is_accepted = ending.is_none();
        rig.stream.ending = ending;
        rig.flows.wake(key);
        rig.run_until(|rig| rig.stream.bytes() == b"early" || rig.flows.len() == 0);
        let mut answer = vec![0; expected.len()];
        client.read_exact(&mut answer).unwrap();
        assert_eq!((&answer[..], rig.flows.len()), (expected.as_bytes(), usize::from(ending.is_none())));
    }
}

#[test]
fn failing_over_returns_only_untouched_flows_and_resets_those_that_have_sent() {
    let mut rig = Rig::new();
    let mut open = |next: &str| {
        let fallback = Some(Box::new(Request { peers: [next.to_owned()].into(), ..Request::default() }));
        rig.open(on(LANE), Details { fallback, ..details("target:1") }).0
    };
    let (silent, mut has_sent, _with_nowhere_to_go) = (open("up"), open("up"), open("down"));
    has_sent.write_all(b"once").unwrap();
    rig.run_until(|rig| rig.stream.bytes() == b"once");
    let mut peers = rig.flows.fallback_peers(LANE);
    peers.sort();
    assert_eq!(peers, ["down", "up"]);

    let up = ["up".to_owned()];
    assert!(rig.flows.fail_over(LANE, &up, |_| true, &mut rig.runtime).is_empty());
    let rescued = rig.flows.fail_over(LANE, &up, |_| false, &mut rig.runtime);
    let [crate::request::PendingFlow { end: End::Socket(socket), .. }] = &rescued[..] else {
        panic!("one moves")
    };
    assert_eq!(socket.peer_addr().unwrap().as_socket(), silent.local_addr().ok());
    rig.run_until(|rig| rig.states() == [FlowState::Open]);
    assert_eq!(read_to_end(&has_sent), (vec![], true));
}

#[test]
fn ids_are_unique_across_workers_and_never_come_again() {
    let mut ids = Vec::new();
    for worker in [0, 1, 63] {
        let mut rig = Rig { flows: Flows::new(worker), ..Rig::new() };
        for _ in 0..3 {
            rig.open(on(LANE), details("target:1"));
            ids.push(rig.flows.list(rig.runtime.now)[0].id);
            rig.flows.evict(&|label, _| label == "bridge", &mut rig.runtime);
            rig.run_until(|rig| rig.flows.len() == 0);
        }
    }
    ids.sort_unstable();
    ids.dedup();
    assert_eq!(ids.len(), 9);
}
