//! The X25519 keys that identify gateways. Files and the configuration hold them in base64.

use std::fmt;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use x25519_dalek::{StaticSecret, x25519};
use zeroize::Zeroizing;

use crate::{Invalid, text};

const KEY_LEN: usize = 32;
const MAX_FILE_LEN: usize = 4096;

/// A gateway's secret. It is wiped when dropped, and cannot be printed.
#[derive(Clone)]
pub struct PrivateKey(StaticSecret);

impl PrivateKey {
    /// A new key from the system's random source.
    pub fn generate() -> Self {
        Self(StaticSecret::random())
    }

    /// Reads a key file.
    pub(crate) fn load(path: &Path) -> Result<Self, Invalid> {
        let bytes = decode(&text::read(path, MAX_FILE_LEN)?).ok_or_else(|| {
            Invalid::new(
                "not a key file, which is one line of 44 base64 characters",
                "make one with `longhaul keygen FILE`",
            )
        })?;
        Ok(Self(StaticSecret::from(*bytes)))
    }

    /// Writes the key to a new file that only its owner can read. An existing file is never touched.
    pub fn save(&self, path: &Path) -> io::Result<()> {
        let encoded = Zeroizing::new(STANDARD.encode(self.expose()));
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
        writeln!(file, "{}", *encoded).and_then(|()| file.sync_all()).inspect_err(|_| {
            // Half a key would only block the next attempt. The write's error is the one to report.
            let _ = fs::remove_file(path);
        })
    }

    /// The secret itself, for the handshake.
    pub(crate) fn expose(&self) -> &[u8; KEY_LEN] {
        self.0.as_bytes()
    }

    /// The key that peers know this gateway by.
    pub fn public_key(&self) -> PublicKey {
        PublicKey(x25519_dalek::PublicKey::from(&self.0).to_bytes())
    }
}

impl fmt::Debug for PrivateKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PrivateKey(redacted)")
    }
}

/// A gateway's public identity. Never a low-order point.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct PublicKey([u8; KEY_LEN]);

impl PublicKey {
    /// The key as the handshake carries it.
    pub(crate) fn as_bytes(&self) -> &[u8; KEY_LEN] {
        &self.0
    }
}

impl FromStr for PublicKey {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        const REMEDY: &str = "copy the line that `longhaul keygen` printed on the peer";
        let bytes = *decode(text).ok_or_else(|| Invalid::new("not 44 characters of base64", REMEDY))?;
        // Clamping makes every scalar a multiple of the cofactor, which sends just these points to zero.
        if x25519([1; KEY_LEN], bytes) == [0; KEY_LEN] {
            return Err(Invalid::new("a low-order point, as which anyone could pose", REMEDY));
        }
        Ok(Self(bytes))
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&STANDARD.encode(self.0))
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PublicKey({self})")
    }
}

/// The padding is optional, since a double click selects a key without it.
pub(crate) fn decode(text: &str) -> Option<Zeroizing<[u8; KEY_LEN]>> {
    let mut key = Zeroizing::new([0; KEY_LEN]);
    let len = STANDARD_NO_PAD.decode_slice(text.trim().trim_end_matches('='), key.as_mut_slice()).ok()?;
    (len == KEY_LEN).then_some(key)
}

/// Hides whatever looks like a key, or most of one. Private and public keys cannot be told apart.
pub(crate) fn redact(text: &str) -> String {
    let is_base64 = |character: char| character.is_ascii_alphanumeric() || "+/".contains(character);
    let mut redacted = String::new();
    for piece in text.split_inclusive(|character| !is_base64(character)) {
        let run = piece.trim_end_matches(|character| !is_base64(character));
        let end = &piece[run.len()..];
        // A long path is made of the same characters, but has no padding and few capitals.
        let capitals = run.bytes().filter(u8::is_ascii_uppercase).count();
        if run.len() >= 32 && (end == "=" || capitals >= 5) {
            redacted.extend(["<key>", end.trim_start_matches('=')]);
        } else {
            redacted.push_str(piece);
        }
    }
    redacted
}

#[cfg(test)]
mod tests {
    use super::*;

    // Alice's keys from RFC 7748, section 6.1.
    const PRIVATE: &str = "dwdtCnMYpX08FsFyUbJmRd9ML4frwJkqsXf7pR25LCo=";
    const PUBLIC: &str = "hSDwCYkwp1R0i33ctD73Wg2/Og0mOBr066SpjqqbTmo=";

    #[test]
    fn a_key_file_gives_the_standard_public_key_however_it_was_saved() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let windows = format!("\u{feff} {PRIVATE} \r\n\r\n");
        let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [PRIVATE.as_bytes(), &PRIVATE.as_bytes()[..43], windows.as_bytes(), &utf16] {
            fs::write(&file, bytes).unwrap();
            let key = PrivateKey::load(file.path()).unwrap();
            assert_eq!(key.public_key().to_string(), PUBLIC);
            assert_eq!(format!("{key:?}"), "PrivateKey(redacted)");
        }
    }

    #[test]
    fn malformed_and_low_order_public_keys_are_refused() {
        assert_eq!(PUBLIC.parse::<PublicKey>().unwrap().to_string(), PUBLIC);
        for malformed in ["", &PUBLIC[4..], &format!("AAAA{PUBLIC}"), &PUBLIC.replace('/', "!")] {
            assert!(malformed.parse::<PublicKey>().is_err(), "{malformed}");
        }
        for low_order in [
            "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=",
            "AQAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=",
            "4Ot6fDtBuK4WVuP68Z/EatoJjeucMrH9hmIFFl9JuAA=",
        ] {
            assert!(low_order.parse::<PublicKey>().unwrap_err().to_string().contains("low-order"));
        }
    }

    #[test]
    fn keys_are_redacted_and_paths_are_not() {
        assert_eq!(redact(&format!("é \"{PRIVATE}\" {}", &PRIVATE[..40])), "é \"<key>\" <key>");
        let path = "/home/Operator/datacenters/frankfurt/longhaul/gateway.key";
        assert_eq!(redact(path), path);
    }
}
