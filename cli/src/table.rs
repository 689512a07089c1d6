//! Text in columns, fitted to a width where there is one.

use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use crate::text::printable;

const GAP: &str = "  ";
/// Where room is short, names are cut to this before any column is left out.
const SHORT_NAME: usize = 21;

/// A column of a table whose rows are `T`s.
pub(crate) struct Column<T> {
    title: &'static str,
    cell: fn(&T) -> String,
    is_number: bool,
    min_width: usize,
    /// The highest rank is the first to be left out. Rank 0 stays.
    rank: u8,
}

impl<T> Column<T> {
    pub(crate) const fn text(title: &'static str, cell: fn(&T) -> String) -> Self {
        Self { title, cell, is_number: false, min_width: 0, rank: 0 }
    }

    pub(crate) const fn number(title: &'static str, cell: fn(&T) -> String) -> Self {
        Self { is_number: true, ..Self::text(title, cell) }
    }

    /// Keeps a live table still while its values change.
    pub(crate) const fn at_least(self, min_width: usize) -> Self {
        Self { min_width, ..self }
    }

    pub(crate) const fn optional(self, rank: u8) -> Self {
        Self { rank, ..self }
    }
}

/// A column's title and cells.
struct Filled<'a, T> {
    column: &'a Column<T>,
    cells: Vec<String>,
    width: usize,
}

/// The heading, and a line for each row. Every cell is escaped.
pub(crate) fn lines<T>(columns: &[Column<T>], rows: &[T], room: Option<usize>) -> Vec<String> {
    let mut columns: Vec<_> = columns.iter().map(|column| Filled::new(column, rows)).collect();
    if let Some(room) = room {
        fit(&mut columns, room);
    }
    let line = |row| columns.iter().map(|column| column.cell(row)).collect::<Vec<_>>().join(GAP);
    (0..=rows.len()).map(|row| line(row).trim_end().to_owned()).collect()
}

fn fit<T>(columns: &mut Vec<Filled<'_, T>>, room: usize) {
    let excess = |columns: &[Filled<'_, T>], longest: usize| {
        let width: usize = columns.iter().map(|column| column.width.min(longest) + GAP.len()).sum();
        width.saturating_sub(room + GAP.len())
    };
    while excess(columns, SHORT_NAME) > 0
        && let Some(spare) = (0..columns.len()).max_by_key(|&index| columns[index].column.rank)
        && columns[spare].column.rank > 0
    {
        columns.remove(spare);
    }
    for _ in 0..excess(columns, usize::MAX) {
        let names = columns.iter_mut().filter(|filled| !filled.column.is_number && filled.width > 1);
        names.max_by_key(|filled| filled.width).into_iter().for_each(|widest| widest.width -= 1);
    }
}

impl<'a, T> Filled<'a, T> {
    fn new(column: &'a Column<T>, rows: &[T]) -> Self {
        let values = rows.iter().map(|row| printable(&(column.cell)(row)));
        let cells: Vec<_> = [column.title.to_owned()].into_iter().chain(values).collect();
        let width = cells.iter().map(|cell| cell.width()).fold(column.min_width, usize::max);
        Self { column, cells, width }
    }

    fn cell(&self, row: usize) -> String {
        let text = shorten(&self.cells[row], self.width);
        let padding = " ".repeat(self.width.saturating_sub(text.width()));
        if self.column.is_number { padding + &text } else { text + &padding }
    }
}

fn shorten(text: &str, width: usize) -> String {
    if text.width() <= width {
        return text.to_owned();
    }
    let mut used = 0;
    let fits = |character: &char| {
        used += character.width().unwrap_or(0);
        used < width
    };
    text.chars().take_while(fits).chain(['…']).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const COLUMNS: &[Column<(&str, u32)>] = &[
        Column::text("NAME", |row| row.0.into()),
        Column::number("N", |row: &(&str, u32)| row.1.to_string()),
        Column::text("SPARE", |_| "x".into()).optional(1),
    ];

    #[test]
    fn columns_line_up_and_give_way_in_order() {
        let rows = [("東京", 5), ("a\nb.example", 120)];
        assert_eq!(
            lines(COLUMNS, &rows, None),
            ["NAME            N  SPARE", "東京            5  x", r"a\nb.example  120  x"]
        );
        assert_eq!(lines(COLUMNS, &rows, Some(11)), ["NAME      N", "東京      5", r"a\nb.…  120"]);
    }
}
