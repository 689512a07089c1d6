use std::fmt::Debug;
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use longhaul_socket::{ErrorCode, Kind, Result, Setting, Socket};

/// Only a failure waits it out.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(60);
pub(crate) const BRIEFLY: Duration = Duration::from_millis(20);
/// Buffers of 32 packets, which a test can fill at once.
pub(crate) const SMALL_BUFFERS: [Setting; 2] =
    [Setting::SendBuffer(32 * 1472), Setting::ReceiveBuffer(32 * 1472)];

pub(crate) fn any_port() -> SocketAddr {
    "127.0.0.1:0".parse().unwrap()
}

pub(crate) fn socket(kind: Kind, settings: &[Setting]) -> Socket {
    let socket = Socket::new(kind).unwrap();
    let bounds = [
        Setting::SendTimeout(Some(TIMEOUT)),
        Setting::ReceiveTimeout(Some(TIMEOUT)),
        Setting::Linger(TIMEOUT),
    ];
    bounds.iter().chain(settings).for_each(|setting| socket.set(setting.clone()).unwrap());
    socket
}

pub(crate) fn bound(kind: Kind, settings: &[Setting]) -> Socket {
    let socket = socket(kind, settings);
    socket.bind(any_port()).unwrap();
    socket
}

pub(crate) fn listener(kind: Kind, settings: &[Setting]) -> Socket {
    let socket = bound(kind, settings);
    socket.listen(16).unwrap();
    socket
}

/// The client's end and the server's.
pub(crate) fn pair(kind: Kind, settings: &[Setting]) -> (Socket, Socket) {
    let (listener, client) = (listener(kind, settings), socket(kind, settings));
    client.connect(listener.local_addr().unwrap()).unwrap();
    (client, listener.accept().unwrap())
}

/// A port of ours that never answers.
pub(crate) fn silent_port() -> (UdpSocket, SocketAddr) {
    let socket = UdpSocket::bind(any_port()).unwrap();
    let address = socket.local_addr().unwrap();
    (socket, address)
}

/// Bytes in which a shift by whole packets or chunks shows.
pub(crate) fn pattern(len: usize) -> Vec<u8> {
    Vec::from_iter(0..251).repeat(len.div_ceil(251))[..len].to_vec()
}

/// Sends until the buffers at both ends are full, and returns how many bytes that took.
pub(crate) fn fill(sender: &Socket, receiver: &Socket) -> usize {
    sender.set(Setting::BlockingSend(false)).unwrap();
    let mut sent = 0;
    wait_until(|| {
        let is_receiver_full = receiver.statistics().unwrap().receive_room < 1456;
        let is_accounted_for = sender.unacknowledged() + receiver.unread() == sent;
        let outcome = sender.send(&[0; 16 * 1456]);
        sent += outcome.as_ref().unwrap_or(&0);
        is_receiver_full && is_accounted_for && outcome.is_err()
    });
    sender.set(Setting::BlockingSend(true)).unwrap();
    sent
}

#[track_caller]
pub(crate) fn code<T: Debug>(outcome: Result<T>) -> ErrorCode {
    outcome.unwrap_err().code()
}

#[track_caller]
pub(crate) fn wait_until(mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < TIMEOUT, "the condition never came true");
        std::thread::sleep(Duration::from_millis(1));
    }
}
