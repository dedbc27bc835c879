//! Showing a recording's copies, in `termline stat` and `termline archive list`.

use termline_driver::stats::{MirrorStats, MirroringStats};

use super::table::{Table, row};

/// A row for each other copy of each recording.
pub fn copies<'a>(recordings: impl Iterator<Item = (&'a str, &'a MirroringStats)>) -> Table {
    let mut rows = Vec::new();
    for (name, it) in recordings {
        let lag = |lag: Option<u64>| lag.map(|lag| lag.to_string()).unwrap_or_default();
        let before = rows.len();
        let mut add = |node: &str, lag: String, state: &str| {
            rows.push(row([&name, &it.role, &it.epoch, &node, &lag, &state]));
        };
        it.source.iter().for_each(|node| add(node, lag(it.lag), "its source"));
        for MirrorStats { node, connected, lag: behind, error, .. } in &it.mirrors {
            let state = match error {
                _ if *connected => "its mirror".into(),
                Some(error) => format!("its mirror, stalled: {error}"),
                None => "its mirror, missing".into(),
            };
            add(node, lag(Some(*behind)), &state);
        }
        it.superseded_by.iter().for_each(|node| add(node, lag(None), "promoted in its place"));
        it.splits.iter().for_each(|split| add(&split.node, lag(None), &split.text));
        if rows.len() == before {
            rows.push(row([&name, &it.role, &it.epoch, &"", &"", &"no mirror is connected"]));
        }
    }
    Table::new(["NAME", "ROLE", ">EPOCH", "NODE", ">LAG", "WHICH IS"], rows)
}
