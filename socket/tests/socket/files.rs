use std::fs::File;
use std::io::{Cursor, Write};
use std::thread;

use longhaul_socket::{ErrorCode, Kind};

use crate::support::*;

#[test]
fn part_of_a_file_goes_from_one_offset_to_another() {
    let ((client, server), data) = (pair(Kind::Stream, &[]), pattern(1_000_000));
    let (mut source, mut copy) = (tempfile::tempfile().unwrap(), Cursor::new(Vec::new()));
    source.write_all(&data).unwrap();
    let (mut from, mut to) = (1000, 5);
    assert_eq!(client.send_file(&mut source, &mut from, 600_000).unwrap(), 600_000);
    assert_eq!(client.send_file(&mut source, &mut from, u64::MAX).unwrap(), 399_000);
    drop(client);
    assert_eq!(server.recv_file(&mut copy, &mut to, 900_000).unwrap(), 900_000);
    assert_eq!(code(server.recv_file(&mut copy, &mut to, 900_000)), ErrorCode::ConnectionLost);
    assert_eq!((from, to), (1_000_000, 999_005));
    assert!(copy.get_ref()[5..] == data[1000..]);
}

#[test]
fn a_receiver_that_cannot_write_stops_the_sender_once() {
    let (client, server) = pair(Kind::Stream, &SMALL_BUFFERS);
    thread::scope(|scope| {
        let sender =
            scope.spawn(|| client.send_file(&mut File::open("/dev/zero").unwrap(), &mut 0, u64::MAX));
        let error = server
            .recv_file(&mut File::options().write(true).open("/dev/full").unwrap(), &mut 0, 1000)
            .unwrap_err();
        assert_eq!((error.code(), error.raw_os_error()), (ErrorCode::Write, Some(nix::libc::ENOSPC)));
        assert_eq!(code(sender.join().unwrap()), ErrorCode::Peer);
    });
    assert_eq!(client.send(&[]).unwrap(), 0);
    drop(server);
}

#[test]
fn files_that_cannot_be_used_have_their_own_codes() {
    let (client, _server) = pair(Kind::Stream, &[]);
    let mut pipe = File::from(std::os::fd::OwnedFd::from(std::io::pipe().unwrap().0));
    assert_eq!(code(client.send_file(&mut pipe, &mut 1, 1)), ErrorCode::ReadOffset);
    assert_eq!(code(client.recv_file(&mut pipe, &mut 1, 1)), ErrorCode::WriteOffset);
    assert_eq!(
        code(client.send_file(&mut File::options().write(true).open("/dev/null").unwrap(), &mut 0, 1)),
        ErrorCode::Read
    );
    assert_eq!(code(socket(Kind::Stream, &[]).send_file(&mut pipe, &mut 0, 1)), ErrorCode::NotConnected);
    assert_eq!(code(socket(Kind::Messages, &[]).recv_file(&mut pipe, &mut 0, 1)), ErrorCode::IsMessages);
}
