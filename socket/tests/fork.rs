//! The socket library in a child of `fork`.

#[allow(dead_code, reason = "the other tests use the rest")]
#[path = "socket/support.rs"]
mod support;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc;

use longhaul_socket::{
    Congestion, CongestionControl, CustomMessage, Epoll, ErrorCode, Events, Kind, Setting, Stack, Status,
    select,
};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};

use crate::support::{any_port, code, listener, pair, socket, wait_until};

/// Runs `work` in a child, and fails if it panics or hangs.
fn in_child(work: impl FnOnce()) {
    // SAFETY: the child uses only the allocator, which glibc prepares for a fork, and the library under test.
    match unsafe { fork() }.unwrap() {
        ForkResult::Child => {
            let outcome = catch_unwind(AssertUnwindSafe(|| {
                set_pdeathsig(Signal::SIGKILL).unwrap();
                work();
            }));
            // SAFETY: it ends the child without running any more of the parent's code.
            unsafe { nix::libc::_exit(outcome.is_err().into()) }
        }
        ForkResult::Parent { child } => wait_until(|| {
            let status = waitpid(child, Some(WaitPidFlag::WNOHANG)).unwrap();
            assert!(matches!(status, WaitStatus::StillAlive | WaitStatus::Exited(_, 0)), "{status:?}");
            status != WaitStatus::StillAlive
        }),
    }
}

struct Unlimited;

impl CongestionControl for Unlimited {
    fn period(&self) -> std::time::Duration {
        Default::default()
    }

    fn window(&self) -> u64 {
        u64::MAX
    }
}

fn a_child_gets_a_global_stack_of_its_own() {
    let _parents = pair(Kind::Stream, &[]);
    in_child(|| {
        let (client, server) = pair(Kind::Stream, &[]);
        client.send(b"hello").unwrap();
        assert_eq!(server.recv(&mut [0; 8]).unwrap(), 5);
    });
}

fn what_a_child_inherits_fails_there_and_goes_on_in_the_parent() {
    let (controls, first_control) = mpsc::channel();
    let congestion = Congestion::custom(move |control| {
        controls.send(control).unwrap();
        Unlimited
    });
    let (client, server) = pair(Kind::Stream, &[Setting::Congestion(congestion)]);
    let control = first_control.recv().unwrap();
    let (listener, unbound) = (listener(Kind::Stream, &[]), socket(Kind::Stream, &[]));
    let (stack, epoll) = (Stack::builder().start().unwrap(), Epoll::new().unwrap());
    epoll.add(&server, Events::READ, 7).unwrap();
    let mut dropped_in_child = Some((stack, client));

    in_child(|| {
        let (stack, client) = dropped_in_child.take().unwrap();
        assert_eq!(code(unbound.bind(any_port())), ErrorCode::InvalidSocket);
        assert_eq!(code(stack.socket(Kind::Stream).bind(any_port())), ErrorCode::InvalidSocket);
        assert_eq!(code(listener.accept()), ErrorCode::InvalidSocket);
        assert_eq!(code(client.send(b"x")), ErrorCode::InvalidSocket);
        assert_eq!(code(server.recv(&mut [0])), ErrorCode::InvalidSocket);
        let message = CustomMessage { subtype: 1, info: 0, body: &[] };
        assert_eq!(code(control.send_custom_message(&message)), ErrorCode::InvalidSocket);
        assert_eq!(code(epoll.wait(&mut Vec::new(), None)), ErrorCode::InvalidEpoll);
        assert_eq!(select(&[(&server, Events::READ)], None), [Events::READ]);
        assert_eq!(server.status(), Status::Closed);
        stack.wait_for_lingering();
    });

    dropped_in_child.as_ref().unwrap().1.send(b"hello").unwrap();
    let mut events = Vec::new();
    epoll.wait(&mut events, None).unwrap();
    assert_eq!((events[0].token, server.recv(&mut [0; 8]).unwrap()), (7, 5));
}

/// A child holds copies of all descriptors, so it would keep the ports of other tests from being released. Hence
/// this program has one test.
#[test]
fn forking() {
    a_child_gets_a_global_stack_of_its_own();
    what_a_child_inherits_fails_there_and_goes_on_in_the_parent();
}
