//! Both sides of the four steps that lead to a session.

use snow::{Builder, HandshakeState};

use super::{HEADER_LEN, Key, Session, USER, emit, words};

const HANDSHAKE: u32 = 1 << 31;
const OFFER: u32 = u32::from_be_bytes(*b"LHt?");
const ANSWER: u32 = u32::from_be_bytes(*b"LHt!");
const HELLO: u32 = USER | 0x4C10;
const WELCOME: u32 = USER | 0x4C11;

/// The transport parameters, which are the payload of a Noise message.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs, reason = "the specification's table has them, in this order")]
pub struct TransportParameters {
    pub version: u32,
    pub features: u32,
    pub verdict: u32,
    pub socket_id: u32,
    pub initial_seq: u32,
    pub instance: u32,
    pub current: u32,
    pub budget: u32,
    pub workers: u32,
}

impl TransportParameters {
    /// The feature bit for options in the open frame and the rule for unknown frames.
    pub const EXTENSIBLE_FRAMES: u32 = 1 << 1;
    /// The feature bit for ECT counts in ACKs.
    pub const ECN_COUNTS: u32 = 1 << 2;
    /// The feature bits that never get a meaning.
    pub const RESERVED_FEATURES: u32 = 0x8080_8080;

    /// That of a gateway with one worker and no feature but AES, which has just started.
    pub fn new(socket_id: u32) -> Self {
        Self::from_words([1, 1, 0, socket_id, 0x7FFF_FFF0, socket_id, 0, 64 * 1024, 1])
    }

    /// The same, with an offer of extensible frames.
    #[must_use]
    pub fn extensible(self) -> Self {
        Self { features: self.features | Self::EXTENSIBLE_FRAMES, ..self }
    }

    /// From the nine words.
    pub fn from_words(words: [u32; 9]) -> Self {
        let [version, features, verdict, socket_id, initial_seq, instance, current, budget, workers] = words;
        Self { version, features, verdict, socket_id, initial_seq, instance, current, budget, workers }
    }

    /// The nine words.
    pub fn words(self) -> [u32; 9] {
        let Self { version, features, verdict, socket_id, initial_seq, instance, current, budget, workers } =
            self;
        [version, features, verdict, socket_id, initial_seq, instance, current, budget, workers]
    }

    fn write(self, noise: &mut HandshakeState) -> Vec<u8> {
        let mut message = [0; 256];
        let len = noise.write_message(&emit(&self.words()), &mut message).expect("it is our turn");
        message[..len].to_vec()
    }

    fn read(noise: &mut HandshakeState, message: &[u8]) -> Option<Self> {
        let mut payload = [0; 256];
        let len = noise.read_message(message, &mut payload).ok()?;
        words(&payload[..len]).map(Self::from_words)
    }
}

/// Step 1.
pub fn cookie_request(socket_id: u32, lane: u32) -> Vec<u8> {
    emit(&[HANDSHAKE, OFFER, 0, 0, 4, 2, 0, 0, lane, 1, socket_id, 0, 0, 0, 0, 0])
}

/// Step 2, if `request` is step 1.
pub fn cookie_reply(request: &[u8], cookie: u32) -> Option<Vec<u8>> {
    let mut words = words::<16>(request).filter(|words| words[..2] == [HANDSHAKE, OFFER])?;
    (words[1], words[3], words[11]) = (ANSWER, words[10], cookie);
    Some(emit(&words))
}

/// The cookie, if `reply` is step 2.
pub fn cookie_in(reply: &[u8]) -> Option<u32> {
    words::<16>(reply).filter(|words| words[..2] == [HANDSHAKE, ANSWER]).map(|words| words[11])
}

/// Whether `datagram` is step 2 or step 4.
pub fn is_handshake_reply(datagram: &[u8]) -> bool {
    matches!(words(datagram), Some([HANDSHAKE | WELCOME]))
}

/// The dialler's side if `listener` is given.
fn noise(private: &Key, listener: Option<&Key>, cookie_id_and_lane: [u32; 3]) -> HandshakeState {
    let prologue = [b"longhaul tunnel", &emit(&cookie_id_and_lane)[..]].concat();
    let build = || {
        let builder = Builder::new("Noise_IK_25519_ChaChaPoly_SHA256".parse()?);
        let builder = builder.prologue(&prologue)?.local_private_key(private)?;
        match listener {
            Some(listener) => builder.remote_public_key(listener)?.build_initiator(),
            None => builder.build_responder(),
        }
    };
    build().expect("snow has this protocol")
}

/// A dialler that waits for step 4.
pub struct Hello {
    /// Step 3.
    pub datagram: Vec<u8>,
    noise: HandshakeState,
    ours: TransportParameters,
}

impl Hello {
    /// `cookie` must have been asked for with the greeting's socket ID.
    pub fn new(private: &Key, listener: &Key, cookie: u32, lane: u32, ours: TransportParameters) -> Self {
        let mut noise = noise(private, Some(listener), [cookie, ours.socket_id, lane]);
        let datagram = [emit(&[HELLO, lane, 0, 0, cookie, ours.socket_id]), ours.write(&mut noise)].concat();
        Self { datagram, noise, ours }
    }

    /// The candidate, if `reply` is a welcome that accepts us.
    pub fn finish(&mut self, reply: &[u8]) -> Option<Session> {
        words::<4>(reply).filter(|header| header[0] == WELCOME)?;
        let theirs = TransportParameters::read(&mut self.noise, &reply[HEADER_LEN..])?;
        let (sending, receiving) = self.noise.dangerously_get_raw_split();
        (theirs.verdict == 0).then(|| Session::new(self.ours, theirs, sending, receiving))
    }
}

/// Step 4 and its candidate, if `hello` is a step 3 that we can read.
pub fn welcome(private: &Key, hello: &[u8], ours: TransportParameters) -> Option<(Vec<u8>, Session)> {
    let [_, lane, _, _, cookie, dialler] = words(hello).filter(|words| words[0] == HELLO)?;
    let mut noise = noise(private, None, [cookie, dialler, lane]);
    let theirs = TransportParameters::read(&mut noise, &hello[HEADER_LEN + 8..])?;
    let datagram = [emit(&[WELCOME, 0, 0, dialler]), ours.write(&mut noise)].concat();
    let (receiving, sending) = noise.dangerously_get_raw_split();
    Some((datagram, Session::new(ours, theirs, sending, receiving)))
}
