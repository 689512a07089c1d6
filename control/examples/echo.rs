//! An async echo server, and a client of it: `cargo run -p longhaul-control --features tokio --example echo`

use std::error::Error;

use longhaul_control::socket::{AsyncSocket, Kind, Socket};
use tokio::io::{self, AsyncReadExt, AsyncWriteExt};

async fn serve(listener: AsyncSocket) {
    while let Ok(connection) = listener.accept().await {
        tokio::spawn(async {
            let (mut from, mut to) = io::split(connection);
            io::copy(&mut from, &mut to).await?;
            to.shutdown().await
        });
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let listener = Socket::new(Kind::Stream)?;
    listener.bind("127.0.0.1:0".parse()?)?;
    listener.listen(128)?;
    let address = listener.local_addr()?;
    tokio::spawn(serve(listener.into()));

    let (mut client, mut reply) = (AsyncSocket::from(Socket::new(Kind::Stream)?), String::new());
    client.connect(address).await?;
    client.write_all(b"hello over UDT").await?;
    client.shutdown().await?;
    client.read_to_string(&mut reply).await?;
    println!("{address} says: {reply}");
    Ok(client.close().await?)
}
