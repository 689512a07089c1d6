//! Temporary directories that go even when this process is killed.

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};

/// A temporary directory.
///
/// A small janitor process removes it once the pipe from us closes, which happens on drop and on any
/// kind of death alike.
#[derive(Debug)]
pub struct Scratch {
    directory: PathBuf,
    janitor: Child,
}

impl Scratch {
    /// Makes an empty directory.
    pub fn new() -> Result<Self> {
        let directory = tempfile::Builder::new().prefix("longhaul-").tempdir()?;
        let janitor = Command::new("sh")
            .args(["-c", r#"read -r _; rm -rf -- "$0""#])
            .arg(directory.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            // A group of its own keeps the terminal's Ctrl-C away from it.
            .process_group(0)
            .spawn()
            .context("cannot start sh")?;
        Ok(Self { directory: directory.keep(), janitor })
    }

    /// The path of `name` in the directory.
    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.join(name)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // Waiting closes the pipe first. The janitor reports its own failures.
        let _ = self.janitor.wait();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dropping_removes_the_directory_and_its_files() {
        let scratch = Scratch::new().unwrap();
        let file = scratch.path("file");
        std::fs::write(&file, "contents").unwrap();
        drop(scratch);
        assert!(!file.parent().unwrap().exists());
    }
}
