//! Seals and opens the packets of a session.

use std::collections::BTreeSet;

use ring::aead::{AES_256_GCM, Aad, Algorithm, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use ring::hkdf::{HKDF_SHA256, Prk};

use super::{Ack, HEADER_LEN, TransportParameters, USER, emit, words};

const SEQ_MASK: u32 = (1 << 31) - 1;

/// The subtypes of sealed control packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the specification's table has them")]
pub enum Control {
    Ack = 0x4C20,
    Ping,
    Challenge,
    Response,
    Skip,
    Repair,
    Close,
    SteeringProbe,
}

impl Control {
    /// Every subtype.
    pub const ALL: [Self; 8] = {
        use Control::*;
        [Ack, Ping, Challenge, Response, Skip, Repair, Close, SteeringProbe]
    };
}

/// A packet of the gateway's.
pub enum Opened {
    /// Its number and its plaintext.
    Data(u64, Vec<u8>),
    /// Its subtype and its body.
    Control(Control, Vec<u8>),
}

/// The keys of one direction in one epoch.
struct Epoch {
    data: LessSafeKey,
    control: LessSafeKey,
    next_secret: [u8; 32],
}

impl Epoch {
    fn new(cipher: &'static Algorithm, secret: &[u8; 32]) -> Self {
        let expand = |label: &str| {
            let (mut bytes, secret) = ([0; 32], Prk::new_less_safe(HKDF_SHA256, secret));
            let outcome =
                secret.expand(&[label.as_bytes()], HKDF_SHA256).and_then(|okm| okm.fill(&mut bytes));
            outcome.map(|()| bytes).expect("32 bytes are one block")
        };
        let key =
            |label| LessSafeKey::new(UnboundKey::new(cipher, &expand(label)).expect("32 bytes are a key"));
        Self {
            data: key("longhaul data"),
            control: key("longhaul control"),
            next_secret: expand("longhaul next"),
        }
    }

    fn next(&self) -> Self {
        Self::new(self.data.algorithm(), &self.next_secret)
    }
}

/// One lane's session.
pub struct Session {
    /// What we said in the handshake.
    pub ours: TransportParameters,
    /// What the gateway said.
    pub theirs: TransportParameters,
    /// One past the highest data packet that we have opened.
    pub frontier: u64,
    /// The numbers below it that we have neither opened nor been told to skip.
    pub missing: BTreeSet<u64>,
    /// For the next control packet.
    pub counter: u64,
    sending: (u16, Epoch),
    /// Every epoch so far.
    receiving: Vec<Epoch>,
}

impl Session {
    pub(super) fn new(
        ours: TransportParameters,
        theirs: TransportParameters,
        sending: [u8; 32],
        receiving: [u8; 32],
    ) -> Self {
        let cipher = if ours.features & theirs.features & 1 == 1 { &AES_256_GCM } else { &CHACHA20_POLY1305 };
        let (sending, receiving) = ((0, Epoch::new(cipher, &sending)), vec![Epoch::new(cipher, &receiving)]);
        Self { ours, theirs, frontier: 0, missing: BTreeSet::new(), counter: 0, sending, receiving }
    }

    /// Whether both sides offered extensible frames.
    pub fn is_extensible(&self) -> bool {
        self.ours.features & self.theirs.features & TransportParameters::EXTENSIBLE_FRAMES != 0
    }

    /// Moves on to our next epoch.
    pub fn rotate(&mut self) {
        self.sending = (self.sending.0.wrapping_add(1), self.sending.1.next());
    }

    /// The newest of the gateway's epochs that we have opened.
    pub fn their_epoch(&self) -> u16 {
        (self.receiving.len() - 1) as u16
    }

    /// The sequence number of our data packet `number`.
    pub fn sequence(&self, number: u64) -> u32 {
        self.ours.initial_seq.wrapping_add(number as u32) & SEQ_MASK
    }

    /// Seals data packet `number`.
    pub fn data(&self, number: u64, repairs_may_follow: bool, plaintext: &[u8]) -> Vec<u8> {
        let (epoch, keys) = &self.sending;
        let header = [self.sequence(number), 0xC000_0000 + u32::from(*epoch), repairs_may_follow.into()];
        self.seal(&keys.data, header, number, plaintext)
    }

    /// Seals the next control packet.
    pub fn control(&mut self, control: Control, body: &[u8]) -> Vec<u8> {
        let ((epoch, keys), counter) = (&self.sending, self.counter % (1 << 48));
        self.counter = counter + 1;
        let header =
            [USER | control as u32, u32::from(*epoch) << 16 | (counter >> 32) as u32, counter as u32];
        self.seal(&keys.control, header, counter, body)
    }

    fn seal(&self, key: &LessSafeKey, [h0, h1, h2]: [u32; 3], number: u64, plaintext: &[u8]) -> Vec<u8> {
        let (header, mut body) = (emit(&[h0, h1, h2, self.theirs.socket_id]), plaintext.to_vec());
        key.seal_in_place_append_tag(nonce(number), Aad::from(&header), &mut body).expect("it is short");
        [header, body].concat()
    }

    /// `None` unless the gateway sealed it for this session.
    pub fn open(&mut self, datagram: &[u8]) -> Option<Opened> {
        let [h0, h1, h2, _] = words(datagram)?;
        if h0 > SEQ_MASK {
            let control = Control::ALL.into_iter().find(|&control| USER | control as u32 == h0)?;
            let counter = u64::from(h1 as u16) << 32 | u64::from(h2);
            let body = self.unseal((h1 >> 16) as u16, |keys| &keys.control, counter, datagram)?;
            if control == Control::Skip {
                self.record(u64::from_be_bytes(*body.first_chunk()?));
            }
            return Some(Opened::Control(control, body));
        }
        let ahead = h0.wrapping_sub(self.theirs.initial_seq).wrapping_sub(self.frontier as u32);
        let number = self.frontier.checked_add_signed(((ahead << 1).cast_signed() >> 1).into())?;
        let plaintext = self.unseal(h1 as u16, |keys| &keys.data, number, datagram)?;
        self.record(number);
        Some(Opened::Data(number, plaintext))
    }

    fn record(&mut self, number: u64) {
        self.missing.extend(self.frontier..number);
        self.missing.remove(&number);
        self.frontier = self.frontier.max(number + 1);
    }

    /// An ACK that tells the truth about packets, and nothing else.
    pub fn ack(&self) -> Ack {
        let next = self.missing.first().copied().unwrap_or(self.frontier);
        let ends = self.missing.iter().skip(1).chain([&self.frontier]);
        let ranges = self.missing.iter().zip(ends).map(|(hole, end)| [hole + 1 - next, end - hole - 1]);
        let ranges = ranges.filter(|&[_, len]| len > 0).map(|range| range.map(|word| word as u32));
        Ack { next, span: (self.frontier - next) as u32, ranges: ranges.take(64).collect(), ..Ack::default() }
    }

    fn unseal(
        &mut self,
        epoch: u16,
        key: fn(&Epoch) -> &LessSafeKey,
        number: u64,
        datagram: &[u8],
    ) -> Option<Vec<u8>> {
        let next =
            (usize::from(epoch) == self.receiving.len()).then(|| self.receiving.last().map(Epoch::next));
        let next = next.flatten();
        let keys = next.as_ref().or(self.receiving.get(usize::from(epoch)))?;
        let (header, mut body) = (Aad::from(&datagram[..HEADER_LEN]), datagram[HEADER_LEN..].to_vec());
        let len = key(keys).open_in_place(nonce(number), header, &mut body).ok()?.len();
        self.receiving.extend(next);
        body.truncate(len);
        Some(body)
    }
}

fn nonce(number: u64) -> Nonce {
    let mut bytes = [0; 12];
    bytes[4..].copy_from_slice(&number.to_be_bytes());
    Nonce::assume_unique_for_key(bytes)
}
