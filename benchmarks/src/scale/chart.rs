//! The size curves as an SVG image: two panels, with logarithmic axes.

use termline_client::service::units::show_size;

use super::sizes::Curves;
use super::{BYTE_RATES, NANOSECONDS, Pair};
use crate::report::scaled;

const WIDTH: f64 = 340.0;
const TOP: f64 = 40.0;
const BOTTOM: f64 = 340.0;

/// A line's name, its style, and its figure among those of one size.
type Line = (&'static str, &'static str, fn(&[Pair; 2]) -> f64);

const LINES: [Line; 4] = [
    ("Termline, IPC", "stroke='#1b7fb8' stroke-width='2.5'", |it| it[0].ours),
    ("Unix socket", "stroke='#1b7fb8' stroke-width='1.5' stroke-dasharray='5 4'", |it| it[0].peer),
    ("Termline, UDP", "stroke='#d95f02' stroke-width='2.5'", |it| it[1].ours),
    ("TCP", "stroke='#d95f02' stroke-width='1.5' stroke-dasharray='5 4'", |it| it[1].peer),
];

pub(super) fn draw(sizes: &[usize], curves: &Curves) -> String {
    let mut svg = String::from(
        "<svg xmlns='http://www.w3.org/2000/svg' width='880' height='400' font-family='sans-serif' font-size='13'>\n\
         <rect width='880' height='400' fill='white'/>\n",
    );
    svg += &panel(
        75.0,
        "Median round trip (lower is better)",
        sizes,
        &curves.round_trip_ns,
        NANOSECONDS,
    );
    svg += &panel(510.0, "Throughput (higher is better)", sizes, &curves.byte_rate, BYTE_RATES);
    for ((name, style, _), left) in LINES.iter().zip((150..).step_by(160)) {
        svg += &format!(
            "<path d='M{left} 382h30' {style}/><text x='{}' y='386'>{name}</text>\n",
            left + 36
        );
    }
    svg + "</svg>\n"
}

fn panel(left: f64, title: &str, sizes: &[usize], points: &[[Pair; 2]], units: &[&str]) -> String {
    let bounds = |values: &mut dyn Iterator<Item = f64>| {
        let (low, high) =
            values.fold((f64::MAX, 0f64), |(low, high), it| (low.min(it), high.max(it)));
        (low.floor(), high.ceil().max(low.floor() + 1.0))
    };
    let (first, last) = bounds(&mut sizes.iter().map(|&size| (size as f64).log2()));
    let (low, high) =
        bounds(&mut points.iter().flat_map(|it| LINES.map(|line| line.2(it).log10())));
    let x = |size: f64| (left + WIDTH * (size.log2() - first) / (last - first)).round();
    let y = |value: f64| (BOTTOM - (BOTTOM - TOP) * (value.log10() - low) / (high - low)).round();

    let mut svg = format!("<text x='{left}' y='24' font-weight='bold'>{title}</text>\n");
    for value in (low as i32..=high as i32).map(|power| 10f64.powi(power)) {
        let (at, label) = (y(value), scaled(value, units).replace(".00", "").replace(".0", ""));
        svg += &format!(
            "<path d='M{left} {at}h{WIDTH}' stroke='#ddd'/><text x='{}' y='{}' text-anchor='end'>{label}</text>\n",
            left - 6.0,
            at + 4.0
        );
    }
    for size in (first as u32..=last as u32).step_by(3).map(|power| 1u64 << power) {
        let (at, label) = (x(size as f64), show_size(size).replace(".0", ""));
        svg += &format!(
            "<path d='M{at} {TOP}V{BOTTOM}' stroke='#ddd'/><text x='{at}' y='{}' text-anchor='middle' font-size='11'>{label}</text>\n",
            BOTTOM + 16.0
        );
    }
    for (_, style, figure) in LINES {
        let point = |(&size, it)| format!("{},{}", x(size as f64), y(figure(it)));
        let line = Vec::from_iter(sizes.iter().zip(points).map(point)).join(" ");
        svg += &format!("<polyline points='{line}' fill='none' {style}/>\n");
    }
    svg
}
