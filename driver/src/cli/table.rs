//! Text in aligned columns.

use std::fmt::Display;

use super::console::escaped;

/// A row of a [`table`], with each value as it is displayed.
pub fn row<const N: usize>(values: [&dyn Display; N]) -> [String; N] {
    values.map(ToString::to_string)
}

/// The text of a [`Table`].
pub fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    Table::new(headings, rows).to_string()
}

/// Rows under headings. It is displayed as nothing if there are no rows.
#[derive(Clone, Default)]
pub struct Table {
    pub columns: Vec<Column>,
}

#[derive(Clone)]
pub struct Column {
    /// The heading, and then a cell for each row.
    pub cells: Vec<String>,
    pub to_the_right: bool,
}

impl Column {
    pub fn width(&self) -> usize {
        self.cells.iter().map(|cell| columns(cell)).max().unwrap_or(0)
    }
}

impl Table {
    /// A heading that starts with `>` aligns its column to the right, and a `?` in front of the word
    /// leaves the column out if it is empty. Cells are escaped, so they may hold untrusted text.
    pub fn new<const N: usize>(
        headings: [&str; N],
        rows: impl IntoIterator<Item = [String; N]>,
    ) -> Self {
        let rows = Vec::from_iter(rows);
        let shown = headings.iter().enumerate().filter(|&(at, heading)| {
            rows.iter().any(|row| !heading.contains('?') || !row[at].is_empty())
        });
        let columns = shown.map(|(at, heading)| {
            let mut cells = vec![heading.trim_start_matches(['>', '?']).to_owned()];
            cells.extend(rows.iter().map(|row| escaped(&row[at])));
            Column { cells, to_the_right: heading.starts_with('>') }
        });
        Self { columns: columns.collect() }
    }

    /// How many lines it has, with the headings.
    pub fn height(&self) -> usize {
        self.columns.first().map_or(0, |column| column.cells.len())
    }
}

impl Display for Table {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let widths = Vec::from_iter(self.columns.iter().map(Column::width));
        (0..self.height()).try_for_each(|line| {
            let cells = self.columns.iter().zip(&widths).map(|(column, width)| {
                let cell = &column.cells[line];
                let padding = " ".repeat(width - columns(cell));
                if column.to_the_right { padding + cell } else { format!("{cell}{padding}") }
            });
            writeln!(f, "{}", Vec::from_iter(cells).join("  ").trim_end())
        })
    }
}

/// How many columns of a terminal `text` takes. Wide characters take two, and combining ones none.
pub fn columns(text: &str) -> usize {
    ratatui::text::Span::raw(text).width()
}

/// Each table that is not empty, after a blank line and its title.
pub fn sections(tables: &[(&str, impl Display)]) -> String {
    let filled = tables
        .iter()
        .map(|(title, body)| (title, body.to_string()))
        .filter(|(_, body)| !body.is_empty());
    filled.map(|(title, body)| format!("\n{title}\n{body}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_are_aligned_after_escaping() {
        let rows = [["a\nb", "1", "x"], ["é", "1000", ""]].map(|row| row.map(String::from));
        let expected = "KEY      N  NOTE\na\\nb     1  x\né     1000\n";
        assert_eq!(table(["KEY", ">N", "NOTE"], rows), expected);
        assert_eq!(table(["KEY"], []), "");
        let wide = [["温度", "1"], ["e\u{301}", "2"]].map(|row| row.map(String::from));
        assert_eq!(table(["KEY", "N"], wide), "KEY   N\n温度  1\ne\u{301}     2\n");
    }
}
