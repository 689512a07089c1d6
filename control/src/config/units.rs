//! Numbers, sizes, rates and durations as people write them: any letter case, with or without a space.

use std::num::NonZeroU64;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::spelling;
use crate::Invalid;

pub(super) const MIB: u64 = 1 << 20;
pub(super) const GIB: u64 = 1 << 30;

const MILLISECOND: u64 = 1_000_000;
const SECOND: u64 = 1000 * MILLISECOND;
const MINUTE: u64 = 60 * SECOND;
const HOUR: u64 = 60 * MINUTE;
/// Longer than any timer has use for, and far from overflowing an instant.
const MAX_DURATION: u64 = 24 * HOUR;

/// A kind of quantity, counted in whole multiples of its smallest unit.
struct Dimension {
    /// Each unit's worth and its spellings, the usual one first. Limits are shown in the last that fits.
    units: &'static [(u64, &'static [&'static str])],
    /// Units that people use in more than one sense.
    ambiguous: &'static [&'static str],
    examples: &'static str,
}

const BYTES: Dimension = Dimension {
    units: &[
        (1, &["B", "byte", "bytes"]),
        (1_000, &["kB"]),
        (1_000_000, &["MB"]),
        (1_000_000_000, &["GB"]),
        (1_000_000_000_000, &["TB"]),
        (1 << 10, &["KiB", "Ki"]),
        (MIB, &["MiB", "Mi"]),
        (GIB, &["GiB", "Gi"]),
        (1 << 40, &["TiB", "Ti"]),
    ],
    ambiguous: &["k", "m", "g", "t"],
    examples: "\"256MiB\" (powers of 1024) or \"1.5GB\" (powers of 1000)",
};

const NANOSECONDS: Dimension = Dimension {
    units: &[
        (MILLISECOND, &["ms", "msec", "millisecond", "milliseconds"]),
        (SECOND, &["s", "sec", "secs", "second", "seconds"]),
        (MINUTE, &["min", "m", "mins", "minute", "minutes"]),
        (HOUR, &["h", "hr", "hrs", "hour", "hours"]),
    ],
    ambiguous: &[],
    examples: "\"500ms\", \"90s\" or \"1.5min\"",
};

const BITS_PER_SECOND: Dimension = Dimension {
    units: &[
        (1_000, &["kbit/s", "kbit", "kbps", "kbits/s"]),
        (1_000_000, &["Mbit/s", "Mbit", "Mbps", "Mbits/s"]),
        (1_000_000_000, &["Gbit/s", "Gbit", "Gbps", "Gbits/s"]),
    ],
    // Letter case is ignored, so these could be bits or bytes.
    ambiguous: &["k", "m", "g", "kb", "mb", "gb", "kb/s", "mb/s", "gb/s"],
    examples: "\"500Mbit/s\" or \"2.5Gbit/s\"",
};

impl Dimension {
    fn parse(&self, text: &str, range: &RangeInclusive<u64>) -> Result<u64, Invalid> {
        let refuse = |cause| Invalid::new(cause, format!("write it like {}", self.examples));
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        if number.contains(',') {
            return Err(refuse("a comma could mark decimals or thousands"));
        }
        let number = match number.trim().replace('_', "").parse::<f64>() {
            Ok(number) if number >= 0.0 && unit.chars().all(|c| c.is_alphabetic() || c == '/') => number,
            _ => return Err(refuse("not one number, zero or more, and one unit")),
        };
        let worth = match unit {
            "" if number == 0.0 => 0,
            "" => return Err(refuse("the unit is missing")),
            _ if self.ambiguous.contains(&unit.to_lowercase().as_str()) => {
                return Err(refuse("the unit is ambiguous"));
            }
            _ => spelling::keyword(unit, "unit", &self.spellings())?,
        };
        // The cast saturates, and no range reaches that far.
        let amount = (number * worth as f64).round() as u64;
        if amount < *range.start() {
            Err(Invalid::new("too small", format!("use at least {}", self.show(*range.start()))))
        } else if amount > *range.end() {
            Err(Invalid::new("too large", format!("use at most {}", self.show(*range.end()))))
        } else {
            Ok(amount)
        }
    }

    fn spellings(&self) -> Vec<(&'static str, u64)> {
        self.units.iter().flat_map(|&(worth, names)| names.iter().map(move |&name| (name, worth))).collect()
    }

    fn show(&self, amount: u64) -> String {
        let fitting = self.units.iter().rfind(|(worth, _)| amount.is_multiple_of(*worth));
        let (worth, names) = fitting.unwrap_or(&self.units[0]);
        format!("{}{}", amount / worth, names[0])
    }
}

/// A parser of sizes, in bytes.
pub(super) fn size(range: RangeInclusive<u64>) -> impl Fn(&str) -> Result<u64, Invalid> {
    move |text| BYTES.parse(text, &range)
}

/// A parser of durations from `min` to a day.
pub(super) fn duration(min: Duration) -> impl Fn(&str) -> Result<Duration, Invalid> {
    move |text| NANOSECONDS.parse(text, &(min.as_nanos() as u64..=MAX_DURATION)).map(Duration::from_nanos)
}

/// A rate, in bits per second.
pub(super) fn rate(text: &str) -> Result<NonZeroU64, Invalid> {
    let rate = BITS_PER_SECOND.parse(text, &(64_000..=1_000_000_000_000))?;
    Ok(NonZeroU64::new(rate).expect("the range starts above zero"))
}

/// A parser of whole numbers without a unit.
pub(super) fn integer(range: RangeInclusive<u16>) -> impl Fn(&str) -> Result<u16, Invalid> {
    move |text| {
        text.parse().ok().filter(|number| range.contains(number)).ok_or_else(|| {
            let remedy = format!("use a whole number from {} to {}", range.start(), range.end());
            Invalid::new("not a number in range", remedy)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn usual_spellings_are_understood() {
        for (text, bytes) in
            [("256MiB", 256 * MIB), ("256 mib", 256 * MIB), ("256 mb", 256_000_000), ("1.5 GiB", 1536 * MIB)]
        {
            assert_eq!(size(0..=64 * GIB)(text), Ok(bytes), "{text}");
        }
        for (text, millis) in [("500ms", 500), ("2 min", 120_000), ("2m", 120_000), ("0.1 S", 100), ("0", 0)]
        {
            assert_eq!(duration(Duration::ZERO)(text), Ok(Duration::from_millis(millis)), "{text}");
        }
    }

    #[test]
    fn rates_are_in_bits_and_never_guessed() {
        for text in ["1 Gbit/s", "1gbit", "1000 Mbps", "1_000_000kbit"] {
            assert_eq!(rate(text).map(u64::from), Ok(1_000_000_000), "{text}");
        }
        assert!(rate("100 MB/s").unwrap_err().to_string().contains("ambiguous"));
    }

    #[test]
    fn doubtful_quantities_are_refused_with_the_reason() {
        for (text, reason) in [
            ("256", "unit is missing"),
            ("256M", "ambiguous"),
            ("1,500 MB", "comma"),
            ("-1MiB", "zero or more"),
            ("1e3MiB", "one unit"),
            ("inf", "one number"),
            ("256 MiBs", "did you mean `MiB`"),
            ("1KiB", "at least 1MiB"),
            ("99999999999999999999TiB", "at most 64GiB"),
        ] {
            let error = size(MIB..=64 * GIB)(text).unwrap_err().to_string();
            assert!(error.contains(reason), "{text}: {error}");
        }
    }
}
