//! Files that the configuration names.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{self, Path, PathBuf};

use crate::Invalid;

/// The absolute path for `text`, which may be relative to `folder`.
pub(super) fn resolve(folder: &Path, text: &str) -> Result<PathBuf, Invalid> {
    if text.contains(char::is_control) {
        return Err(Invalid::new("the path has a control character", "separate folders with /, not \\"));
    }
    if text.starts_with("~/") {
        return Err(Invalid::new("only a shell expands `~`", "write the path in full"));
    }
    path::absolute(folder.join(text))
        .map_err(|error| Invalid::new(error.to_string(), "give an absolute path"))
}

/// The complaint to make if others than its owner can read a file of secrets, which is a `kind` of file.
pub(super) fn exposure(path: &Path, kind: &str) -> Option<Invalid> {
    let exposed = fs::metadata(path).ok()?.permissions().mode() & 0o044 != 0;
    exposed.then(|| {
        Invalid::new(
            format!("other users can read the {kind}"),
            format!("run `chmod 600 {}`", path.display()),
        )
    })
}
