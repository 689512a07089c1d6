//! The results as a Markdown table that also reads well in a terminal.

use std::collections::BTreeSet;

use super::contender::LONGHAUL;
use super::figure::Figure;
use super::record::Records;
use super::scenario::{SCENARIOS, Scenario};

const UNRELIABLE_MARK: &str = " (!)";

pub(super) fn render(records: &Records) -> String {
    let contenders = records.contenders();
    let headings = ["Scenario", "Figure", "Target"].iter().chain(&contenders);
    let mut rows = vec![headings.map(ToString::to_string).collect::<Vec<_>>()];
    for scenario in SCENARIOS {
        let runs: Vec<_> =
            contenders.iter().flat_map(|contender| records.of(scenario.name, contender)).collect();
        let mut figures: BTreeSet<_> = runs.iter().flat_map(|run| run.figures.keys().copied()).collect();
        // A scenario in which every run failed still gets its rows.
        figures.extend(scenario.targets.iter().filter(|_| !runs.is_empty()).map(|&(figure, _)| figure));
        for figure in figures {
            let target = scenario.target(figure).map(|target| target.to_string()).unwrap_or_default();
            let mut row = vec![scenario.name.to_owned(), figure.label().to_owned(), target];
            row.extend(contenders.iter().map(|contender| cell(records, scenario, contender, figure)));
            rows.push(row);
        }
    }
    let mut text = align(&rows) + "\nMedians, with ranges in brackets.\n";
    if text.contains(UNRELIABLE_MARK) {
        text += "(!) WARNING: the emulator mishandled frames in at least one of these runs.\n";
    }
    text
}

fn cell(records: &Records, scenario: &Scenario, contender: &str, figure: Figure) -> String {
    let runs: Vec<_> = records.of(scenario.name, contender).collect();
    let failures = runs.iter().filter(|run| run.failure.is_some()).count();
    let spread = records.spread(scenario.name, contender, figure);
    let mut parts = Vec::from_iter(spread.iter().map(|spread| format!("{spread:.*}", figure.decimals())));
    if failures > 0 {
        parts.push(format!("{failures} of {} failed", runs.len()));
    }
    if let Some(target) =
        scenario.target(figure).filter(|_| contender.starts_with(LONGHAUL) && !runs.is_empty())
    {
        let is_met = failures == 0 && spread.is_some_and(|spread| target.is_met_by(spread.median));
        parts.push(if is_met { "pass" } else { "MISS" }.to_owned());
    }
    parts.join(", ") + if runs.iter().any(|run| run.mishandled > 0) { UNRELIABLE_MARK } else { "" }
}

fn align(rows: &[Vec<String>]) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..rows[0].len()).map(width).collect();
    let rule = widths.iter().map(|&width| "-".repeat(width)).collect();
    let line = |row: &Vec<String>| {
        let cells: Vec<_> = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:<width$}")).collect();
        format!("| {} |\n", cells.join(" | "))
    };
    [&rows[0], &rule].into_iter().chain(&rows[1..]).map(line).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn run(contender: &str, p50: Option<f64>) -> Value {
        let (figures, failure) = p50.map_or((json!({}), Some("reset")), |p50| (json!({"p50_ms": p50}), None));
        json!({"scenario": "fetch", "contender": contender, "round": 1, "figures": figures,
               "failure": failure, "mishandled": 0})
    }

    fn table(runs: &[Value]) -> String {
        render(&serde_json::from_value(json!({"runs": runs})).unwrap())
    }

    #[test]
    fn only_longhaul_is_judged_and_by_its_median() {
        let [fast, middle, slow] = [120.0, 130.0, 400.0].map(|p50| run("longhaul", Some(p50)));
        let table = table(&[run("bbr", Some(800.0)), fast, middle, slow]);
        assert!(table.contains("| 130 (120 to 400), pass | 800 (800 to 800) |"), "{table}");
    }

    #[test]
    fn a_failed_run_is_a_miss() {
        assert!(
            table(&[run("longhaul", Some(120.0)), run("longhaul", None)]).contains("1 of 2 failed, MISS")
        );
        assert!(table(&[run("longhaul", None)]).contains("1 of 1 failed, MISS"));
    }
}
