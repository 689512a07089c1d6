//! A flow's name, priority and weight, as tables and API requests spell them.

use std::num::NonZeroU16;
use std::sync::Arc;

use longhaul_proto::tunnel::{Class, Priority};

use super::spelling;
use crate::Invalid;

pub(crate) fn name(text: &str) -> Result<Arc<str>, Invalid> {
    let is_plain = |character: char| character.is_alphanumeric() || "-_.".contains(character);
    if text.chars().all(is_plain) && (1..=Class::MAX_NAME_LEN).contains(&text.len()) {
        return Ok(text.into());
    }
    let remedy = format!("use up to {} bytes of letters, digits, `-`, `_` and `.`", Class::MAX_NAME_LEN);
    Err(Invalid::new("not a name", remedy))
}

pub(crate) fn priority(text: &str) -> Result<Priority, Invalid> {
    let words = [Priority::High, Priority::Normal, Priority::Low].map(|priority| (priority.into(), priority));
    spelling::keyword(text, "priority", &words)
}

pub(crate) fn weight(text: &str) -> Result<NonZeroU16, Invalid> {
    text.parse()
        .map_err(|_| Invalid::new("not a weight", format!("give a whole number from 1 to {}", u16::MAX)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_plain_names_and_whole_weights_are_taken() {
        assert!(["wal", "db-1.eu_west", "größe"].into_iter().all(|text| name(text).is_ok()));
        assert!(["", "a b", "a\nb", "\"", &"x".repeat(65)].into_iter().all(|text| name(text).is_err()));
        assert!(["0", "-1", "1.5", "65536", "30%"].into_iter().all(|text| weight(text).is_err()));
        assert_eq!((weight("30").unwrap().get(), priority("High").unwrap()), (30, Priority::High));
    }
}
