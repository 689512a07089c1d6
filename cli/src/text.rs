//! Values as people read them.

use std::io::{self, ErrorKind, Write};

/// Stands for a value that does not exist.
pub(crate) const NONE: &str = "-";

/// Escapes whatever could steer a terminal, forge a line or reorder text.
pub(crate) fn printable(text: &str) -> String {
    escape(text, |character| character.escape_debug().to_string())
}

/// The same for compact JSON, whose meaning it keeps.
pub(crate) fn printable_json(json: &str) -> String {
    escape(json.trim_end(), |character| {
        character.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")).collect()
    })
}

fn escape(text: &str, spell: impl Fn(char) -> String) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        // Rust escapes just the characters that do not print, and the quoting ones.
        if character.escape_debug().len() == 1 || "'\"\\".contains(character) {
            escaped.push(character);
        } else {
            escaped.push_str(&spell(character));
        }
    }
    escaped
}

/// Writes to standard output. A reader that has had enough, such as `head`, is no error.
pub(crate) fn print(lines: impl IntoIterator<Item = String>) -> anyhow::Result<()> {
    let text: String = lines.into_iter().map(|line| line + "\n").collect();
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

pub(crate) fn size(bytes: u64) -> String {
    scaled(bytes as f64, &[" B", " kB", " MB", " GB", " TB", " PB"])
}

pub(crate) fn rate(bytes_per_second: f64) -> String {
    scaled(bytes_per_second * 8.0, &[" bit/s", " kbit/s", " Mbit/s", " Gbit/s"])
}

pub(crate) fn count(number: f64) -> String {
    scaled(number, &["", "k", "M", "G", "T"])
}

pub(crate) fn latency(seconds: f64) -> String {
    scaled(seconds * 1e6, &[" µs", " ms", " s"])
}

pub(crate) fn percent(ratio: f64) -> String {
    format!("{:.1}%", ratio * 100.0)
}

pub(crate) fn age(seconds: f64) -> String {
    let seconds = seconds as u64;
    let (minutes, hours, days) = (seconds / 60, seconds / 3600, seconds / 86400);
    match (days, hours, minutes) {
        (1.., _, _) => format!("{days}d{:02}h", hours % 24),
        (_, 1.., _) => format!("{hours}h{:02}m", minutes % 60),
        (_, _, 1..) => format!("{minutes}m{:02}s", seconds % 60),
        _ => format!("{seconds}s"),
    }
}

/// Three digits, in the fitting one of `units`, each a thousand times the last.
fn scaled(mut value: f64, units: &[&str]) -> String {
    let mut unit = 0;
    while value >= 999.5 && unit + 1 < units.len() {
        (value, unit) = (value / 1000.0, unit + 1);
    }
    let decimals = match value {
        _ if unit == 0 => 0,
        ..9.995 => 2,
        ..99.95 => 1,
        _ => 0,
    };
    format!("{value:.decimals$}{}", units[unit])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_have_three_digits() {
        let sizes = [0, 999, 1000, 9996, 999_499, 999_500, u64::MAX].map(size);
        assert_eq!(sizes, ["0 B", "999 B", "1.00 kB", "10.0 kB", "999 kB", "1.00 MB", "18447 PB"]);
        assert_eq!([rate(12.5e6), latency(0.0123)], ["100 Mbit/s", "12.3 ms"]);
        assert_eq!([59.9, 61.0, 3660.0, 90000.0].map(age), ["59s", "1m01s", "1h01m", "1d01h"]);
    }

    #[test]
    fn what_does_not_print_is_escaped() {
        let text = "Zürich \"1\"\n\u{1b}[2J\u{9b}\u{202e}\u{e0001}";
        assert_eq!(printable(text), r#"Zürich "1"\n\u{1b}[2J\u{9b}\u{202e}\u{e0001}"#);
        let json = printable_json(&serde_json::to_string(text).unwrap());
        assert_eq!(printable(&json), json);
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), text);
    }
}
