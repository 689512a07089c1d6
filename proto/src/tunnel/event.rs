//! What lanes and their endpoint tell the host.

use super::class::Class;
use super::config::PublicKey;
use super::wire::StreamId;
use crate::{Discard, Path};

/// Something that the host must know or do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// Look up the peer's address afresh, and give it to [`Endpoint::dial`](super::Endpoint::dial).
    WantsAddress,
    /// An attempt to reach the peer has failed; another will follow.
    DialFailed(DialError),
    /// There is a session.
    Up,
    /// The session has ended, and every stream with it.
    Down(CloseReason),
    /// The peer has opened a stream. Claim it, or release it.
    Opened {
        /// The stream.
        stream: StreamId,
        /// Where the peer wants it to go. It is the peer's text, unchecked.
        target: String,
        /// Its class, which holds for what we send too.
        class: Class,
        /// How many tunnels the peer says that the flow has crossed before this one.
        hops: u8,
    },
    /// The peer has changed the class of a stream that we have claimed or opened.
    ClassChanged {
        /// The stream's tag.
        tag: usize,
        /// Its class from now on.
        class: Class,
    },
    /// The stream with this tag may have something to read, or room to write.
    Ready(usize),
    /// A question about a path has come by it, or an answer. See [`Lane::send_steering_probe`](super::Lane::send_steering_probe).
    SteeringProbe(Path, SteeringProbe),
}

/// Why dialling failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DialError {
    /// Silence.
    #[error("no answer; check `address`, and that UDP can pass both ways")]
    Unanswered,
    /// A plain UDT listener answered.
    #[error("that port speaks plain UDT; set `address` to the `listen` of the peer's [gateway]")]
    NotATunnel,
    /// The peer could not decrypt our hello.
    #[error("the gateway there has another key; set `public_key` to what `longhaul keygen` printed on it")]
    WrongKey,
    /// The peer does not know us.
    #[error("the peer does not know our key; add our public key to a [[peer]] in its configuration")]
    UnknownToPeer,
    /// No common version.
    #[error("the peer speaks another version of the tunnel; upgrade the older gateway")]
    Incompatible,
}

/// Why a session ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CloseReason {
    /// The outage lasted too long.
    #[error("the peer was silent for longer than `outage_timeout`")]
    TimedOut,
    /// The peer answered, but for too long it did not acknowledge our data.
    #[error("the peer answered, but took none of our data for longer than `outage_timeout`")]
    Stuck,
    /// The peer said goodbye.
    #[error("the peer shut down")]
    Closed,
    /// The peer came with a new session.
    #[error("the peer restarted, or gave up on us")]
    Replaced,
    /// The peer acknowledged a number that we had skipped.
    #[error(
        "the peer acknowledged a packet that was never sent; it is faulty, or its key is in the wrong hands"
    )]
    FalseAck,
    /// The peer sent a frame of this kind, which we neither know nor may ignore.
    #[error("the peer sent a frame of unknown kind {0:#04x}; upgrade this gateway")]
    UnknownFrame(u8),
    /// The peer sent a frame of this kind whose lengths are wrong.
    #[error(
        "the peer sent a malformed frame of kind {0:#04x}; it is faulty, or its key is in the wrong hands"
    )]
    MalformedFrame(u8),
    /// The peer closed because it does not know our frames of this kind.
    #[error("the peer does not know frames of kind {0:#04x}; upgrade the peer")]
    FrameUnknownToPeer(u8),
    /// The peer closed because it found one of our frames of this kind malformed.
    #[error("the peer found our frame of kind {0:#04x} malformed; one of the two gateways is faulty")]
    FrameMalformedToPeer(u8),
    /// The peer closed for a reason that we do not know.
    #[error("the peer closed the session with reason {0}; its own log says what that means")]
    PeerError(u32),
}

impl CloseReason {
    /// Whether one side broke the protocol. An operator should hear of that even if no flow was cut.
    pub fn is_protocol_error(self) -> bool {
        !matches!(self, Self::TimedOut | Self::Closed | Self::Replaced)
    }
}

/// Whether a lane can be used, from worst to best.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum LaneState {
    /// There is no session.
    Down,
    /// There is one, but the peer does not answer, or does not take our data. Its streams wait.
    Stalled,
    /// The peer is about to stop. Its streams go on, and it refuses new ones.
    Draining,
    /// It works.
    Up,
}

/// Finds out whether a path's packets reach the worker that has their lane, as the NIC's hash decides.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::FromRepr)]
#[repr(u64)]
pub enum SteeringProbe {
    /// To be answered by the same path.
    Question,
    /// The question came straight to the lane's worker.
    Direct,
    /// Another worker had to hand it over.
    HandedOver,
}

/// Why a datagram had no effect, with what an operator would want to know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    /// Only worth counting.
    Dropped(Discard),
    /// A gateway proved that it has this key, and no peer is configured with it.
    UnknownKey(PublicKey),
    /// A hello was encrypted to another key than ours.
    NotForOurKey,
    /// A plain UDT client has dialled the tunnel port.
    PlainUdt,
}

impl Rejection {
    /// The counter that it goes to.
    pub fn reason(self) -> Discard {
        match self {
            Self::Dropped(reason) => reason,
            Self::UnknownKey(_) => Discard::UnknownKey,
            Self::NotForOurKey => Discard::Unauthentic,
            Self::PlainUdt => Discard::Unexpected,
        }
    }
}

impl From<Discard> for Rejection {
    fn from(reason: Discard) -> Self {
        Self::Dropped(reason)
    }
}
