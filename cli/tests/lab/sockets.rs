//! The socket library across a wire: through NATs, over XDP, and against stock libudt.

use std::io::{Read, Write};
use std::net::SocketAddr;
use std::sync::LazyLock;
use std::thread;
use std::time::Duration;

use longhaul_bench::libudt::Program;
use longhaul_bench::{Family, INTERFACE, Lab, PATIENCE, Process, Protocol, Site, require_root};
use longhaul_control::socket::{Congestion, Delivery, Kind, Setting, Socket, Stack};

use crate::support::{bare_lab, cases, emulated_lab, short_path};

const PORT: u16 = 9000;
const IN_ORDER: Delivery = Delivery { ttl: None, in_order: true };
/// libudt's echo gives a message that starts with this a time to live.
const MORTAL: u8 = 0xEE;

const ECHO_SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../bench/relay/udt_echo.cpp");

static ECHO: LazyLock<Program> = LazyLock::new(|| Program::compile(ECHO_SOURCE.as_ref()).unwrap());

/// What libudt does.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Role {
    Listen,
    Connect,
    Rendezvous,
}

/// The worker stays in the site, and so do the ports that it opens.
fn stack_in(site: &Site, xdp: bool) -> Stack {
    let builder = if xdp { Stack::builder().xdp(INTERFACE) } else { Stack::builder() };
    site.enter(|| Ok(builder.start()?)).unwrap()
}

fn bound(stack: &Stack, kind: Kind, rendezvous: bool) -> Socket {
    let socket = stack.socket(kind);
    let settings = [
        Setting::Rendezvous(rendezvous),
        Setting::Congestion(Congestion::Model),
        Setting::ReceiveTimeout(Some(PATIENCE)),
        Setting::Linger(PATIENCE),
    ];
    settings.into_iter().for_each(|setting| socket.set(setting).unwrap());
    socket.bind(SocketAddr::from(([0; 16], PORT))).unwrap();
    socket
}

/// Connects a socket of ours in site `a` with libudt's echo in site `b`.
fn meet_stock(
    lab: &Lab,
    stack: &Stack,
    kind: Kind,
    role: Role,
    family: Family,
    mss: u32,
) -> (Socket, Process) {
    let (program, socket) = (&*ECHO, bound(stack, kind, role == Role::Rendezvous));
    if role == Role::Connect {
        socket.listen(1).unwrap();
    }
    let (ours, theirs) = (lab.a.ip(family), lab.b.ip(family));
    let arguments = format!("{kind:?} {role:?} {mss} {theirs} {PORT} {ours} {PORT}").to_lowercase();
    let mut echo = program.spawn(&lab.b, arguments.split(' ')).unwrap();
    if role == Role::Connect {
        socket.set(Setting::BlockingReceive(false)).unwrap();
        let mut accepted = None;
        echo.wait_until_ready(|_| Ok(socket.accept().map(|socket| accepted = Some(socket)).is_ok())).unwrap();
        let accepted = accepted.unwrap();
        accepted.set(Setting::BlockingReceive(true)).unwrap();
        return (accepted, echo);
    }
    lab.b.wait_for_port(&mut echo, Protocol::Udp, PORT).unwrap();
    socket.connect(SocketAddr::new(theirs, PORT)).unwrap();
    (socket, echo)
}

/// No byte of it is the mortal mark.
fn message(number: usize, len: usize) -> Vec<u8> {
    (number..number + len).map(|index| (index % 199) as u8).collect()
}

fn next_message(socket: &Socket) -> Vec<u8> {
    let mut buffer = vec![0; 100_000];
    let len = socket.recv_message(&mut buffer).unwrap();
    buffer[..len].into()
}

cases!(libudt_echoes_across_loss:
    messages_to_a_listener(Kind::Messages, Role::Listen, Family::V4, 1500, false),
    messages_from_a_client_over_xdp(Kind::Messages, Role::Connect, Family::V6, 1500, true),
    messages_by_rendezvous_with_a_smaller_mss(Kind::Messages, Role::Rendezvous, Family::V4, 1000, true),
    a_stream_by_rendezvous_with_a_larger_mss(Kind::Stream, Role::Rendezvous, Family::V6, 1500, false),
);
fn libudt_echoes_across_loss(kind: Kind, role: Role, family: Family, mss: u32, xdp: bool) {
    let lab = emulated_lab(short_path().with_loss(0.01));
    let stack = stack_in(&lab.a, xdp);
    assert_eq!(stack.uses_xdp(), xdp);
    let (socket, echo) = meet_stock(&lab, &stack, kind, role, family, mss);
    let sizes = [1, 955, 956, 957, 1436, 1456, 1457, 20_000].repeat(12);
    let messages: Vec<_> = sizes.iter().enumerate().map(|(number, &len)| message(number, len)).collect();
    let before = lab.a.udp_counters().unwrap();
    if kind == Kind::Messages {
        messages.iter().for_each(|message| socket.send_message(message, IN_ORDER).unwrap());
        assert!(messages.iter().all(|message| next_message(&socket) == *message));
    } else {
        let (sent, mut echoed) = (messages.concat(), vec![0; sizes.iter().sum()]);
        (&socket).write_all(&sent).unwrap();
        (&socket).read_exact(&mut echoed).unwrap();
        assert!(echoed == sent);
    }
    let through_kernel = lab.a.udp_counters().unwrap().received - before.received;
    assert_eq!(through_kernel < 20, xdp, "{through_kernel}");
    // The echo succeeds only if it sees the connection end.
    socket.close().unwrap();
    echo.finish(PATIENCE).unwrap();
}

cases!(a_message_that_cannot_get_through_is_given_up:
    ours_to_a_listener(Role::Listen, true),
    ours_to_a_client(Role::Connect, true),
    a_listeners(Role::Listen, false),
    a_clients(Role::Connect, false),
);
fn a_message_that_cannot_get_through_is_given_up(role: Role, on_the_way_there: bool) {
    let lab = bare_lab();
    let (socket, _echo) = meet_stock(&lab, &stack_in(&lab.a, false), Kind::Messages, role, Family::V4, 1500);
    // The first byte of data follows 8 bytes of UDP and 16 of UDT.
    let rule = format!("udp length > 1000 @th,192,8 {MORTAL} drop");
    let site = if on_the_way_there { &lab.b } else { &lab.a };
    site.run(&format!(
        "nft table ip lab {{ chain sieve {{ type filter hook input priority 0 ; {rule} ; }} ; }}"
    ))
    .unwrap();

    for number in 0..10 {
        let (mut message, mut delivery) = (message(number, 4000), IN_ORDER);
        if number == 2 {
            message[0] = MORTAL;
            delivery.ttl = on_the_way_there.then_some(Duration::from_millis(100));
        }
        socket.send_message(&message, delivery).unwrap();
    }
    assert!(
        (0..10).filter(|&number| number != 2).all(|number| next_message(&socket) == message(number, 4000))
    );
    socket.send_message(b"still in step", IN_ORDER).unwrap();
    assert_eq!(next_message(&socket), b"still in step");
}

#[test]
fn a_rendezvous_crosses_two_nats() {
    require_root!();
    let lab = bare_lab();
    let routers = [&lab.a, &lab.b];
    let hosts = routers.map(|router| router.nat_for_new_host().unwrap());
    let [near, far] = hosts.each_ref().map(|host| bound(&stack_in(host, false), Kind::Stream, true));
    let [near_outside, far_outside] = routers.map(|router| SocketAddr::new(router.ip(Family::V4), PORT));
    let data = &message(0, 1_000_000);
    thread::scope(|scope| {
        for (mut socket, own, peer, delay) in
            [(&near, near_outside, far_outside, 0), (&far, far_outside, near_outside, 400)]
        {
            scope.spawn(move || {
                // The first side's openers die at the other's NAT.
                thread::sleep(Duration::from_millis(delay));
                socket.connect(peer).unwrap();
                assert_eq!(socket.local_addr().unwrap(), own);
                socket.write_all(data).unwrap();
                socket.finish().unwrap();
                let mut received = Vec::new();
                socket.read_to_end(&mut received).unwrap();
                assert!(received == *data);
            });
        }
    });
}
