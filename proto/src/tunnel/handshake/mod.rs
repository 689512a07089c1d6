//! How two gateways come to share keys and agree on what they speak.

mod dialer;
mod noise;
mod parameters;
pub mod reachability;

pub(super) use dialer::{Answer, Dialer};
pub(super) use noise::{Established, Identity, Prologue, Responder, public_key};
pub(super) use parameters::{Cipher, TransportParameters, VERSION, Verdict};
pub use parameters::{Features, Negotiated};
