//! Judges scenarios by their distribution over seeds, against targets and against the recorded table.

use std::fmt::Write;
use std::ops::Range;
use std::sync::Mutex;

#[derive(Clone, Copy)]
pub(crate) enum Target {
    AtLeast(f64),
    AtMost(f64),
    /// Only recorded. Less is better.
    None,
}

impl Target {
    fn is_met_by(self, value: f64) -> bool {
        match self {
            Self::AtLeast(bound) => value >= bound,
            Self::AtMost(bound) => value <= bound,
            Self::None => true,
        }
    }

    fn with_bound(self, bound: f64) -> Self {
        if matches!(self, Self::AtLeast(_)) { Self::AtLeast(bound) } else { Self::AtMost(bound) }
    }

    /// To two decimals, and away from the target.
    fn round_against(self, value: f64) -> f64 {
        let hundredths = value * 100.0;
        (if matches!(self, Self::AtLeast(_)) { hundredths.floor() } else { hundredths.ceil() }) / 100.0
    }
}

/// Gives one value for each column of its table, from a seed.
type Scenario = Box<dyn Fn(u64) -> Vec<f64> + Sync>;

pub(crate) struct Table {
    title: &'static str,
    columns: Vec<(&'static str, Target)>,
    rows: Vec<(String, Scenario)>,
}

impl Table {
    pub(crate) fn new(title: &'static str, columns: &[(&'static str, Target)]) -> Self {
        Self { title, columns: columns.into(), rows: Vec::new() }
    }

    pub(crate) fn row(&mut self, name: impl Into<String>, run: impl Fn(u64) -> Vec<f64> + Sync + 'static) {
        self.rows.push((name.into(), Box::new(run)));
    }

    /// Indexed by row, and then by seed.
    fn run(&self, seeds: &Range<u64>) -> Vec<Vec<Vec<f64>>> {
        let mut results = vec![Vec::new(); self.rows.len()];
        let jobs = Mutex::new(self.rows.iter().zip(&mut results));
        let next_job = || jobs.lock().unwrap().next();
        std::thread::scope(|scope| {
            for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
                scope.spawn(|| {
                    while let Some(((_, run), result)) = next_job() {
                        *result = seeds.clone().map(run).collect();
                    }
                });
            }
        });
        results
    }

    /// Each cell has the median, the worst in brackets, and how many seeds miss the target.
    pub(crate) fn record(&self, seeds: &Range<u64>) -> String {
        let heading = |&(name, target): &(&str, Target)| match target {
            Target::AtLeast(bound) => format!("{name} >= {bound}"),
            Target::AtMost(bound) => format!("{name} <= {bound}"),
            Target::None => name.into(),
        };
        let mut text = format!("{}\n", self.title);
        write_line(&mut text, "", self.columns.iter().map(heading));
        for ((name, _), results) in self.rows.iter().zip(self.run(seeds)) {
            let cells = self.columns.iter().enumerate().map(|(column, &(_, target))| {
                summarize(results.iter().map(|values| values[column]).collect(), target)
            });
            write_line(&mut text, name, cells);
        }
        text
    }

    /// Every value meets its target. Where `recorded` reports a miss, it is no worse than the worst there.
    pub(crate) fn check(&self, seeds: &Range<u64>, recorded: &str) {
        let section = recorded.split("\n\n").find(|section| section.starts_with(self.title));
        let lines = section.expect("the table should be recorded").lines();
        let lines = Vec::from_iter(lines.map(|line| Vec::from_iter(line.split('|').map(str::trim))));
        let mut failures = Vec::new();
        for ((name, _), results) in self.rows.iter().zip(self.run(seeds)) {
            let line = lines.iter().find(|line| line[0] == name).expect("every row should be recorded");
            for (seed, values) in seeds.clone().zip(results) {
                for ((&(column, target), value), cell) in self.columns.iter().zip(values).zip(&line[1..]) {
                    if !worst_miss(cell).map_or(target, |worst| target.with_bound(worst)).is_met_by(value) {
                        failures.push(format!("{name}, seed {seed}: {column} is {value:.2}"));
                    }
                }
            }
        }
        assert!(failures.is_empty(), "{failures:#?}");
    }
}

fn write_line(text: &mut String, name: &str, cells: impl Iterator<Item = String>) {
    let line = cells.fold(format!("{name:<44}"), |line, cell| format!("{line} | {cell:<25}"));
    writeln!(text, "{}", line.trim_end()).unwrap();
}

fn summarize(mut values: Vec<f64>, target: Target) -> String {
    values.sort_by(f64::total_cmp);
    let worst = if matches!(target, Target::AtLeast(_)) { values[0] } else { values[values.len() - 1] };
    let cell = format!("{:.2} ({:.2})", values[values.len() / 2], target.round_against(worst));
    match values.iter().filter(|&&value| !target.is_met_by(value)).count() {
        0 => cell,
        misses => format!("{cell} MISS {misses}"),
    }
}

fn worst_miss(cell: &str) -> Option<f64> {
    cell.split_once(") MISS")?.0.split_once('(')?.1.parse().ok()
}

#[test]
fn only_a_recorded_miss_is_tolerated_and_only_as_far_as_it_went() {
    let table = |scale: f64| {
        let mut table = Table::new("Title", &[("rate", Target::AtLeast(1.5)), ("time", Target::AtMost(9.0))]);
        table.row("row", move |seed| vec![scale * (seed + 1) as f64, 3.0 * scale]);
        table
    };
    let recorded = table(1.0).record(&(0..3));
    assert!(recorded.contains("2.00 (1.00) MISS 1 ") && recorded.ends_with("3.00 (3.00)\n"), "{recorded}");
    let passes = |scale| std::panic::catch_unwind(|| table(scale).check(&(0..3), &recorded)).is_ok();
    assert_eq!([0.9, 1.0, 3.0, 3.1].map(passes), [false, true, true, false]);
}
