//! What sealed packets hold.

use super::emit;

/// The kinds of stream frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the specification's table has them")]
pub enum Kind {
    Open,
    Data,
    Finish,
    Reset,
    Credit,
    Accept,
    Class,
    /// One that the specification does not define, by its code.
    Other(u8),
}

impl Kind {
    /// Every defined kind, in the order of their codes.
    pub const ALL: [Self; 7] =
        [Self::Open, Self::Data, Self::Finish, Self::Reset, Self::Credit, Self::Accept, Self::Class];

    /// The kind that `code` stands for.
    pub fn from_code(code: u8) -> Self {
        Self::ALL.into_iter().find(|kind| kind.code() == code).unwrap_or(Self::Other(code))
    }

    /// The first byte of its frames.
    pub fn code(self) -> u8 {
        match self {
            Self::Open => 1,
            Self::Data => 2,
            Self::Finish => 3,
            Self::Reset => 4,
            Self::Credit => 5,
            Self::Accept => 6,
            Self::Class => 0x81,
            Self::Other(code) => code,
        }
    }
}

/// Whether a frame kind or an option type is one of those that never get a meaning.
pub fn is_reserved(code: u8) -> bool {
    code % 16 == 10
}

/// An option of an open frame: its type and its value.
pub type OpenOption<'a> = (u8, &'a [u8]);

/// The type of the option that holds a class.
pub const CLASS_OPTION: u8 = 1;
/// The type of the option that counts the tunnels that a flow has crossed.
pub const HOPS_OPTION: u8 = 2;

/// The value of a class option, and the body of a class frame.
pub fn emit_class(priority: u8, weight: u16, group: u32, name: &[u8]) -> Vec<u8> {
    [&[priority][..], &weight.to_be_bytes(), &group.to_be_bytes(), name].concat()
}

fn is_class(bytes: &[u8]) -> bool {
    (7..=7 + 64).contains(&bytes.len()) && bytes[0] <= 2 && str::from_utf8(&bytes[7..]).is_ok()
}

/// Options as they follow the target in an open frame, whose offset must be their length.
pub fn emit_options(options: &[OpenOption<'_>]) -> Vec<u8> {
    options.iter().flat_map(|&(kind, value)| [&[kind, value.len() as u8], value].concat()).collect()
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
        [&[self.kind.code()], &stream[2..], &offset[1..], &len.to_be_bytes(), self.body].concat()
    }

    /// The frames in a plaintext of the gateway's.
    ///
    /// # Panics
    ///
    /// If they are not as specified.
    pub fn all(mut plaintext: &'a [u8]) -> impl Iterator<Item = Self> {
        let number = |bytes: &[u8]| bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
        std::iter::from_fn(move || {
            let kind = Kind::from_code(*plaintext.first().filter(|&&code| code != 0)?);
            let (header, rest) = plaintext.split_at(16);
            let body;
            (body, plaintext) = rest.split_at(number(&header[14..]) as usize);
            Some(Self { kind, stream: number(&header[1..7]), offset: number(&header[7..14]), body })
        })
    }

    /// The target and the options in an open frame of the gateway's.
    ///
    /// # Panics
    ///
    /// If they are not as specified.
    pub fn target_and_options(&self) -> (&'a [u8], Vec<OpenOption<'a>>) {
        let (target, mut rest) = self.body.split_at(self.body.len() - self.offset as usize);
        let mut options = Vec::new();
        while !rest.is_empty() {
            let end = 2 + usize::from(rest[1]);
            options.push((rest[0], &rest[2..end]));
            rest = &rest[end..];
        }
        (target, options)
    }

    /// Checks that a gateway may send this frame in a session with or without extensible frames.
    ///
    /// # Panics
    ///
    /// If it may not.
    pub fn assert_allowed(&self, is_extensible: bool) {
        match self.kind {
            Kind::Other(code) => assert!(is_extensible && code >= 0x80 && is_reserved(code), "{self:?}"),
            Kind::Open => {
                let (_, options) = self.target_and_options();
                let is_specified = |&(kind, value): &OpenOption<'_>| match kind {
                    CLASS_OPTION => is_class(value),
                    HOPS_OPTION => matches!(value, [1..=255]),
                    _ => is_reserved(kind),
                };
                assert!(options.iter().all(|option| is_extensible && is_specified(option)), "{self:?}");
            }
            Kind::Class => assert!(is_extensible && self.offset > 0 && is_class(self.body), "{self:?}"),
            _ => {}
        }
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
    pub ect: Option<[u32; 2]>,
}

impl Ack {
    /// As it is sealed.
    pub fn emit(&self) -> Vec<u8> {
        let long = |number: u64| [(number >> 32) as u32, number as u32];
        let counts = [self.marked, self.rebuilt, self.budget, self.epoch, self.ranges.len() as u32];
        let (next, arrived, ping) = (long(self.next), long(self.arrived), long(self.ping));
        emit(
            &[
                &next[..],
                &[self.span],
                &arrived,
                &[self.delay],
                &ping,
                &counts,
                self.ranges.as_flattened(),
                self.ect.as_slice().as_flattened(),
            ]
            .concat(),
        )
    }
}
