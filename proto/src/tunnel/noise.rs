//! The Noise IK handshake, and what it carries.

use snow::{Builder, HandshakeState};
use zeroize::Zeroizing;

use super::PublicKey;
use super::keys::Cipher;
use crate::wire::{SeqNo, SocketId, words};
use crate::{Buffer, Discard, Packet};

const PATTERN: &str = "Noise_IK_25519_ChaChaPoly_SHA256";
const VERSION: u32 = 1;
const FEATURE_AES_HARDWARE: u32 = 1;
/// Later versions may add to the payload, up to a message of this size.
const MAX_MESSAGE: usize = 512;

/// Ties a handshake to its lane, and to its cookie, so that a recorded hello is of no use with a fresh one.
pub(super) struct Prologue(Vec<u8>);

impl Prologue {
    pub(super) fn new(cookie: u32, dialer: SocketId, lane: usize) -> Self {
        Self(
            [b"longhaul tunnel", [cookie, dialer.0, lane as u32].map(u32::to_be_bytes).as_flattened()]
                .concat(),
        )
    }
}

/// A gateway's static private key.
pub(super) struct Identity(Zeroizing<[u8; 32]>);

impl Identity {
    pub(super) fn new(private_key: &[u8; 32]) -> Self {
        Self(Zeroizing::new(*private_key))
    }

    fn builder<'a>(&'a self, prologue: &'a Prologue) -> Result<Builder<'a>, snow::Error> {
        Builder::new(PATTERN.parse()?).prologue(&prologue.0)?.local_private_key(&*self.0)
    }
}

pub(super) fn public_key(private_key: &[u8; 32]) -> PublicKey {
    x25519_dalek::x25519(*private_key, x25519_dalek::X25519_BASEPOINT_BYTES)
}

/// The responder's answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Accepted = 0,
    /// The session that we have is fine, so there will be no new one.
    StillUp = 1,
    UnknownKey = 2,
    /// The versions have nothing in common, or the reason is one that we do not know.
    Incompatible = 3,
}

/// The payload of both handshake messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Greeting {
    pub(super) verdict: Verdict,
    /// Where the author wants this session's packets.
    pub(super) socket_id: SocketId,
    /// Where the author's data packets start.
    pub(super) initial_seq: SeqNo,
    /// Random, and new each time that the author starts.
    pub(super) instance: u32,
    /// The recipient's socket ID in the session that the author has now, or zero.
    pub(super) current: SocketId,
    /// KiB that the author will hold for its readers.
    pub(super) budget: u32,
    pub(super) workers: u32,
}

impl Greeting {
    fn emit(&self) -> [[u8; 4]; 9] {
        let features = if Cipher::has_aes_hardware() { FEATURE_AES_HARDWARE } else { 0 };
        let (verdict, seq) = (self.verdict as u32, self.initial_seq.word());
        [
            VERSION,
            features,
            verdict,
            self.socket_id.0,
            seq,
            self.instance,
            self.current.0,
            self.budget,
            self.workers,
        ]
        .map(u32::to_be_bytes)
    }

    /// Both sides speak the lower of their versions, and use the features that both have.
    fn parse(payload: &[u8]) -> Result<(Self, Cipher), Discard> {
        let [version, features, verdict, socket_id, seq, instance, current, budget, workers] =
            words(payload)?;
        let known = [Verdict::Accepted, Verdict::StillUp, Verdict::UnknownKey]
            .into_iter()
            .find(|&known| known as u32 == verdict);
        let greeting = Self {
            verdict: known.filter(|_| version >= VERSION).unwrap_or(Verdict::Incompatible),
            socket_id: Some(SocketId(socket_id)).filter(|id| id.is_valid()).ok_or(Discard::Malformed)?,
            initial_seq: SeqNo::new(seq),
            instance,
            current: SocketId(current),
            budget,
            workers,
        };
        let both_have_aes = Cipher::has_aes_hardware() && features & FEATURE_AES_HARDWARE != 0;
        Ok((greeting, if both_have_aes { Cipher::Aes256Gcm } else { Cipher::ChaCha20Poly1305 }))
    }
}

/// All that a finished handshake yields.
pub(super) struct Agreement {
    pub(super) ours: Greeting,
    pub(super) theirs: Greeting,
    pub(super) cipher: Cipher,
    pub(super) sending_secret: Zeroizing<[u8; 32]>,
    pub(super) receiving_secret: Zeroizing<[u8; 32]>,
}

impl Agreement {
    fn new(state: &mut HandshakeState, ours: Greeting, (theirs, cipher): (Greeting, Cipher)) -> Self {
        let (first, second) = state.dangerously_get_raw_split();
        let (sending, receiving) = if state.is_initiator() { (first, second) } else { (second, first) };
        Self { ours, theirs, cipher, sending_secret: sending.into(), receiving_secret: receiving.into() }
    }
}

fn write(state: &mut HandshakeState, greeting: &Greeting) -> Result<Vec<u8>, snow::Error> {
    let mut message = vec![0; MAX_MESSAGE];
    let len = state.write_message(greeting.emit().as_flattened(), &mut message)?;
    message.truncate(len);
    Ok(message)
}

/// A failure leaves the state as it was, so a forged message does no harm.
fn read(state: &mut HandshakeState, message: &[u8]) -> Result<(Greeting, Cipher), Discard> {
    let mut payload = [0; MAX_MESSAGE];
    let len = state.read_message(message, &mut payload).map_err(|_| Discard::Unauthentic)?;
    Greeting::parse(&payload[..len])
}

/// The side that dials, between its message and the answer.
pub(super) struct Initiator {
    state: Box<HandshakeState>,
    ours: Greeting,
    message: Vec<u8>,
}

impl Initiator {
    /// Fails only if the system has no randomness.
    pub(super) fn new(
        identity: &Identity,
        peer: &PublicKey,
        prologue: &Prologue,
        ours: Greeting,
    ) -> Result<Self, snow::Error> {
        let mut state = Box::new(identity.builder(prologue)?.remote_public_key(peer)?.build_initiator()?);
        Ok(Self { message: write(&mut state, &ours)?, state, ours })
    }

    pub(super) fn append_message<B: Buffer>(&self, packet: &mut Packet<B>) {
        packet.append(&self.message);
    }

    pub(super) fn finish(&mut self, answer: &[u8]) -> Result<Agreement, Discard> {
        let theirs = read(&mut self.state, answer)?;
        Ok(Agreement::new(&mut self.state, self.ours, theirs))
    }
}

/// The side that was dialled, between the message and its answer.
pub(super) struct Responder {
    state: HandshakeState,
    theirs: (Greeting, Cipher),
    pub(super) peer: PublicKey,
}

impl Responder {
    pub(super) fn new(identity: &Identity, prologue: &Prologue, message: &[u8]) -> Result<Self, Discard> {
        let mut state =
            identity.builder(prologue).and_then(Builder::build_responder).map_err(|_| Discard::NoRoom)?;
        let theirs = read(&mut state, message)?;
        let peer =
            state.get_remote_static().and_then(|key| key.try_into().ok()).ok_or(Discard::Unauthentic)?;
        Ok(Self { state, theirs, peer })
    }

    pub(super) fn greeting(&self) -> &Greeting {
        &self.theirs.0
    }

    pub(super) fn answer(mut self, ours: Greeting) -> Result<(Vec<u8>, Agreement), Discard> {
        let message = write(&mut self.state, &ours).map_err(|_| Discard::NoRoom)?;
        Ok((message, Agreement::new(&mut self.state, ours, self.theirs)))
    }
}
