use longhaul_socket::{AsyncSocket, Delivery, ErrorCode, Kind, Setting, Status};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use crate::support::*;

async fn async_pair(kind: Kind, settings: &[Setting]) -> (AsyncSocket, AsyncSocket) {
    let (listener, client) =
        (AsyncSocket::from(listener(kind, settings)), AsyncSocket::from(socket(kind, settings)));
    let (server, ()) =
        tokio::try_join!(listener.accept(), client.connect(listener.get_ref().local_addr().unwrap()))
            .unwrap();
    (client, server)
}

#[tokio::test]
async fn one_thread_echoes_more_than_the_buffers_hold() {
    let (client, server) = async_pair(Kind::Stream, &SMALL_BUFFERS).await;
    let echo = tokio::spawn(async {
        let (mut from, mut to) = tokio::io::split(server);
        tokio::io::copy(&mut from, &mut to).await?;
        to.shutdown().await
    });
    let ((mut reader, mut writer), data, mut echoed) =
        (tokio::io::split(client), pattern(1_000_000), Vec::new());
    let write = async {
        writer.write_all(&data).await?;
        writer.shutdown().await
    };
    let all = async { tokio::try_join!(write, reader.read_to_end(&mut echoed), async { echo.await? }) };
    timeout(TIMEOUT, all).await.unwrap().unwrap();
    assert!(echoed == data);
}

#[tokio::test]
async fn a_cancelled_receive_loses_no_message() {
    let ((client, server), mut buffer) = (async_pair(Kind::Messages, &[]).await, [0; 9]);
    assert!(timeout(BRIEFLY, server.recv_message(&mut buffer)).await.is_err());
    client.send_message(b"late", Delivery::default()).await.unwrap();
    client.close().await.unwrap();
    assert_eq!(client.get_ref().status(), Status::Closed);
    for expected in [4, 0] {
        assert_eq!(timeout(TIMEOUT, server.recv_message(&mut buffer)).await.unwrap().unwrap(), expected);
    }
}

#[tokio::test]
async fn cancelling_one_call_does_not_strand_another_in_the_same_task() {
    let ((client, server), mut buffers) = (async_pair(Kind::Stream, &[]).await, [[0]; 2]);
    let [kept, cancelled] = &mut buffers;
    let cancel_and_send = async {
        timeout(BRIEFLY, server.recv(cancelled)).await.unwrap_err();
        client.send(b"x").await
    };
    tokio::select! {
        biased;
        () = tokio::time::sleep(TIMEOUT) => panic!("the task was never woken"),
        outcome = async { tokio::try_join!(biased; server.recv(kept), cancel_and_send) } => assert_eq!(outcome.unwrap(), (1, 1)),
    }
}

#[tokio::test]
async fn a_refusal_reaches_the_task_that_connects() {
    let (listener, client) = (listener(Kind::Stream, &[]), AsyncSocket::from(socket(Kind::Messages, &[])));
    assert_eq!(code(client.connect(listener.local_addr().unwrap()).await), ErrorCode::Rejected);
}
