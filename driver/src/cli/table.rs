//! Text in aligned columns.

use std::fmt::Display;

use super::console::escaped;

/// A row of a [`table`], with each value as it is displayed.
pub fn row<const N: usize>(values: [&dyn Display; N]) -> [String; N] {
    values.map(ToString::to_string)
}

/// Formats rows under `headings`, or returns an empty string if there are no rows. A heading that
/// starts with `>` aligns its column to the right, and a `?` in front of the word leaves the
/// column out if it is empty. Cells are escaped, so they may hold untrusted text.
pub fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut lines = vec![headings.map(|heading| heading.trim_start_matches(['>', '?']).to_owned())];
    lines.extend(rows.into_iter().map(|row| row.map(|cell| escaped(&cell))));
    if lines.len() == 1 {
        return String::new();
    }
    let widths: [usize; N] = std::array::from_fn(|column| {
        lines.iter().map(|line| columns(&line[column])).max().unwrap_or(0)
    });
    let is_shown = |&at: &usize| {
        !headings[at].contains('?') || lines[1..].iter().any(|line| !line[at].is_empty())
    };
    let (shown, mut text) = (Vec::from_iter((0..N).filter(is_shown)), String::new());
    for line in &lines {
        let cells = shown.iter().map(|&at| {
            let (cell, width, heading) = (&line[at], widths[at], headings[at]);
            let padding = " ".repeat(width - columns(cell));
            if heading.starts_with('>') { padding + cell } else { format!("{cell}{padding}") }
        });
        text += cells.collect::<Vec<_>>().join("  ").trim_end();
        text.push('\n');
    }
    text
}

/// How many columns of a terminal `text` takes. Wide characters take two, and combining ones none.
fn columns(text: &str) -> usize {
    ratatui::text::Span::raw(text).width()
}

/// Each table that is not empty, after a blank line and its title.
pub fn sections(tables: &[(&str, String)]) -> String {
    let filled = tables.iter().filter(|(_, body)| !body.is_empty());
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
