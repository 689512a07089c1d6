//! The file of names and passwords that a proxy asks for.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;

use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::{Invalid, text};

const MAX_FILE_LEN: usize = 1 << 20;
/// SOCKS5 sends each behind a one-byte length.
const MAX_FIELD_LEN: usize = 255;

/// Someone who may use a proxy. The password is wiped when dropped, and cannot be printed.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct User {
    pub(crate) name: String,
    password: Zeroizing<String>,
}

impl fmt::Debug for User {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("User").field("name", &self.name).finish_non_exhaustive()
    }
}

/// One or more users, by name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Users(BTreeMap<String, User>);

impl Users {
    pub(super) fn load(path: &Path) -> Result<Self, Invalid> {
        Self::parse(&text::read(path, MAX_FILE_LEN)?)
    }

    fn parse(text: &str) -> Result<Self, Invalid> {
        let mut users = BTreeMap::new();
        for (number, line) in (1..).zip(text.lines().map(str::trim)) {
            if !line.is_empty() && !line.starts_with('#') {
                let user = parse_user(line, &users);
                let user = user.map_err(|problem| problem.about(format_args!("its line {number}")))?;
                users.insert(user.name.clone(), user);
            }
        }
        if users.is_empty() {
            return Err(Invalid::new("the file lists nobody", "add a line NAME:PASSWORD for each user"));
        }
        Ok(Self(users))
    }

    /// The user with this name and password. The time taken does not tell how much of either was right.
    pub(crate) fn authenticate(&self, name: &[u8], password: &[u8]) -> Option<&User> {
        self.iter()
            .find(|user| (user.name.as_bytes().ct_eq(name) & user.password.as_bytes().ct_eq(password)).into())
    }

    /// Whether `user` is listed with the same password.
    pub(crate) fn contains(&self, user: &User) -> bool {
        self.0.get(&user.name) == Some(user)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &User> {
        self.0.values()
    }
}

fn parse_user(line: &str, earlier: &BTreeMap<String, User>) -> Result<User, Invalid> {
    let (name, password) = line.split_once(':').unwrap_or_default();
    let (name, password) = (name.trim(), password.trim());
    if line.contains(char::REPLACEMENT_CHARACTER) {
        Err(Invalid::new("in an unknown encoding", "save the file as UTF-8"))
    } else if name.is_empty() || password.is_empty() || line.contains(|c: char| c.is_control() && c != '\t') {
        Err(Invalid::new("not a name and a password", "write NAME:PASSWORD"))
    } else if name.len().max(password.len()) > MAX_FIELD_LEN {
        Err(Invalid::new("too long", format!("keep the name and the password to {MAX_FIELD_LEN} bytes each")))
    } else if ["$apr1$", "$2y$", "$5$", "$6$", "{SHA}"].iter().any(|mark| password.starts_with(mark)) {
        // Taken as it stands, the hash would become the password.
        Err(Invalid::new("this is a hash from htpasswd", "write the password itself"))
    } else if earlier.contains_key(name) {
        Err(Invalid::new("an earlier line has this name", "remove one of them"))
    } else {
        Ok(User { name: name.to_owned(), password: Zeroizing::new(password.to_owned()) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_users_own_password_admits_them() {
        let users = Users::parse("# staff\n\n ann : a:b#c \nbob:secret\n").unwrap();
        assert_eq!(users.authenticate(b"ann", b"a:b#c").unwrap().name, "ann");
        for (name, password) in [("ann", "secret"), ("bob", "secre"), ("Bob", "secret"), ("", "")] {
            assert_eq!(users.authenticate(name.as_bytes(), password.as_bytes()), None, "{name}:{password}");
        }
        assert!(!format!("{users:?}").contains("secret"));
    }

    #[test]
    fn a_wrong_line_is_numbered_and_not_quoted() {
        for (text, reason) in [
            ("# nobody yet", "lists nobody"),
            ("ann:1\nbob secret", "line 2: not a name and a password"),
            ("secret:", "line 1: not a name and a password"),
            ("ann:secret\nann:secret", "line 2: an earlier line"),
            ("ann:$apr1$secret", "htpasswd"),
            (&format!("ann:{}", "secret".repeat(43)), "too long"),
        ] {
            let error = Users::parse(text).unwrap_err().to_string();
            assert!(error.contains(reason) && !error.contains("secret"), "{error}");
        }
    }
}
