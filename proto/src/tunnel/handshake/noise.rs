//! The Noise IK handshake.

use snow::{Builder, HandshakeState};
use zeroize::Zeroizing;

use super::parameters::{Negotiated, TransportParameters};
use crate::Discard;
use crate::tunnel::config::PublicKey;
use crate::wire::SocketId;

const PATTERN: &str = "Noise_IK_25519_ChaChaPoly_SHA256";
/// Later versions may add to the payload, up to a message of this size.
const MAX_MESSAGE: usize = 512;

/// Ties a handshake to its lane, and to its cookie, so that a recorded hello is of no use with a fresh one.
pub(in crate::tunnel) struct Prologue(Vec<u8>);

impl Prologue {
    pub(in crate::tunnel) fn new(cookie: u32, dialer: SocketId, lane: usize) -> Self {
        Self(
            [b"longhaul tunnel", [cookie, dialer.0, lane as u32].map(u32::to_be_bytes).as_flattened()]
                .concat(),
        )
    }
}

/// A gateway's static private key.
pub(in crate::tunnel) struct Identity(Zeroizing<[u8; 32]>);

impl Identity {
    pub(in crate::tunnel) fn new(private_key: &[u8; 32]) -> Self {
        Self(Zeroizing::new(*private_key))
    }

    fn builder<'a>(&'a self, prologue: &'a Prologue) -> Result<Builder<'a>, snow::Error> {
        Builder::new(PATTERN.parse()?).prologue(&prologue.0)?.local_private_key(&*self.0)
    }
}

pub(in crate::tunnel) fn public_key(private_key: &[u8; 32]) -> PublicKey {
    x25519_dalek::x25519(*private_key, x25519_dalek::X25519_BASEPOINT_BYTES)
}

/// All that a finished handshake yields.
pub(in crate::tunnel) struct Established {
    pub(in crate::tunnel) ours: TransportParameters,
    pub(in crate::tunnel) theirs: TransportParameters,
    pub(in crate::tunnel) negotiated: Negotiated,
    pub(in crate::tunnel) is_dialler: bool,
    pub(in crate::tunnel) sending_secret: Zeroizing<[u8; 32]>,
    pub(in crate::tunnel) receiving_secret: Zeroizing<[u8; 32]>,
}

impl Established {
    fn new(state: &mut HandshakeState, ours: TransportParameters, theirs: TransportParameters) -> Self {
        let is_dialler = state.is_initiator();
        let (first, second) = state.dangerously_get_raw_split();
        let (sending, receiving) = if is_dialler { (first, second) } else { (second, first) };
        Self {
            ours,
            theirs,
            negotiated: Negotiated::between(&ours, &theirs),
            is_dialler,
            sending_secret: sending.into(),
            receiving_secret: receiving.into(),
        }
    }
}

fn write(state: &mut HandshakeState, parameters: &TransportParameters) -> Result<Vec<u8>, snow::Error> {
    let mut message = vec![0; MAX_MESSAGE];
    let len = state.write_message(parameters.emit().as_flattened(), &mut message)?;
    message.truncate(len);
    Ok(message)
}

/// A failure leaves the state as it was, so a forged message does no harm.
fn read(state: &mut HandshakeState, message: &[u8]) -> Result<TransportParameters, Discard> {
    let mut payload = [0; MAX_MESSAGE];
    let len = state.read_message(message, &mut payload).map_err(|_| Discard::Unauthentic)?;
    TransportParameters::parse(&payload[..len])
}

/// The side that dials, between its message and the answer.
pub(super) struct Initiator {
    state: Box<HandshakeState>,
    ours: TransportParameters,
    message: Vec<u8>,
}

impl Initiator {
    /// Fails only if the system has no randomness.
    pub(in crate::tunnel) fn new(
        identity: &Identity,
        peer: &PublicKey,
        prologue: &Prologue,
        ours: TransportParameters,
    ) -> Result<Self, snow::Error> {
        let mut state = Box::new(identity.builder(prologue)?.remote_public_key(peer)?.build_initiator()?);
        Ok(Self { message: write(&mut state, &ours)?, state, ours })
    }

    pub(in crate::tunnel) fn message(&self) -> &[u8] {
        &self.message
    }

    pub(in crate::tunnel) fn finish(&mut self, answer: &[u8]) -> Result<Established, Discard> {
        let theirs = read(&mut self.state, answer)?;
        Ok(Established::new(&mut self.state, self.ours, theirs))
    }
}

/// The side that was dialled, between the message and its answer.
pub(in crate::tunnel) struct Responder {
    state: HandshakeState,
    pub(in crate::tunnel) theirs: TransportParameters,
    pub(in crate::tunnel) peer: PublicKey,
}

impl Responder {
    pub(in crate::tunnel) fn new(
        identity: &Identity,
        prologue: &Prologue,
        message: &[u8],
    ) -> Result<Self, Discard> {
        let mut state =
            identity.builder(prologue).and_then(Builder::build_responder).map_err(|_| Discard::NoRoom)?;
        let theirs = read(&mut state, message)?;
        let peer =
            state.get_remote_static().and_then(|key| key.try_into().ok()).ok_or(Discard::Unauthentic)?;
        Ok(Self { state, theirs, peer })
    }

    pub(in crate::tunnel) fn answer(
        mut self,
        ours: TransportParameters,
    ) -> Result<(Vec<u8>, Established), Discard> {
        let message = write(&mut self.state, &ours).map_err(|_| Discard::NoRoom)?;
        Ok((message, Established::new(&mut self.state, ours, self.theirs)))
    }
}
