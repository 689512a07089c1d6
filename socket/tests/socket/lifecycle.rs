use std::io::{Read, Write};
use std::net::UdpSocket;
use std::thread;

use longhaul_socket::{Delivery, ErrorCode, Events, Kind, Setting, Stack, Status, select};

use crate::support::*;

#[test]
fn each_state_refuses_what_the_manual_says() {
    let (_silent, nobody) = silent_port();
    let new = socket(Kind::Stream, &[]);
    assert_eq!(new.status(), Status::Init);
    assert_eq!([code(new.listen(1)), code(new.local_addr())], [ErrorCode::NotBound; 2]);
    assert_eq!(code(new.accept()), ErrorCode::NotListening);
    assert_eq!(
        [
            code(new.send(b"x")),
            code(new.recv(&mut [0])),
            code(new.peer_addr()),
            code(new.statistics()),
            code(new.finish())
        ],
        [ErrorCode::NotConnected; 5]
    );
    assert_eq!(
        [code(new.send_message(b"x", Delivery::default())), code(new.recv_message(&mut [0]))],
        [ErrorCode::IsStream; 2]
    );
    assert_eq!(new.bind(nobody).unwrap_err().raw_os_error(), Some(nix::libc::EADDRINUSE));

    new.bind(any_port()).unwrap();
    assert_eq!((new.status(), code(new.bind(any_port()))), (Status::Opened, ErrorCode::AlreadyBound));
    assert_eq!([code(new.listen(0)), code(new.connect(any_port()))], [ErrorCode::InvalidParameter; 2]);
    assert_eq!(code(new.connect("[::1]:9".parse().unwrap())), ErrorCode::ConnectionSetup);

    (0..2).for_each(|_| new.listen(1).unwrap());
    new.set(Setting::BlockingReceive(false)).unwrap();
    assert_eq!((new.status(), code(new.accept())), (Status::Listening, ErrorCode::ReceiveWouldBlock));
    assert_eq!(code(new.connect(nobody)), ErrorCode::AlreadyConnected);

    new.close().unwrap();
    assert_eq!(new.status(), Status::Closed);
    assert_eq!(
        [code(new.close()), code(new.accept()), code(new.send(b"x")), code(new.local_addr())],
        [ErrorCode::InvalidSocket; 4]
    );

    let (client, _server) = pair(Kind::Messages, &[]);
    assert_eq!([code(client.listen(1)), code(client.connect(nobody))], [ErrorCode::AlreadyConnected; 2]);
    assert_eq!([code(client.send(b"x")), code(client.recv(&mut [0]))], [ErrorCode::IsMessages; 2]);

    let meeting = socket(Kind::Stream, &[Setting::Rendezvous(true)]);
    assert_eq!(code(meeting.connect(nobody)), ErrorCode::RendezvousNotBound);
    meeting.bind(any_port()).unwrap();
    assert_eq!([code(meeting.listen(1)), code(meeting.accept())], [ErrorCode::RendezvousCannotListen; 2]);
}

#[test]
fn a_socket_can_connect_again_after_silence_and_after_refusals() {
    let ((_silent, nobody), client) = (silent_port(), socket(Kind::Stream, &[]));
    assert_eq!((code(client.connect(nobody)), client.status()), (ErrorCode::NoServer, Status::Opened));

    let other_kind = listener(Kind::Messages, &[]);
    assert_eq!(code(client.connect(other_kind.local_addr().unwrap())), ErrorCode::Rejected);

    let (narrow, first) = (bound(Kind::Stream, &[]), socket(Kind::Stream, &[]));
    narrow.listen(1).unwrap();
    first.connect(narrow.local_addr().unwrap()).unwrap();
    assert_eq!(code(client.connect(narrow.local_addr().unwrap())), ErrorCode::Rejected);
    let _accepted = narrow.accept().unwrap();
    client.connect(narrow.local_addr().unwrap()).unwrap();

    // Closing the listener resets what it had not handed out, and nothing else.
    narrow.close().unwrap();
    assert_eq!((code(client.recv(&mut [0])), first.status()), (ErrorCode::ConnectionLost, Status::Connected));
}

#[test]
fn a_connect_in_the_background_reports_either_outcome() {
    let listener = listener(Kind::Stream, &[]);
    for (kind, expected, error) in
        [(Kind::Stream, Events::WRITE, None), (Kind::Messages, Events::all(), Some(ErrorCode::Rejected))]
    {
        let client = socket(kind, &[Setting::BlockingReceive(false)]);
        client.connect(listener.local_addr().unwrap()).unwrap();
        assert_eq!(select(&[(&client, Events::all())], Some(TIMEOUT)), [expected]);
        assert_eq!(client.take_error().map(|error| error.code()), error);
        assert!(!client.events().contains(Events::ERROR));
    }
}

#[test]
fn closing_wakes_the_threads_that_are_blocked() {
    let ((client, server), listener, (_silent, nobody)) =
        (pair(Kind::Stream, &SMALL_BUFFERS), listener(Kind::Stream, &[]), silent_port());
    let meeting = bound(Kind::Stream, &[Setting::Rendezvous(true)]);
    fill(&client, &server);
    client.set(Setting::Linger(BRIEFLY)).unwrap();
    thread::scope(|scope| {
        let transfers =
            [scope.spawn(|| code(client.send(b"x"))), scope.spawn(|| code(client.recv(&mut [0])))];
        let (accept, connect) =
            (scope.spawn(|| code(listener.accept())), scope.spawn(|| code(meeting.connect(nobody))));
        wait_until(|| meeting.status() == Status::Connecting);
        thread::sleep(BRIEFLY);
        [&client, &listener, &meeting].iter().for_each(|socket| socket.close().unwrap());
        for transfer in transfers {
            // The second code is for a thread that was slow to begin its call.
            assert!(matches!(transfer.join().unwrap(), ErrorCode::ConnectionLost | ErrorCode::InvalidSocket));
        }
        assert_eq!(
            [accept.join().unwrap(), connect.join().unwrap()],
            [ErrorCode::InvalidSocket, ErrorCode::ConnectionSetup]
        );
    });
}

#[test]
fn one_port_serves_a_listener_many_clients_and_a_rendezvous() {
    let (listener, far) = (listener(Kind::Stream, &[]), bound(Kind::Stream, &[Setting::Rendezvous(true)]));
    let port = listener.local_addr().unwrap();
    let sharing = |settings: &[Setting]| {
        let socket = socket(Kind::Stream, settings);
        socket.bind(port).map(|()| socket)
    };
    assert_eq!(code(sharing(&[]).unwrap().listen(1)), ErrorCode::DuplicateListener);
    assert_eq!(code(sharing(&[Setting::ReuseAddress(false)])), ErrorCode::UdpSocket);

    let near = sharing(&[Setting::Rendezvous(true), Setting::BlockingReceive(false)]).unwrap();
    near.connect(far.local_addr().unwrap()).unwrap();
    far.connect(port).unwrap();
    wait_until(|| near.status() == Status::Connected);
    let mut pairs = vec![(near, far)];
    for _ in 0..100 {
        let client = sharing(&[]).unwrap();
        client.connect(port).unwrap();
        pairs.push((client, listener.accept().unwrap()));
    }
    pairs.iter().zip(0..).for_each(|((near, _), number)| assert_eq!(near.send(&[number]).unwrap(), 1));
    for ((_, far), number) in pairs.iter().zip(0..) {
        let mut byte = [0];
        assert_eq!((far.recv(&mut byte).unwrap(), byte, far.peer_addr().unwrap()), (1, [number], port));
    }
}

#[test]
fn an_existing_udp_socket_is_adopted_and_its_port_is_freed_by_close() {
    // An address of this test's own, so that no other takes the port meanwhile.
    let udp = UdpSocket::bind("127.0.0.77:0").unwrap();
    let (address, listener, mut client) =
        (udp.local_addr().unwrap(), socket(Kind::Stream, &[]), socket(Kind::Stream, &[]));
    listener.bind_udp(udp).unwrap();
    listener.listen(1).unwrap();
    client.connect(address).unwrap();
    client.write_all(b"x").unwrap();
    listener.accept().unwrap().read_exact(&mut [0]).unwrap();
    listener.close().unwrap();

    let again = socket(Kind::Stream, &[Setting::ReuseAddress(false)]);
    again.bind(address).unwrap();
    again.close().unwrap();
    wait_until(|| UdpSocket::bind(address).is_ok());
}

#[test]
fn a_stack_of_ones_own_can_be_waited_for_before_it_stops() {
    let (listener, stack) = (listener(Kind::Stream, &[]), Stack::builder().start().unwrap());
    assert!(!stack.uses_xdp());
    let mut client = stack.socket(Kind::Stream);
    client.connect(listener.local_addr().unwrap()).unwrap();
    client.write_all(&pattern(2_000_000)).unwrap();
    client.set(Setting::BlockingSend(false)).unwrap();
    drop(client);
    stack.wait_for_lingering();
    drop(stack);
    assert_eq!(listener.accept().unwrap().read_to_end(&mut Vec::new()).unwrap(), 2_000_000);

    let error = Stack::builder().xdp("no-such-nic").start().unwrap_err();
    assert!(
        error.code() == ErrorCode::InvalidParameter && error.to_string().contains("no-such-nic"),
        "{error}"
    );
}
