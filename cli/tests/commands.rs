//! The commands that need no running gateway, run as an operator runs them.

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

fn longhaul<const N: usize>(folder: &Path, arguments: [&str; N]) -> Outcome {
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

#[test]
fn init_writes_a_valid_configuration_and_a_block_that_another_takes() {
    let folder = empty_folder("init");
    let name = "Zürich \"1\" \\";
    let a = longhaul(&folder, ["init", "a/", "--name", name, "--address", "[2001:db8::1]:7000"]);
    assert!(a.success && a.stderr.contains("UDP port 7000"), "{a:?}");
    assert_eq!(fs::metadata(folder.join("a/longhaul.key")).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(fs::read_to_string(folder.join("a/longhaul.toml")).unwrap().contains("listen = \"[::]:7000\""));
    let check = longhaul(&folder, ["check", "a/longhaul.toml"]);
    assert!(a.stdout.contains(check.stdout.split("public key: ").nth(1).unwrap().trim()), "{a:?} {check:?}");

    // Every example in the file is valid as well.
    assert!(longhaul(&folder, ["init", "b.toml"]).success);
    let text = fs::read_to_string(folder.join("b.toml")).unwrap();
    let examples = text.replace("\n# ", "\n## ").replace("\n#", "\n");
    fs::write(folder.join("b.toml"), examples + &a.stdout).unwrap();
    let check = longhaul(&folder, ["check", "b.toml"]);
    assert!(check.stdout.contains("2 peers, 1 forward") && check.stderr.is_empty(), "{check:?}");
}

#[test]
fn init_overwrites_nothing_and_leaves_nothing_after_a_failure() {
    let folder = empty_folder("init-refused");
    fs::write(folder.join("a.toml"), "precious").unwrap();
    fs::write(folder.join("b.key"), "precious").unwrap();
    for (arguments, reason) in [
        (["a.toml", "--name=a"], "overwritten"),
        (["b.toml", "--name=b"], "overwritten"),
        (["c.key", "--name=c"], "no name for a configuration"),
        (["c.toml", "--name=c\nallow = '*:*'"], "printable"),
        (["c.toml", "--address=0.0.0.0:9000"], "one machine"),
        (["c.toml", "--listen=192.0.2.1:0"], "port is not valid"),
    ] {
        let init = longhaul(&folder, ["init", arguments[0], arguments[1]]);
        assert!(!init.success && init.stdout.is_empty() && init.stderr.contains(reason), "{init:?}");
    }
    let files = fs::read_dir(&folder).unwrap().map(|file| fs::read_to_string(file.unwrap().path()).unwrap());
    assert_eq!(files.collect::<Vec<_>>(), ["precious"; 2]);
}

#[test]
fn doctor_without_a_configuration_checks_the_kernel_and_points_to_init() {
    let doctor = longhaul(&empty_folder("doctor"), ["doctor", "my site.toml"]);
    assert!(!doctor.success && doctor.stdout.contains("fix: longhaul init 'my site.toml'"), "{doctor:?}");
    assert!(doctor.stdout.contains("Linux ") && doctor.stdout.contains("io_uring"), "{doctor:?}");
}

#[test]
fn doctor_looks_at_the_passwords_as_at_the_key() {
    let (folder, _) = site("passwords");
    let proxy = "[[proxy]]\nlisten = 'socks5://127.0.0.1:1080'\npeer = 'b'\ncredentials_file = 'users'\n";
    let (config, users) = (folder.join("site/a.toml"), folder.join("site/users"));
    fs::write(&config, fs::read_to_string(&config).unwrap() + proxy).unwrap();
    fs::write(&users, "ann:sesame").unwrap();
    fs::set_permissions(&users, Permissions::from_mode(0o644)).unwrap();
    let doctor = longhaul(&folder, ["doctor", "site/a.toml"]);
    let fixes: Vec<_> = doctor.stdout.lines().filter(|line| line.contains("chmod 600")).collect();
    assert!(fixes.len() == 1 && fixes[0].contains("site/users"), "{doctor:?}");
}

#[test]
fn man_pages_and_completions_cover_the_commands() {
    let folder = empty_folder("manual");
    assert!(longhaul(&folder, ["man", "man1"]).success);
    assert!(fs::read_to_string(folder.join("man1/longhaul.1")).unwrap().contains("longhaul\\-doctor(1)"));
    assert!(fs::read_to_string(folder.join("man1/longhaul-init.1")).unwrap().contains("\\-\\-address"));

    let script = longhaul(&folder, ["completions", "bash"]).stdout;
    let complete =
        "COMP_WORDS=(longhaul do); COMP_CWORD=1; _longhaul longhaul do longhaul; echo ${COMPREPLY[@]}";
    fs::write(folder.join("complete"), script + complete).unwrap();
    assert_eq!(Command::new("bash").arg(folder.join("complete")).output().unwrap().stdout, b"doctor\n");
}
