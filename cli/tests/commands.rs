//! `longhaul keygen` and `longhaul check`, run as an operator runs them.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

#[derive(Debug)]
struct Outcome {
    success: bool,
    stdout: String,
    stderr: String,
}

fn longhaul(folder: &Path, arguments: [&str; 2]) -> Outcome {
    let output =
        Command::new(env!("CARGO_BIN_EXE_longhaul")).args(arguments).current_dir(folder).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Outcome { success: output.status.success(), stdout: text(output.stdout), stderr: text(output.stderr) }
}

fn empty_folder(name: &str) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("commands").join(name);
    if folder.exists() {
        fs::remove_dir_all(&folder).unwrap();
    }
    fs::create_dir_all(&folder).unwrap();
    folder
}

/// A folder that holds `site/a.toml` and its key, and the public key that keygen printed.
fn site(name: &str) -> (PathBuf, String) {
    let folder = empty_folder(name);
    fs::create_dir(folder.join("site")).unwrap();
    let own = longhaul(&folder, ["keygen", "site/a.key"]).stdout;
    let peer = longhaul(&folder, ["keygen", "b.key"]).stdout;
    let config = format!(
        "[gateway]\nlisten = '127.0.0.1:9000'\nkey_file = 'a.key'\n[[peer]]\nname = 'b'\npublic_key = '{}'\n",
        peer.trim()
    );
    fs::write(folder.join("site/a.toml"), config).unwrap();
    (folder, own)
}

#[test]
fn keygen_keeps_the_private_key_private_and_check_finds_its_public_key() {
    let (folder, public_key) = site("valid");
    let key_file = folder.join("site/a.key");
    assert_eq!(fs::metadata(&key_file).unwrap().permissions().mode() & 0o777, 0o600);
    assert_ne!(fs::read_to_string(&key_file).unwrap(), public_key);

    let check = longhaul(&folder, ["check", "site/a.toml"]);
    assert!(check.success && check.stderr.is_empty(), "{check:?}");
    let expected = format!("site/a.toml is valid: 1 peer, 0 forwards, 0 bridges\npublic key: {public_key}");
    assert_eq!(check.stdout, expected);
}

#[test]
fn keygen_neither_overwrites_nor_follows_a_link() {
    let folder = empty_folder("existing");
    fs::write(folder.join("old"), "precious").unwrap();
    symlink("elsewhere", folder.join("link")).unwrap();
    for name in ["old", "link"] {
        let keygen = longhaul(&folder, ["keygen", name]);
        assert!(!keygen.success && keygen.stdout.is_empty(), "{keygen:?}");
        assert!(keygen.stderr.contains("never overwritten"), "{keygen:?}");
    }
    assert_eq!(fs::read_to_string(folder.join("old")).unwrap(), "precious");
    assert!(!folder.join("elsewhere").exists());
}

#[test]
fn check_warns_of_a_key_that_others_can_read() {
    let (folder, _) = site("exposed");
    fs::set_permissions(folder.join("site/a.key"), Permissions::from_mode(0o640)).unwrap();
    let check = longhaul(&folder, ["check", "site/a.toml"]);
    assert!(check.success, "{check:?}");
    assert!(
        check.stderr.starts_with("warning: site/a.toml:3: ") && check.stderr.contains("chmod 600"),
        "{check:?}"
    );
}

#[test]
fn check_refuses_with_file_line_cause_and_remedy() {
    let folder = empty_folder("mistyped");
    fs::write(folder.join("a.toml"), "[gateway]\n\ndatapath = 'xpd'\n").unwrap();
    let check = longhaul(&folder, ["check", "a.toml"]);
    assert!(!check.success && check.stdout.is_empty(), "{check:?}");
    assert_eq!(check.stderr, "error: a.toml:3: datapath \"xpd\": unknown datapath; did you mean `xdp`?\n");
}

#[test]
fn check_does_not_quote_a_key_given_in_place_of_a_configuration() {
    let (folder, _) = site("pasted");
    let secret = fs::read_to_string(folder.join("site/a.key")).unwrap();
    for (argument, reason) in [("site/a.key", "this is a key file"), (secret.trim(), "cannot be read")] {
        let check = longhaul(&folder, ["check", argument]);
        assert!(!check.success && check.stderr.contains(reason), "{check:?}");
        assert!(!check.stderr.contains(&secret[8..24]), "{check:?}");
    }
}
