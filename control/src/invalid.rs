//! The refusal that every parser of user input returns.

/// Why an input was refused, and what to do instead.
///
/// Parsers do not quote their input here: it may be a private key pasted in the wrong place.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}; {remedy}")]
pub struct Invalid {
    cause: String,
    remedy: String,
}

impl Invalid {
    pub(crate) fn new(cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { cause: cause.into(), remedy: remedy.into() }
    }

    /// Says which input was at fault.
    pub(crate) fn about(self, subject: impl std::fmt::Display) -> Self {
        Self { cause: format!("{subject}: {}", self.cause), ..self }
    }
}
