//! Making a table fit the screen's width.

use crate::cli::table::{Column, Table, columns};

/// The space between columns.
const GAP: usize = 2;
/// A name or a state may be wrapped to this width before another column is left out.
const NARROW: usize = 19;

/// `table` with the column that names its rows in front.
pub fn name_first(mut table: Table) -> Table {
    let find = |name: &&str| table.columns.iter().position(|it| it.cells[0] == *name);
    if let Some(at) = ["NAME", "CHANNEL", "PROCESS"].iter().find_map(find) {
        table.columns[..=at].rotate_right(1);
    }
    table
}

/// `table` within `width`, and whether columns had to be left out. The first column and the state
/// stay, and wrap if need be. The others go whole, starting from the right.
pub fn fit(Table { columns: mut all }: Table, width: usize) -> (Table, bool) {
    let least = |it: &Column| match it.to_the_right {
        true => it.width(),
        false => it.width().min(NARROW).max(columns(&it.cells[0])),
    };
    let needed = |all: &[Column]| all.iter().map(|it| least(it) + GAP).sum::<usize>();
    let count = all.len();
    while needed(&all) > width + GAP {
        let state = all.iter().position(|it| it.cells[0] == "STATE");
        let state = state.or(all.iter().rposition(|it| !it.to_the_right));
        let Some(at) = (1..all.len()).rfind(|&at| Some(at) != state) else { break };
        all.remove(at);
    }
    let mut spare = (width + GAP).saturating_sub(needed(&all));
    let widths = Vec::from_iter(all.iter().map(|it| {
        let more = (it.width() - least(it)).min(spare);
        spare -= more;
        least(it) + more
    }));
    let source = Table { columns: all };
    let empty = |it: &Column| Column { cells: Vec::new(), to_the_right: it.to_the_right };
    let mut fitted = Vec::from_iter(source.columns.iter().map(empty));
    for row in 0..source.height() {
        let cells = source.columns.iter().zip(&widths);
        let cells = Vec::from_iter(cells.map(|(it, &width)| wrapped(&it.cells[row], width)));
        let height = cells.iter().map(Vec::len).max().unwrap_or(0);
        for (column, mut lines) in fitted.iter_mut().zip(cells) {
            lines.resize(height, String::new());
            column.cells.extend(lines);
        }
    }
    let is_partial = fitted.len() < count;
    (Table { columns: fitted }, is_partial)
}

/// `text` broken between words, or inside a word that is too long, with each further line indented.
pub fn wrapped(text: &str, width: usize) -> Vec<String> {
    const INDENT: &str = "  ";
    let (mut lines, mut line) = (Vec::new(), String::new());
    for word in text.split(' ') {
        if !line.is_empty() && columns(&line) + columns(word) >= width {
            lines.push(std::mem::replace(&mut line, INDENT.into()));
        } else if !line.is_empty() {
            line.push(' ');
        }
        let mut used = columns(&line);
        for c in word.chars() {
            let more = columns(c.encode_utf8(&mut [0; 4]));
            if used + more > width && used > INDENT.len() {
                lines.push(std::mem::replace(&mut line, INDENT.into()));
                used = INDENT.len();
            }
            line.push(c);
            used += more;
        }
    }
    lines.push(line);
    lines
}
