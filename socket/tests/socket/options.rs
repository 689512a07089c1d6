use std::io::{Read, Write};
use std::time::{Duration, Instant};

use longhaul_socket::{Congestion, ErrorCode, Kind, Setting, Socket};

use crate::support::*;

#[test]
fn defaults_and_rounding_are_libudts() {
    let options = Socket::new(Kind::Stream).unwrap().options();
    assert_eq!((options.mss, options.flight_limit, options.linger), (1500, 25_600, Duration::from_secs(180)));
    assert_eq!([options.send_buffer(), options.receive_buffer()], [12_058_624; 2]);
    assert!(
        options.blocking_send && options.blocking_receive && options.reuse_address && !options.rendezvous
    );
    assert_eq!((options.send_timeout, options.receive_timeout, options.max_bandwidth), (None, None, None));

    let options = socket(
        Kind::Stream,
        &[Setting::SendBuffer(3000), Setting::ReceiveBuffer(1), Setting::FlightLimit(1)],
    )
    .options();
    assert_eq!(
        (options.send_buffer(), options.receive_buffer(), options.flight_limit),
        (2 * 1472, 32 * 1472, 32)
    );
    let options =
        socket(Kind::Stream, &[Setting::FlightLimit(100), Setting::ReceiveBuffer(usize::MAX)]).options();
    assert_eq!(options.receive_buffer(), 100 * 1472);
}

#[test]
fn each_option_has_its_last_moment() {
    use ErrorCode::{AlreadyBound, AlreadyConnected};
    let (new, bound, (connected, _server)) =
        (socket(Kind::Stream, &[]), bound(Kind::Stream, &[]), pair(Kind::Stream, &[]));
    let (before_bind, any_time) = ([Some(AlreadyBound); 2], [None; 2]);
    for (setting, expected) in [
        (Setting::Mss(1000), before_bind),
        (Setting::SendBuffer(1), before_bind),
        (Setting::ReceiveBuffer(1), before_bind),
        (Setting::UdpSendBuffer(1), before_bind),
        (Setting::UdpReceiveBuffer(1), before_bind),
        (Setting::ReuseAddress(false), before_bind),
        (Setting::Congestion(Congestion::Model), [None, Some(AlreadyBound)]),
        (Setting::Rendezvous(true), [None, Some(AlreadyBound)]),
        (Setting::FlightLimit(64), [None, Some(AlreadyConnected)]),
        (Setting::PeerTimeout(TIMEOUT), [None, Some(AlreadyConnected)]),
        (Setting::BlockingSend(false), any_time),
        (Setting::BlockingReceive(false), any_time),
        (Setting::Linger(Duration::MAX), any_time),
        (Setting::SendTimeout(Some(Duration::MAX)), any_time),
        (Setting::ReceiveTimeout(None), any_time),
        (Setting::MaxBandwidth(u64::MAX.try_into().ok()), any_time),
    ] {
        new.set(setting.clone()).unwrap();
        let outcomes =
            [&bound, &connected].map(|socket| socket.set(setting.clone()).err().map(|error| error.code()));
        assert_eq!(outcomes, expected, "{setting:?}");
    }
    for setting in [
        Setting::Mss(75),
        Setting::FlightLimit(0),
        Setting::SendBuffer(0),
        Setting::ReceiveBuffer(0),
        Setting::PeerTimeout(BRIEFLY),
    ] {
        assert_eq!(code(new.set(setting)), ErrorCode::InvalidParameter);
    }
}

#[test]
fn an_accepted_socket_has_its_listeners_options_and_the_smaller_mss_wins() {
    let listener = listener(
        Kind::Stream,
        &[Setting::Mss(900), Setting::ReceiveTimeout(Some(BRIEFLY)), Setting::FlightLimit(50)],
    );
    let client = socket(Kind::Stream, &[]);
    client.connect(listener.local_addr().unwrap()).unwrap();
    let server = listener.accept().unwrap();
    assert_eq!(code(server.recv(&mut [0])), ErrorCode::TimedOut);
    server.set(Setting::BlockingReceive(false)).unwrap();
    assert_eq!(code(server.recv(&mut [0])), ErrorCode::ReceiveWouldBlock);
    let agreed = [&client, &server]
        .map(|end| end.statistics().unwrap().gauges)
        .map(|gauges| (gauges.mss, gauges.max_window));
    assert_eq!(agreed, [(900, 50); 2]);
}

#[test]
fn a_bandwidth_limit_can_be_set_and_lifted_while_connected() {
    let (mut client, mut server) = pair(Kind::Stream, &[]);
    client.set(Setting::MaxBandwidth(150_000.try_into().ok())).unwrap();
    let start = Instant::now();
    client.write_all(&pattern(8_000_000)).unwrap();
    server.read_exact(&mut [0; 21 * 1456]).unwrap();
    assert!(start.elapsed() >= Duration::from_millis(190));
    // At the limit, the rest would outlast the test's patience.
    client.set(Setting::MaxBandwidth(None)).unwrap();
    client.set(Setting::SendTimeout(Some(TIMEOUT * 3 / 4))).unwrap();
    client.wait_delivered().unwrap();
}
