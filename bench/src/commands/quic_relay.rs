//! A TCP relay over one QUIC connection with quinn's BBR: a rival in `compare`.

use std::fs;
use std::net::{SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use quinn::congestion::BbrConfig;
use quinn::rustls::RootCertStore;
use quinn::rustls::pki_types::PrivatePkcs8KeyDer;
use quinn::{
    ClientConfig, Endpoint, EndpointConfig, Incoming, RecvStream, SendStream, ServerConfig, TokioRuntime,
    TransportConfig,
};
use socket2::SockRef;
use tokio::io;
use tokio::net::{TcpListener, TcpStream};

const SERVER_NAME: &str = "relay.test";
const UDP_BUFFER_BYTES: usize = 16 << 20;
const CHUNK_BYTES: usize = 256 << 10;

#[derive(clap::Args)]
pub(crate) struct Options {
    mode: Mode,
    listen: SocketAddr,
    to: SocketAddr,
    /// The flow-control and send windows, in bytes
    window: u32,
    /// Written by the end that accepts QUIC, and trusted by the other
    certificate: PathBuf,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Mode {
    TcpToQuic,
    QuicToTcp,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    match options.mode {
        Mode::TcpToQuic => runtime.block_on(tcp_to_quic(options)),
        Mode::QuicToTcp => runtime.block_on(quic_to_tcp(options)),
    }
}

async fn tcp_to_quic(options: &Options) -> Result<()> {
    let mut roots = RootCertStore::empty();
    roots.add(fs::read(&options.certificate)?.into())?;
    let mut config = ClientConfig::with_root_certificates(Arc::new(roots))?;
    config.transport_config(transport(options.window));
    let endpoint = endpoint(SocketAddr::from(([0; 4], 0)), None)?;
    let connection = endpoint.connect_with(config, options.to, SERVER_NAME)?.await?;

    let listener = TcpListener::bind(options.listen).await?;
    loop {
        let (tcp, _) = listener.accept().await?;
        tokio::spawn(relay(tcp, connection.open_bi().await?));
    }
}

async fn quic_to_tcp(options: &Options) -> Result<()> {
    let identity = rcgen::generate_simple_self_signed([SERVER_NAME.to_owned()])?;
    fs::write(&options.certificate, identity.cert.der())?;
    let key = PrivatePkcs8KeyDer::from(identity.signing_key.serialize_der());
    let mut config = ServerConfig::with_single_cert(vec![identity.cert.der().clone()], key.into())?;
    config.transport_config(transport(options.window));

    let endpoint = endpoint(options.listen, Some(config))?;
    while let Some(incoming) = endpoint.accept().await {
        tokio::spawn(serve(incoming, options.to));
    }
    Ok(())
}

async fn serve(incoming: Incoming, target: SocketAddr) -> Result<()> {
    let connection = incoming.await?;
    loop {
        let stream = connection.accept_bi().await?;
        tokio::spawn(relay(TcpStream::connect(target).await?, stream));
    }
}

async fn relay(mut tcp: TcpStream, (send, receive): (SendStream, RecvStream)) -> Result<()> {
    tcp.set_nodelay(true)?;
    let mut quic = io::join(receive, send);
    if io::copy_bidirectional_with_sizes(&mut tcp, &mut quic, CHUNK_BYTES, CHUNK_BYTES).await.is_err() {
        // Merely dropped, the stream would go on to deliver its whole window.
        quic.writer_mut().reset(0_u8.into())?;
    }
    Ok(())
}

fn endpoint(address: SocketAddr, server: Option<ServerConfig>) -> io::Result<Endpoint> {
    let socket = UdpSocket::bind(address)?;
    SockRef::from(&socket).set_recv_buffer_size(UDP_BUFFER_BYTES)?;
    SockRef::from(&socket).set_send_buffer_size(UDP_BUFFER_BYTES)?;
    Endpoint::new(EndpointConfig::default(), server, socket, Arc::new(TokioRuntime))
}

fn transport(window: u32) -> Arc<TransportConfig> {
    let mut transport = TransportConfig::default();
    transport.congestion_controller_factory(Arc::new(BbrConfig::default()));
    transport.stream_receive_window(window.into()).send_window(window.into());
    Arc::new(transport)
}
