//! The results as a Markdown table that also reads well in a terminal.

use std::collections::BTreeSet;

use super::contender::LONGHAUL;
use super::figure::{Figure, Target};
use super::record::Records;
use super::scenario::{SCENARIOS, TRACE_PREFIX, TRACE_TARGETS};

const UNRELIABLE_MARK: &str = " (!)";

pub(super) fn render(records: &Records) -> String {
    let contenders = records.contenders();
    let headings = ["Scenario", "Figure", "Target"].iter().chain(&contenders);
    let mut rows = vec![headings.map(ToString::to_string).collect::<Vec<_>>()];
    let fixed = SCENARIOS.iter().map(|scenario| (scenario.name.as_str(), scenario.targets));
    let traces = records.scenarios().into_iter().filter(|name| name.starts_with(TRACE_PREFIX));
    for (scenario, targets) in fixed.chain(traces.map(|name| (name, TRACE_TARGETS))) {
        let runs: Vec<_> = contenders.iter().flat_map(|contender| records.of(scenario, contender)).collect();
        let mut figures: BTreeSet<_> = runs.iter().flat_map(|run| run.figures.keys().copied()).collect();
        // A scenario in which every run failed still gets its rows.
        figures.extend(targets.iter().filter(|_| !runs.is_empty()).map(|&(figure, _)| figure));
        for figure in figures {
            let target = targets.iter().find(|(aimed_at, _)| *aimed_at == figure).map(|&(_, target)| target);
            let aim = target.map(|target| target.to_string()).unwrap_or_default();
            let mut row = vec![scenario.to_owned(), figure.label().to_owned(), aim];
            row.extend(contenders.iter().map(|contender| cell(records, scenario, contender, figure, target)));
            rows.push(row);
        }
    }
    let mut text = align(&rows) + "\nMedians, with ranges in brackets.\n";
    if text.contains(UNRELIABLE_MARK) {
        text += "(!) WARNING: the emulator mishandled frames in at least one of these runs.\n";
    }
    text
}

fn cell(
    records: &Records,
    scenario: &str,
    contender: &str,
    figure: Figure,
    target: Option<Target>,
) -> String {
    let runs: Vec<_> = records.of(scenario, contender).collect();
    let failures = runs.iter().filter(|run| run.failure.is_some()).count();
    let spread = records.spread(scenario, contender, figure);
    let mut parts = Vec::from_iter(spread.iter().map(|spread| format!("{spread:.*}", figure.decimals())));
    if failures > 0 {
        parts.push(format!("{failures} of {} failed", runs.len()));
    }
    if let Some(target) = target.filter(|_| contender.starts_with(LONGHAUL) && !runs.is_empty()) {
        let median_of = |rival: &str| records.spread(scenario, rival, figure).map(|spread| spread.median);
        let is_met = match spread {
            Some(spread) if failures == 0 => target.is_met_by(spread.median, median_of),
            _ => Some(false),
        };
        parts.extend(is_met.map(|is_met| if is_met { "pass" } else { "MISS" }.to_owned()));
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
    fn a_trace_is_judged_against_bbr_if_that_ran() {
        let run = |contender, goodput, queue| {
            json!({"scenario": "trace-lte", "contender": contender, "round": 1, "failure": null,
                   "figures": {"goodput_mbit": goodput, "queue_ms": queue}, "mishandled": 0})
        };
        let both = table(&[run("longhaul", 9, 30), run("bbr", 8, 20)]);
        assert!(both.contains("(9.0 to 9.0), pass") && both.contains("(30.0 to 30.0), MISS"), "{both}");
        let alone = table(&[run("longhaul", 9, 30)]);
        assert!(alone.contains("trace-lte") && !alone.contains("pass") && !alone.contains("MISS"), "{alone}");
    }

    #[test]
    fn a_small_share_passes_only_if_tcp_does_no_better_among_its_own_kind() {
        let run = |contender, least| {
            json!({"scenario": "1-beside-4-cubic-q10", "contender": contender, "round": 1, "failure": null,
                   "figures": {"least_share_percent": least}, "mishandled": 0})
        };
        assert!(table(&[run("longhaul", 40)]).contains("MISS"));
        assert!(table(&[run("longhaul", 40), run("cubic", 45)]).contains("MISS"));
        assert!(table(&[run("longhaul", 40), run("cubic", 35)]).contains("pass"));
        assert!(table(&[run("longhaul", 50), run("cubic", 90)]).contains("pass"));
    }

    #[test]
    fn a_failed_run_is_a_miss() {
        assert!(
            table(&[run("longhaul", Some(120.0)), run("longhaul", None)]).contains("1 of 2 failed, MISS")
        );
        assert!(table(&[run("longhaul", None)]).contains("1 of 1 failed, MISS"));
    }
}
