//! A gateway's identity.

use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::lab::{PATIENCE, Scratch, Site};

const KEY_FILE: &str = "gateway.key";

/// A key pair whose private half is in a temporary file.
#[derive(Debug)]
pub struct Key {
    /// What `longhaul keygen` printed.
    pub public: String,
    directory: Scratch,
}

impl Key {
    /// Has `binary` make a new one.
    pub fn generate(binary: &Path) -> Result<Self> {
        let directory = Scratch::new()?;
        let keygen = Site::HOST.spawn(binary, [Path::new("keygen"), &directory.path(KEY_FILE)])?;
        Ok(Self { public: keygen.finish(PATIENCE)?.trim().to_owned(), directory })
    }

    /// The file that holds the private key.
    pub fn file(&self) -> PathBuf {
        self.directory.path(KEY_FILE)
    }
}
