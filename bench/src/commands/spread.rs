//! The summary of repeated measurements.

use std::fmt;
use std::num::NonZeroUsize;

use anyhow::Result;

/// The figures of one round, each with its label. Every round has the same labels.
pub(super) type Round = Vec<(String, f64)>;

/// Measures `count` times, and prints the spread of each figure.
pub(super) fn print_rounds(count: NonZeroUsize, measure: impl Fn() -> Result<Round>) -> Result<()> {
    let rounds = (0..count.get()).map(|_| measure()).collect::<Result<Vec<_>>>()?;
    for (row, (label, _)) in rounds[0].iter().enumerate() {
        let spread = Spread::of(rounds.iter().map(|round| round[row].1));
        println!("  {label:<56}{spread:.*}", if spread.median < 10.0 { 2 } else { 0 });
    }
    Ok(())
}

/// A median with its range.
pub(super) struct Spread {
    pub(super) median: f64,
    lowest: f64,
    highest: f64,
}

impl Spread {
    /// Summarises at least one sample.
    pub(super) fn of(samples: impl IntoIterator<Item = f64>) -> Self {
        let mut sorted = Vec::from_iter(samples);
        sorted.sort_by(f64::total_cmp);
        let last = sorted.len() - 1;
        let median = sorted[last / 2].midpoint(sorted[last.div_ceil(2)]);
        Self { median, lowest: sorted[0], highest: sorted[last] }
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (Self { median, lowest, highest }, digits) = (self, f.precision().unwrap_or(0));
        write!(f, "{median:.digits$} ({lowest:.digits$} to {highest:.digits$})")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_of_an_even_count_lies_between_the_middle_two() {
        assert_eq!(format!("{:.1}", Spread::of([9.0, 1.0, 2.0, 3.0])), "2.5 (1.0 to 9.0)");
        assert_eq!(Spread::of([9.0, 1.0, 2.0]).to_string(), "2 (1 to 9)");
    }
}
