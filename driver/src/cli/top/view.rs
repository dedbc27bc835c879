//! The screen: a heading, a page of tables that scrolls, and the keys.

use std::path::Path;

use bytesize::ByteSize;
use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::Paragraph;
use termline_driver::stats::{SessionStats, Stats, greatest_age, subject};

use super::fit::{fit, name_first, wrapped};
use super::model::Model;
use crate::cli::console::escaped;
use crate::cli::stat;
use crate::cli::table::{Table, row};

/// How many columns one key scrolls sideways.
const STEP: u16 = 16;

#[derive(Default)]
pub struct View {
    top: usize,
    left: u16,
    /// How many rows of the page were last shown.
    height: usize,
}

/// A line of the page and, if the line is in a table, the index of that table's heading row.
type Row = (Line<'static>, Option<usize>);

impl View {
    pub fn scroll(&mut self, key: KeyCode) {
        let page = self.height.saturating_sub(1).max(1);
        match key {
            KeyCode::Up | KeyCode::Char('k') => self.top = self.top.saturating_sub(1),
            KeyCode::Down | KeyCode::Char('j') => self.top = self.top.saturating_add(1),
            KeyCode::Left | KeyCode::Char('h') => self.left = self.left.saturating_sub(STEP),
            KeyCode::Right | KeyCode::Char('l') => self.left = self.left.saturating_add(STEP),
            KeyCode::PageUp => self.top = self.top.saturating_sub(page),
            KeyCode::PageDown | KeyCode::Char(' ') => self.top = self.top.saturating_add(page),
            KeyCode::Home => (self.top, self.left) = (0, 0),
            KeyCode::End => self.top = usize::MAX,
            _ => {}
        }
    }

    pub fn draw(&mut self, frame: &mut Frame, dir: &Path, model: &Model) {
        let Rect { width, height, .. } = frame.area();
        let heading = match (&model.stats, &model.error) {
            (Some(stats), None) => stat::heading(stats, Some(dir)),
            _ => format!("Waiting for a driver in {dir:?}"),
        };
        let heading = wrapped(&escaped(&heading), width.into());
        let head = Constraint::Length(heading.len().min((height / 4).into()) as u16);
        let foot = Constraint::Length((height >= 4).into());
        let [head, body, foot] =
            Layout::vertical([head, Constraint::Fill(1), foot]).areas(frame.area());
        // Scrolling to the right shows every column, at its full width.
        let (rows, is_partial) = page(model, width.into(), self.left == 0);
        let widest = rows.iter().map(|(line, _)| line.width()).max().unwrap_or(0);
        self.height = body.height.into();
        self.top = self.top.min(rows.len().saturating_sub(self.height));
        let widest = u16::try_from(widest).unwrap_or(u16::MAX);
        self.left = self.left.min(widest.saturating_sub(body.width));

        let visible = rows.iter().skip(self.top).take(self.height);
        let mut lines = Vec::from_iter(visible.map(|(line, _)| line.clone()));
        // A table's headings stay visible while the table scrolls.
        if let (Some((_, Some(headings))), [first, _, ..]) = (rows.get(self.top), &mut lines[..]) {
            *first = rows[*headings].0.clone();
        }
        let (first, last) = (self.top + 1, self.top + lines.len());
        let more =
            if is_partial || widest - self.left > body.width { "  more to the right" } else { "" };
        let keys = format!("q quit  arrows scroll  lines {first}-{last} of {}{more}", rows.len());
        frame.render_widget(Paragraph::new(heading.join("\n")).reversed(), head);
        frame.render_widget(Paragraph::new(lines).scroll((0, self.left)), body);
        frame.render_widget(Paragraph::new(keys).reversed(), foot);
    }
}

/// The page's rows, and whether columns were left out because the tables were to be `fitted`.
fn page(model: &Model, width: usize, fitted: bool) -> (Vec<Row>, bool) {
    let (mut rows, mut is_partial) = (Vec::new(), false);
    let mut say = |text: &str, style: Style| {
        let lines = wrapped(&escaped(text), width).into_iter();
        rows.extend(lines.map(|line| (Line::styled(line, style), None)));
    };
    if let Some(error) = &model.error {
        say(error, Style::new().red());
        return (rows, false);
    }
    let Some(stats) = &model.stats else { return (rows, false) };
    let rate = |name| model.rates.get(name).copied().unwrap_or(0.0);
    let [sent, received, resent, lost] =
        ["bytes_sent", "bytes_received", "bytes_resent", "bytes_lost"].map(|it| bytes(rate(it)));
    say(&format!("UDP/s: {sent} out, {received} in, {resent} resent, {lost} lost"), Style::new());
    let reasons = reasons(model, stats);
    if reasons.is_empty() {
        say("Nothing is stuck.", Style::new().green());
    }
    reasons.iter().for_each(|(text, style)| say(text, *style));

    let tables = [("Sessions", sessions(model, stats))].into_iter().chain(stat::details(stats));
    for (title, table) in tables.filter(|(_, table)| table.height() > 0) {
        let table = name_first(table);
        let (table, lacks_columns) = if fitted { fit(table, width) } else { (table, false) };
        is_partial |= lacks_columns;
        let table = table.to_string();
        rows.extend([(Line::default(), None), (Line::from(title).bold().cyan(), None)]);
        let headings = rows.len();
        rows.extend(table.lines().map(|line| (Line::from(line.to_owned()), Some(headings))));
        rows[headings].0.style = Style::new().bold();
    }
    (rows, is_partial)
}

/// The stuck sessions, and then the rest of the driver's diagnosis.
fn reasons(model: &Model, stats: &Stats) -> Vec<(String, Style)> {
    let mut findings = Vec::from_iter(&stats.diagnosis);
    let mut reasons = Vec::new();
    for session in &stats.sessions {
        let Some(seconds) = model.activity(session).stuck() else { continue };
        let subject = subject(session.topic.as_deref(), &session.channel, session.stream);
        let own = findings.iter().position(|it| {
            it.session == Some(session.session)
                && (it.subject == subject || session.kind == "queue")
        });
        let (subject, text) = match own.map(|at| findings.remove(at)) {
            Some(finding) => (&finding.subject, &finding.text),
            None => (&subject, &session.state),
        };
        let text = format!("{subject} is stuck for {}: {text}", stat::age(seconds));
        reasons.push((text, Style::new().red()));
    }
    let rest = findings.iter().map(|it| format!("{}: {}", it.subject, it.text));
    reasons.extend(rest.map(|text| (text, Style::new().yellow())));
    reasons
}

fn sessions(model: &Model, stats: &Stats) -> Table {
    let mut sessions = Vec::from_iter(&stats.sessions);
    sessions.sort_by_key(|it| {
        (model.activity(it).stuck().is_none(), &it.topic, it.stream, &it.channel, &it.file)
    });
    let rows = sessions.into_iter().map(|it| {
        let SessionStats { session, lag, kind, state, .. } = it;
        let [channel, stream] = stat::place(it.topic.as_deref(), &it.channel, it.stream);
        let age = stat::message_age(greatest_age(it));
        let rates = model.activity(it).rates;
        let messages = rates.map_or("-".into(), |(messages, _)| format!("{messages:.0}"));
        let bytes = rates.map_or("-".into(), |(_, rate)| bytes(rate).to_string());
        row([&channel, &stream, &messages, &bytes, &ByteSize(*lag), &age, session, kind, state])
    });
    Table::new(
        ["CHANNEL", ">STREAM", ">MSG/S", ">BYTES/S", ">LAG", ">?AGE", ">SESSION", "KIND", "STATE"],
        rows,
    )
}

fn bytes(rate: f64) -> ByteSize {
    ByteSize(rate as u64)
}
