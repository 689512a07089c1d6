//! What sealed packets hold.

use super::emit;

/// The kinds of stream frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the specification's table has them")]
pub enum Kind {
    Open = 1,
    Data,
    Finish,
    Reset,
    Credit,
    Accept,
}

impl Kind {
    /// Every kind.
    pub const ALL: [Self; 6] =
        [Self::Open, Self::Data, Self::Finish, Self::Reset, Self::Credit, Self::Accept];
}

/// A stream frame.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs, reason = "the specification has them")]
pub struct Frame<'a> {
    pub kind: Kind,
    pub stream: u64,
    pub offset: u64,
    pub body: &'a [u8],
}

impl<'a> Frame<'a> {
    /// Its header and its body. Numbers lose the bits that do not fit.
    pub fn emit(&self) -> Vec<u8> {
        let (stream, offset, len) =
            (self.stream.to_be_bytes(), self.offset.to_be_bytes(), self.body.len() as u16);
        [&[self.kind as u8], &stream[2..], &offset[1..], &len.to_be_bytes(), self.body].concat()
    }

    /// The frames in a plaintext of the gateway's.
    ///
    /// # Panics
    ///
    /// If they are not as specified.
    pub fn all(mut plaintext: &'a [u8]) -> impl Iterator<Item = Self> {
        let number = |bytes: &[u8]| bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
        std::iter::from_fn(move || {
            let kind = Kind::ALL[usize::from(plaintext.first()?.checked_sub(1)?)];
            let (header, rest) = plaintext.split_at(16);
            let body;
            (body, plaintext) = rest.split_at(number(&header[14..]) as usize);
            Some(Self { kind, stream: number(&header[1..7]), offset: number(&header[7..14]), body })
        })
    }
}

/// The body of an ACK.
#[derive(Clone, Debug, Default)]
#[allow(missing_docs, reason = "the specification's table has them, in this order")]
pub struct Ack {
    pub next: u64,
    pub span: u32,
    pub arrived: u64,
    pub delay: u32,
    pub ping: u64,
    pub marked: u32,
    pub rebuilt: u32,
    pub budget: u32,
    pub epoch: u32,
    pub ranges: Vec<[u32; 2]>,
}

impl Ack {
    /// As it is sealed.
    pub fn emit(&self) -> Vec<u8> {
        let long = |number: u64| [(number >> 32) as u32, number as u32];
        let counts = [self.marked, self.rebuilt, self.budget, self.epoch, self.ranges.len() as u32];
        let (next, arrived, ping) = (long(self.next), long(self.arrived), long(self.ping));
        emit(
            &[&next[..], &[self.span], &arrived, &[self.delay], &ping, &counts, self.ranges.as_flattened()]
                .concat(),
        )
    }
}
