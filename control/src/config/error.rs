//! A refusal, placed in its file.

use std::path::Path;

use crate::{Invalid, keys};

/// Why a configuration was refused. Displays as `FILE:LINE: CAUSE; REMEDY`, and never holds a key.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

impl ConfigError {
    /// `line` is absent when the file could not be read at all.
    pub(super) fn new(path: &Path, line: Option<usize>, problem: &Invalid) -> Self {
        let line = line.map(|line| format!(":{line}")).unwrap_or_default();
        Self(keys::redact(&format!("{}{line}: {problem}", path.display())))
    }
}
